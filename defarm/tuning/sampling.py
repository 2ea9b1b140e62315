"""Drawing new candidates near the elites, as irace does (López-Ibáñez and others, 2016).

A number is drawn from a normal distribution about its parent's, and a choice by its parent's
chances. `racing.py` narrows both with each iteration, and widens them if children coincide.
"""

import random
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import NormalDist

from defarm.tuning.ranges import Range, Values

_WIDEST = 0.5  # a deviation, as a share of the range
_COINCIDING = 1e-4  # two values this close, as a share of the range, count as one


@dataclass
class Candidate:
    """Its deviations and chances say how its children are drawn."""

    number: int
    values: Values
    deviations: dict[str, float] = field(default_factory=dict)
    chances: dict[str, list[float]] = field(default_factory=dict)

    def deviation(self, each: Range) -> float:
        return self.deviations.get(each.name, _WIDEST)

    def chances_of(self, each: Range) -> list[float]:
        assert each.choices
        return self.chances.get(each.name, [1 / len(each.choices)] * len(each.choices))

    def position(self, each: Range) -> float | None:
        return each.position_of(self.values[each.name]) if each.name in self.values else None


def weighted_index(weights: Sequence[float], generator: random.Random) -> int:
    """Only `random()` is promised to give the same numbers in every version of Python."""
    left = generator.random() * sum(weights)
    for index, weight in enumerate(weights):
        left -= weight
        if left < 0:
            return index
    return len(weights) - 1


def _truncated_normal(centre: float, deviation: float, generator: random.Random) -> float:
    normal = NormalDist(centre, deviation)
    low = normal.cdf(0.0)
    high = normal.cdf(1.0)
    share = low + generator.random() * (high - low)
    share = min(max(share, 1e-15), 1 - 1e-15)  # inv_cdf refuses 0 and 1
    return min(max(normal.inv_cdf(share), 0.0), 1.0)


def draw(
    ranges: list[Range], parent: Candidate | None, generator: random.Random, given: Values
) -> Values:
    """Draws the values that are not `given`. Without a parent's value, all are equally likely."""
    values: Values = {}
    for each in ranges:
        if not each.is_active(values):
            continue
        centre = parent.position(each) if parent else None
        if each.choices:
            chances = parent.chances_of(each) if parent else [1.0] * len(each.choices)
            position: float = weighted_index(chances, generator)
        elif parent and centre is not None:
            position = _truncated_normal(centre, parent.deviation(each), generator)
        else:
            position = generator.random()
        values[each.name] = given.get(each.name, each.value_at(position))
    return values


def _normalised(chances: list[float]) -> list[float]:
    return [chance / sum(chances) for chance in chances]


def narrow(elite: Candidate, ranges: list[Range], children: int, gain: float) -> None:
    """Draws the elite's distributions in towards its own values."""
    for each in ranges:
        position = elite.position(each)
        if position is None:
            continue
        if each.choices:
            chances = [chance * (1 - gain) for chance in elite.chances_of(each)]
            chances[int(position)] += gain
            cap = 0.2 ** (1 / len(ranges))  # so that no choice becomes certain
            elite.chances[each.name] = _normalised([min(chance, cap) for chance in chances])
        else:
            narrower = elite.deviation(each) * (1 / children) ** (1 / len(ranges))
            elite.deviations[each.name] = max(narrower, 1e-9)


def widen(parent: Candidate, ranges: list[Range], children: int) -> None:
    """Makes the soft restart, for a parent whose children have begun to coincide."""
    for each in ranges:
        if each.choices:
            chances = parent.chances_of(each)
            parent.chances[each.name] = _normalised([0.9 * p + 0.1 * max(chances) for p in chances])
        else:
            wider = parent.deviation(each) * max(children, 2) ** (2 / len(ranges))
            cap = _WIDEST * (1 / children) ** (1 / len(ranges))
            parent.deviations[each.name] = max(min(wider, cap), parent.deviation(each))


def _are_close(one: float, other: float, each: Range) -> bool:
    if one == other:
        return True
    if each.choices or each.integer:
        return False
    for value in (one, other):  # a default may be None, or lie outside the range
        if type(value) not in (int, float) or not each.lower <= value <= each.upper:
            return False
    distance = (each.position_of(one) or 0.0) - (each.position_of(other) or 0.0)
    return abs(distance) <= _COINCIDING


def coincide(one: Values, other: Values, ranges: list[Range]) -> bool:
    """Says whether two candidates are too alike for both to be worth running."""
    if one.keys() != other.keys():
        return False
    return all(
        _are_close(one[each.name], other[each.name], each) for each in ranges if each.name in one
    )
