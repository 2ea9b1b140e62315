"""Refusing a job that is past the limits in `limits.py`, before it is spelled out."""

import bisect
import itertools
from collections.abc import Sequence
from contextlib import suppress

from defarm.errors import DefarmError
from defarm.job import limits
from defarm.job.keys import Problems
from defarm.problems.registry import function_names
from defarm.usercode.imports import is_reference


def check_size(labels: int, blocks: list[Problems]) -> None:
    """Counts trials before anything is built. It may count too few, but never too many."""
    seeds: dict[tuple[str, int], list[Sequence[int]]] = {}
    for block in blocks:
        check_cells(labels * len(block.functions))
        names = {name for entry in block.functions for name in _names_in(entry)}
        dimensions = set(block.dimensions or ())
        if not dimensions and len(blocks) == 1:
            dimensions = {0}  # whichever one its functions have
        check_cells(labels * max(len(seeds), len(names) * len(dimensions)))
        for problem in itertools.product(names, dimensions):
            seeds.setdefault(problem, []).append(block.seeds)
    check_cells(labels * max(len(seeds), 1))
    check_trials(labels * sum(map(_count_distinct, seeds.values())))


def _count_distinct(some: list[Sequence[int]]) -> int:
    """Returns a lower bound on the size of the union of these seeds, each in ascending order."""
    in_range = max((len(each) for each in some if isinstance(each, range)), default=0)
    listed = [each for each in some if not isinstance(each, range)]
    beyond_range = [len(each) - bisect.bisect_left(each, in_range) for each in listed]
    return in_range + max(beyond_range, default=0)


def _names_in(entry: object) -> list[str]:
    """All own functions count as one, since two entries may turn out to be the same."""
    with suppress(DefarmError):  # reading the block will say what is wrong
        if isinstance(entry, str) and not is_reference(entry):
            return function_names(entry)
    return ["own"]


def check_cells(count: int) -> None:
    if count > limits.MAX_CELLS:
        raise DefarmError(
            f"a job may have at most {limits.MAX_CELLS:,} combinations of algorithm, function, "
            "dimension and population"
        )


def check_trials(count: int) -> None:
    if count > limits.MAX_TRIALS:
        raise DefarmError(f"{count:,} trials are past the limit of {limits.MAX_TRIALS:,}")
