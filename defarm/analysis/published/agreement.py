"""When our figure agrees with a published one."""

import math
from typing import Any, NamedTuple

import pandas as pd

from defarm.papers.protocols import FLOOR

COSTS = ("evaluations", "local_searches")
VERDICTS = ("agrees", "better", "worse", "not run", "quoted")


class Figure(NamedTuple):
    mean: float
    sd: float
    runs: float

    @classmethod
    def of(cls, values: Any) -> "Figure":
        values = pd.Series(values, dtype=float)
        return cls(values.mean(), values.std(), len(values))

    @property
    def variance_of_mean(self) -> float:
        return self.sd**2 / self.runs if self.runs > 0 and not math.isnan(self.sd) else 0.0


def _standard_error(paper: Figure, ours: Figure) -> float:
    return math.sqrt(paper.variance_of_mean + ours.variance_of_mean)


def judge(measure: str, paper: Figure, ours: Figure) -> str:
    """Returns the audit's verdict. Lower is better, and a NaN mean is a target never reached."""
    theirs = math.inf if math.isnan(paper.mean) else paper.mean
    mine = math.inf if math.isnan(ours.mean) else ours.mean
    gap = abs(theirs - mine)
    if theirs == mine or gap <= 3 * _standard_error(paper, ours):
        return "agrees"
    if measure in COSTS and gap <= 0.1 * theirs < math.inf:
        return "agrees"
    smaller = min(theirs, mine)
    larger = max(theirs, mine)
    if measure == "error" and (larger < FLOOR or larger <= 3 * smaller):
        return "agrees"
    return "better" if mine < theirs else "worse"


def is_within_chance(paper: Figure, ours: Figure, rounding: float = 0.0) -> bool:
    """Applies the stricter test, three standard errors alone.

    If no sd was published, ours stands in.
    """
    if math.isnan(paper.mean) or math.isnan(ours.mean):
        return math.isnan(paper.mean) and math.isnan(ours.mean)
    if math.isnan(paper.sd):
        paper = paper._replace(sd=ours.sd)
    return bool(abs(paper.mean - ours.mean) <= 3 * _standard_error(paper, ours) + rounding)


def summary(cells: pd.DataFrame) -> str:
    counts = cells["verdict"].value_counts()
    said = ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS if verdict in counts)
    return said.replace("agrees", "agree") or "no cells"
