"""What `defarm tune` notes in study.json about its races, for its tables and the report."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import Field

from defarm.store.shapes import Text, Whole, require

DEFAULT = 0  # the number of the candidate with the algorithm's defaults
Metric = Literal["error", "evaluations", "area"]
_Number = Annotated[float, Field(gt=-1e200, lt=1e200)]


def candidate_label(name: str, number: int) -> str:
    return f"{name} #{number}"


@dataclass
class Iteration:
    candidates: list[Whole]  # by number, the best first
    lasted: list[Whole]  # how many instances each of them was raced on
    elites: Whole  # how many of the first go on
    mean_ranks: list[_Number]  # of the elites, among themselves


@dataclass
class Duel:
    """The winner against the default, on instances that had no part in choosing it."""

    wins: Whole
    ties: Whole
    losses: Whole


@dataclass
class Race:
    """The tuning of one algorithm, as far as it has come."""

    digest: Text  # of all that decides its course
    metric: Metric
    log_scales: list[Text]
    parameters: list[Text]
    values: list[dict[Text, Any]] = field(default_factory=list)  # of each candidate, by number
    iterations: list[Iteration] = field(default_factory=list)
    duel: Duel | None = None
    runs: Whole = 0
    is_finished: bool = False

    @property
    def elites(self) -> list[int]:
        last = self.iterations[-1]
        return last.candidates[: last.elites]


def checked_race(race: Race) -> Race:
    """Returns a race that was read from study.json. Raises ValueError if its parts do not fit."""
    if race.is_finished:
        require(race.iterations)
    for iteration in race.iterations:
        require(1 <= iteration.elites <= len(iteration.candidates))
        require(len(iteration.mean_ranks) == iteration.elites)
        require(len(iteration.lasted) == len(iteration.candidates))
        require(max(iteration.candidates) < len(race.values))
    if duel := race.duel:
        require(duel.wins + duel.ties + duel.losses <= race.runs < 10**9)
    return race
