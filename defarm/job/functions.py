"""The functions of a [[problems]] block, each with its box and optimum at a dimension."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from defarm.errors import DefarmError
from defarm.job.keys import Domain
from defarm.job.limits import MAX_TRIALS
from defarm.problems.problem import Problem, at
from defarm.trial.cell import Settings
from defarm.usercode.code import Code
from defarm.words import counted


class Function(NamedTuple):
    name: str
    domain: Domain  # what the job and the decorator say
    problem: Problem | None = None
    code: Code | None = None
    settings: dict[str, Any] | None = None  # its variables, constraints and args


def as_builtins(value: Any) -> Any:
    """Python's own lists and numbers, for the arrays, tuples and ranges that a script may pass."""
    if isinstance(value, Mapping):
        return {key: as_builtins(item) for key, item in value.items()}
    if isinstance(value, range) and len(value) > MAX_TRIALS:
        raise DefarmError(f"a list may have at most {MAX_TRIALS:,} values; got {value}")
    if isinstance(value, list | tuple | range):
        if {int, float}.issuperset(map(type, value)):
            return list(value)
        return [as_builtins(item) for item in value]
    if hasattr(value, "lb") and hasattr(value, "ub"):  # SciPy's Bounds
        return np.column_stack(np.broadcast_arrays(value.lb, value.ub)).tolist()
    if hasattr(value, "__array__") and not callable(value):
        return np.asarray(value).tolist()
    return value


def _per_variable(box: list[Any] | None) -> bool:
    return box is not None and isinstance(box[0], list)


def describe_dimensions(allowed: Collection[int]) -> str:
    if isinstance(allowed, range):
        steps = f" in steps of {allowed.step}" if allowed.step > 1 else ""
        return f"{allowed.start} to {allowed[-1]:,}{steps}"
    return ", ".join(map(str, allowed))


def dimensions_of(function: Function, given: list[int] | None) -> list[int]:
    """Returns the block's dimensions, or the only one that the function or its bounds allow."""
    boxes = (function.domain.bounds, function.domain.init_bounds)
    implied = [len(box) for box in boxes if box and _per_variable(box)]
    flags = function.domain.integrality or []
    implied = implied or ([] if given or len(flags) < 2 else [len(flags)])
    allowed = function.problem.dimensions if function.problem else None
    dimensions = given or implied[:1] or (list(allowed) if allowed and len(allowed) == 1 else [])
    if not dimensions:
        raise DefarmError("dimensions is missing; add dimensions = [10], for example")
    for dimension in dimensions:
        if allowed and dimension not in allowed:
            raise DefarmError(
                f"it has no dimension {dimension}, only {describe_dimensions(allowed)}"
            )
        if wrong := [count for count in implied if count != dimension]:
            raise DefarmError(
                f"the bounds have {counted(wrong[0], 'pair')}, but the dimension is {dimension}"
            )
    return list(dict.fromkeys(dimensions))


def instances_of(function: Function, given: list[int] | None) -> list[int] | None:
    """None stands for instance 1 alone."""
    if given and not (function.problem and function.problem.has_instances):
        raise DefarmError("instances is for the bbob functions; give those a block of their own")
    return None if not given or set(given) == {1} else given


def _as_written(box: tuple[Any, Any]) -> list[Any] | None:
    pairs = np.array(box, np.float64).T
    return pairs.tolist() if np.isfinite(pairs).all() else None


def _contains(outer: list[Any], inner: list[Any]) -> bool:
    low, high = np.transpose(outer)
    inner_low, inner_high = np.transpose(inner)
    return bool(np.all(low <= inner_low) and np.all(inner_high <= high))


class Landscape(NamedTuple):
    bounds: list[Any] | None
    init_bounds: list[Any]
    optimum: float | None
    maximize: bool


def landscape(function: Function, dimension: int, instance: int = 1) -> Landscape:
    domain = function.domain
    problem = function.problem
    bounds = domain.bounds
    start = domain.init_bounds or domain.bounds
    optimum = domain.optimum
    maximize = domain.maximize
    if problem:
        if said := domain.model_fields_set & {"optimum", "maximize"}:
            raise DefarmError(f"{said.pop()} is for your own functions; a built-in one has its own")
        usual = _as_written(at(problem.bounds, dimension))
        if problem.needs_bounds and bounds and usual and not _contains(usual, bounds):
            raise DefarmError(f"its bounds must lie within {usual}: outside, it has no minimum")
        bounds = bounds or usual
        maximize = problem.maximize
        start = start or (_as_written(problem.init_bounds) if problem.init_bounds else usual)
        if (optimum := at(problem.optimum, dimension)) is not None:
            optimum = math.fsum([-optimum if maximize else optimum, problem.bias_of(instance)])
    assert start is not None
    return Landscape(bounds, start, optimum, maximize)


def check_bound_rule(function: Function, shape: Settings, repair: str) -> None:
    if repair == "none":
        if function.problem and function.problem.needs_bounds:
            raise DefarmError(
                'it needs a bound rule, having no optimum outside its box; set repair = "reflect"'
            )
    elif shape.bounds and not _contains(shape.bounds, shape.init_bounds):
        raise DefarmError('init_bounds must lie within the bounds, unless repair = "none"')
