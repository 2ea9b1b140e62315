"""Which candidates of a race have been shown to be worse than its best (Conover, 1999)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

ALPHA = 0.05

# Lower is better. The first number is a class, such as "infeasible", and decides before the second.
Cost = tuple[int, float]
Costs = Sequence[Sequence[Cost]]  # a row for each instance, and a column for each candidate


def ranks_of(costs: Costs) -> Any:
    """Ranks the candidates on each instance. Ties share their mean rank."""
    classes, values = np.moveaxis(np.array(costs, np.float64), 2, 0)
    is_peer = classes[:, :, None] == classes[:, None, :]
    beaten_by = classes[:, None, :] < classes[:, :, None]
    beaten_by |= is_peer & (values[:, None, :] < values[:, :, None])
    tied_with = is_peer & (values[:, None, :] == values[:, :, None])
    return beaten_by.sum(axis=2) + (tied_with.sum(axis=2) + 1) / 2


def friedman_statistic(ranks: Any) -> float:
    """Returns it corrected for ties; 0 if all tie everywhere."""
    n, k = ranks.shape
    spread = (ranks**2).sum() - n * k * (k + 1) ** 2 / 4
    if spread == 0:
        return 0.0
    return float((k - 1) * ((ranks.sum(axis=0) - n * (k + 1) / 2) ** 2).sum() / spread)


def _beaten_by_friedman(ranks: Any) -> list[bool]:
    n, k = ranks.shape
    sums = ranks.sum(axis=0)
    if scipy.special.chdtrc(k - 1, friedman_statistic(ranks)) >= ALPHA:
        return [False] * k
    freedom = (n - 1) * (k - 1)
    variance = 2 * (n * (ranks**2).sum() - (sums**2).sum()) / freedom
    margin = scipy.special.stdtrit(freedom, 1 - ALPHA / 2) * math.sqrt(variance)
    return list(sums - sums.min() > margin)


def _difference(one: Cost, other: Cost) -> float:
    if one[0] != other[0]:
        return math.copysign(1e308, one[0] - other[0])
    return 0.0 if one == other else min(max(one[1] - other[1], -1e307), 1e307)


def _beaten_by_wilcoxon(costs: Costs) -> list[bool]:
    differences = np.array([_difference(*pair) for pair in costs])
    differences = differences[differences != 0]
    signed_ranks = np.sign(differences) * scipy.stats.rankdata(np.abs(differences))
    if len(differences) < 2 or scipy.stats.wilcoxon(signed_ranks).pvalue >= ALPHA:
        return [False, False]
    return [signed_ranks.sum() > 0, signed_ranks.sum() < 0]


def beaten(costs: Costs) -> list[bool]:
    """Says for each candidate whether it may be dropped."""
    if len(costs[0]) == 1:
        return [False]
    if len(costs[0]) == 2:
        return _beaten_by_wilcoxon(costs)
    return _beaten_by_friedman(ranks_of(costs))
