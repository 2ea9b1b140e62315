"""The competitions' scores. An array has an algorithm on its first axis; tied places are shared."""

from typing import Any

import numpy as np
import scipy

from defarm.papers.protocols import FLOOR

WEIGHTS_2017 = {10: 0.1, 30: 0.2, 50: 0.3, 100: 0.4}


def halves_2017(means: Any, dimensions: list[int]) -> tuple[Any, Any]:
    """Returns up to 50 for the weighted sum of the mean errors, and 50 for that of their ranks."""
    weights = np.array([WEIGHTS_2017[dimension] for dimension in dimensions])
    errors, ranks = (
        (each * weights).sum(axis=1) for each in (means, scipy.stats.rankdata(means, axis=0))
    )
    shares = np.divide(errors.min(), errors, np.ones(len(errors)), where=errors > 0)
    return 50 * shares, 50 * ranks.min() / ranks


def points_2022(errors: Any, evaluations: Any) -> Any:
    """Returns the points on one problem.

    Solved runs are ranked by evaluations, the others after them by error.
    """
    runs = errors.shape[1]
    is_solved = errors <= FLOOR
    places = np.empty(errors.shape)
    places[is_solved] = scipy.stats.rankdata(evaluations[is_solved])
    places[~is_solved] = is_solved.sum() + scipy.stats.rankdata(errors[~is_solved])
    return (errors.size + 1 - places).sum(axis=1) - runs * (runs + 1) / 2


def points_2026(curves: Any) -> tuple[Any, Any]:
    """Returns the points for accuracy and speed on one problem. The last axis has the checkpoints.

    Each pair of runs gives a point for the lower final error, and one for being the first to reach
    the higher of the two.
    """
    algorithms, runs, checkpoints = curves.shape
    curves = curves.reshape(-1, checkpoints)
    finals = curves[:, -1]
    accuracy = len(finals) - scipy.stats.rankdata(finals)
    times = np.empty((len(finals), len(finals)), np.int16)
    for run, curve in enumerate(curves):
        times[run] = np.searchsorted(-curve, -np.maximum(finals, finals[run]))
    speed = (times < times.T).sum(axis=1) + ((times == times.T).sum(axis=1) - 1) / 2
    shape = (algorithms, runs)
    return accuracy.reshape(shape).sum(axis=1), speed.reshape(shape).sum(axis=1)


def rank_sums(points: Any) -> Any:
    """Sums each algorithm's places, 1 being the most points. A row is one problem's points."""
    return scipy.stats.rankdata(-np.asarray(points), axis=1).sum(axis=0)
