"""When our figure agrees with a published one."""

import math
from typing import Any, NamedTuple

import pandas as pd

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


def judge(measure: str, paper: Figure, ours: Figure) -> str:
    """The audit's rule. Lower is better, and a NaN mean stands for a target never reached."""
    a, b = (math.inf if math.isnan(side.mean) else side.mean for side in (paper, ours))
    agrees = a == b or abs(a - b) <= 3 * math.sqrt(paper.variance_of_mean + ours.variance_of_mean)
    if measure in COSTS:
        agrees |= abs(a - b) <= 0.1 * a < math.inf
    elif measure == "error":
        agrees |= max(a, b) < 1e-8 or max(a, b) <= 3 * min(a, b)
    return "agrees" if agrees else "better" if b < a else "worse"


def is_within_chance(paper: Figure, ours: Figure, rounding: float = 0.0) -> bool:
    """The stricter test: three standard errors alone. If no sd was published, ours stands in."""
    if math.isnan(paper.mean) or math.isnan(ours.mean):
        return math.isnan(paper.mean) and math.isnan(ours.mean)
    paper = paper._replace(sd=ours.sd) if math.isnan(paper.sd) else paper
    error = math.sqrt(paper.variance_of_mean + ours.variance_of_mean)
    return bool(abs(paper.mean - ours.mean) <= 3 * error + rounding)


def summary(cells: pd.DataFrame) -> str:
    counts = cells["verdict"].value_counts()
    said = ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS if verdict in counts)
    return said.replace("agrees", "agree") or "no cells"
