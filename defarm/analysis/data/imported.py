"""Runs that others have made: how precise they are, and what they say between their records."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from defarm.analysis.data.digits import rounded
from defarm.trial.cell import CELL_KEY, IMPORTED
from defarm.words import in_brief

SPARSE = ("checkpoints", "targets")  # what is not recorded at every improvement


def with_marks(trials: pd.DataFrame) -> pd.DataFrame:
    """Adds `imported`, and for such runs their `digits` and when they were `recorded`."""
    is_imported = trials["stop_reason"] == IMPORTED
    texts = trials["params"].astype("category").cat
    about = [json.loads(text) for text in texts.categories]

    def column(key: str, is_sound: Any) -> pd.Series:
        values = np.array([each.get(key) if is_sound(each.get(key)) else None for each in about])
        return pd.Series(values[texts.codes], trials.index).where(is_imported)

    digits = column("digits", lambda value: value in range(1, 17)).astype(float)
    recorded = column("recorded", lambda value: isinstance(value, str))
    for code, each in enumerate(about):
        if isinstance(functions := each.get("only_finals"), list):
            is_final = is_imported & (texts.codes == code) & trials["function"].isin(functions)
            recorded = recorded.mask(is_final, "checkpoints")
    return trials.assign(imported=is_imported, digits=digits, recorded=recorded)


def is_imported(runs: pd.DataFrame) -> bool:
    return bool(runs["imported"].iloc[0])


def at_coarsest(scores: Any, sides: Iterable[pd.DataFrame]) -> Any:
    """Rounds scores as the least precise of these sets of runs is, so that its ties are ties."""
    digits = [each for runs in sides if (each := runs["digits"].iloc[0]) == each]
    if not digits:
        return scores
    return rounded(np.ravel(scores), int(min(digits))).reshape(np.shape(scores))


def recorded_at(evaluations: Any, scores: Any, when: Any) -> Any:
    """Returns the scores after `when` evaluations, or NaN where the records do not tell."""
    before = np.searchsorted(evaluations, when, side="right") - 1
    after = np.minimum(before + 1, len(scores) - 1)
    is_known = (evaluations[before] == when) | (scores[before] == scores[after])
    return np.where((before >= 0) & is_known, scores[before], np.nan)


def in_whole_cells(trials: pd.DataFrame, is_unknown: pd.Series) -> pd.Series:
    """Marks all runs of a cell if one is marked. Leaving out only some would bias the others."""
    return is_unknown.groupby([trials[key] for key in CELL_KEY]).transform("any")


def _about(trials: pd.DataFrame) -> Iterator[tuple[str, dict[str, Any]]]:
    labels = trials.loc[trials["imported"], ["algorithm", "params"]].drop_duplicates()
    return ((label, json.loads(text)) for label, text in labels.itertuples(index=False))


def imported_note(trials: pd.DataFrame) -> str:
    """Returns a caption's sentences on the imported runs, if there are any."""
    sources = [
        f"{label} from {about.get('source')}"
        + (f", with {about['digits']} digits" if about.get("digits") else "")
        for label, about in _about(trials)
    ]
    if not sources:
        return ""
    return f" Imported runs, never paired, and tied at the coarser precision: {'; '.join(sources)}."


def doubts(trials: pd.DataFrame) -> Iterator[str]:
    for label, about in _about(trials):
        if isinstance(found := about.get("doubts"), list) and found:
            yield f"{label} is imported, and {in_brief(map(str, found))}."
