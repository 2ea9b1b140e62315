"""Which names of rows or columns stand for runs, and which for a summary of runs.

Runs are numbered: "1", "Run 2", "seed_3". Beside numbered names, one without a number is no run,
in whatever language. The list of words below is for where nothing is numbered.
"""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

_SUMMARY_WORDS = frozenset(
    "mean average avg median std stdev stddev sd deviation var variance min minimum max maximum "
    "best worst total sum count all overall mittelwert mittel durchschnitt summe gesamt "
    "standardabweichung moyenne médiane écart somme media média mediana promedio desviación desvio "
    "totale gemiddelde średnia průměr среднее итого 平均 平均值 均值 标准差 合计 合計".split()
)


def is_summary(name: str) -> bool:
    """Says whether it begins with a word such as "mean"."""
    first_word = re.match(r"\W*([^\W\d_]+)", name.casefold())
    return first_word is not None and first_word[1] in _SUMMARY_WORDS


def series_of(name: str) -> str:
    """Returns what numbered names share, such as "run0", or the name if it has no number."""
    return re.sub(r"-?\d+([.,]\d+)*(e[-+]?\d+)?", "0", name.casefold().replace(" ", ""))


class NotPlainlyRuns(NamedTuple):
    summaries: set[str]
    doubtful: list[str]  # these may be another algorithm's runs, or a summary such as "Q1"


def sort_names(names: Iterable[str]) -> NotPlainlyRuns:
    """The most common series of names is that of the runs. This returns the other names."""
    counts = Counter(names)
    numbered = Counter(series_of(name) for name in counts if re.search(r"\d", name))
    if numbered:
        ((series, _),) = numbered.most_common(1)
    elif counts[""] > 1:  # only some have a name at all
        series = ""
    else:
        return NotPlainlyRuns(summaries=set(filter(is_summary, counts)), doubtful=[])
    others = [name for name in counts if series_of(name) != series]
    summaries = set(filter(is_summary, others))
    if numbered:
        summaries |= {name for name in others if name and not re.search(r"\d", name)}
    doubtful = [name for name in others if name not in summaries]
    return NotPlainlyRuns(summaries=summaries, doubtful=doubtful)
