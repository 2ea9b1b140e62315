"""`--published`: the competitions' entries, to stand beside a study's own results.

Only their means and deviations are known, so they are quoted in a table, and never tested.
"""

import json
from collections.abc import Iterable, Iterator

from defarm.analysis.data.study import Case, Study
from defarm.errors import DefarmError, choose
from defarm.papers.competitions import ENTRIES, Published, figures
from defarm.papers.protocols import broken_rules

# "EBOwithCMAR,jSO", a list of names, or "all".
Names = str | Iterable[str] | None


def published_for(entry: str, case: Case) -> Published | None:
    """Returns the entry's figure, if the study has its budget and the function its usual box."""
    figure = figures().get((entry, case.function, case.dimension))
    if not figure:
        return None
    for runs in case.runs.values():
        settings = json.loads(runs["settings"].iloc[0])
        is_usual = case.function.startswith("cec2005") or settings["bounds"] == [-100, 100]
        if settings["budget"] == figure.budget and is_usual:
            return figure
    return None


def _differences_from_quoted(study: Study, entries: list[str]) -> Iterator[str]:
    cases = (case for case in study.cases if any(published_for(name, case) for name in entries))
    texts = {runs["settings"].iloc[0] for case in cases for runs in case.runs.values()}
    if keys := sorted({key for text in texts for key in broken_rules(json.loads(text))}):
        yield (
            f"the runs differ from the quoted ones in {', '.join(keys)}, "
            "so a comparison may not be fair."
        )


def choose_entries(study: Study, names: Names) -> list[str]:
    written = [names] if isinstance(names, str) else names or []
    words = [word.strip() for each in written for word in each.split(",")]
    if not words:
        return []
    fitting = [name for name in ENTRIES if any(published_for(name, case) for case in study.cases)]
    chosen = [choose("published entry", word, [*ENTRIES, "all"]) for word in words]
    available = [*fitting, "all"] if fitting else []
    if unfit := [name for name in chosen if name not in available]:
        subject = f"{unfit[0]} has no" if fitting else "no entry has"
        others = f". These do: {', '.join(fitting)}" if fitting else ""
        raise DefarmError(
            f"--published: {subject} results for these functions, dimensions and budgets{others}"
        )
    entries: list[str] = []
    for name in chosen:
        entries += fitting if name == "all" else [name]
    entries = list(dict.fromkeys(entries))
    study.warn(*_differences_from_quoted(study, entries))
    return entries


def quoted_label(entry: str) -> str:
    return f"{entry} (quoted)"


def credits(entries: Iterable[str]) -> str:
    return "; ".join(
        f"{name}: {ENTRIES[name].authors} ({ENTRIES[name].source})" for name in entries
    )
