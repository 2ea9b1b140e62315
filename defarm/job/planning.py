"""From a job as written to its cells and seeds. Everything that can be checked is checked here."""

import bisect
import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from defarm.algorithms.auto import AUTO, choose_method
from defarm.algorithms.registry import ALGORITHMS
from defarm.errors import DefarmError
from defarm.job import limits
from defarm.job.blocks import read_functions
from defarm.job.expressions import whole_number
from defarm.job.functions import (
    Function,
    as_builtins,
    check_bound_rule,
    dimensions_of,
    instances_of,
    landscape,
)
from defarm.job.keys import Problems, Reproduces, TrialSettings, as_list
from defarm.job.labels import Label, count_labels, read_labels
from defarm.job.protocols import CHOICES, protocol_name, under_protocol
from defarm.job.reading import JobSource
from defarm.job.validation import checked, spelling, with_known_keys, within
from defarm.job.variables import read_integrality, read_x0
from defarm.papers import check_tables
from defarm.papers.protocols import PROTOCOLS, Protocol
from defarm.problems.registry import function_names
from defarm.trial.cell import Cell, Needs, Plan, Settings, count_trials
from defarm.usercode.finding import CodeFinder
from defarm.usercode.imports import is_reference
from defarm.words import counted

_SECTIONS = ("algorithms", "problems", "reproduces")
_MOST_CALLS_KEPT, _WIDEST_CALLS_KEPT = 10_000, 100  # unless the job says; the second in variables
_IN_A_BLOCK = dict.fromkeys(Problems.model_fields, "in a [[problems]] block")
_AT_THE_TOP = dict.fromkeys([*_SECTIONS, "protocol"], "at the top of the file, before any [table]")


# Gives the best points that a results folder has for a function at a dimension.
Starts = Callable[[Path, str, int], list[Any]]


class Task(NamedTuple):
    """A function at one dimension, with the settings of its block."""

    function: Function
    dimension: int
    block: Problems


@dataclass(frozen=True)
class Job:
    source: JobSource
    seeds: int | list[int] | None  # in place of the job's own
    plan: Plan
    reproduces: dict[str, Any] | None
    protocol: str | None
    tasks: list[Task]


def _population(label: Label, written: int | str, dimension: int, budget: int) -> int:
    with within("population"):
        size = whole_number(written, dimension)
    what = f"population {size:,} of {label.name} at dimension {dimension}"
    if size < label.fewest_members:
        raise DefarmError(f"{what} is too small: these settings need {label.fewest_members}")
    if size > limits.MAX_POPULATION or size * dimension > limits.MAX_COORDINATES:
        raise DefarmError(
            f"{what} is past the limit of {limits.MAX_POPULATION:,} members "
            f"and {limits.MAX_COORDINATES:,} coordinates"
        )
    if size > budget:
        raise DefarmError(f"{what} is above the budget of {counted(budget, 'evaluation')}")
    return size


def _budget(written: Any, dimension: int) -> int:
    with within("budget"):
        budget = whole_number(written, dimension)
        if not 1 <= budget <= limits.MAX_BUDGET:
            raise DefarmError(f"must be from 1 to {limits.MAX_BUDGET:.0e}; got {budget:,}")
    return budget


def _is_plain(settings: Settings) -> bool:
    """Says whether the problem has real variables only, and no constraints."""
    is_discrete = settings.integrality or any(
        each.keys() & {"integer", "choices"} for each in settings.variables or ()
    )
    return not (settings.constraints or settings.equalities or is_discrete)


def _check_fit(label: Label, function: Function, settings: Settings) -> None:
    if (
        label.params.get("outside_box") is True
        and function.problem
        and function.problem.needs_bounds
    ):
        raise DefarmError(
            f"it has no optimum outside its box, so {label.name} cannot have outside_box"
        )
    if label.uses_gradient and not _is_plain(settings):
        raise DefarmError(
            f"{label.name} follows gradients, so it cannot take constraints, integers or choices"
        )


def _needs(block: Problems, function: Function, dimension: int, budget: int) -> Needs:
    needs = Needs(
        block.timeout, block.cpus, block.memory, time_limit=block.time_limit, gpus=block.gpus
    )
    if not function.code:
        return needs
    calls = {key: getattr(block, key) for key in ("evaluators", "on_error", "evaluation_timeout")}
    if block.cache and block.keep_calls is False:
        raise DefarmError("cache looks among the stored calls, so it needs keep_calls")
    keep_calls = block.keep_calls
    if keep_calls is None:
        keep_calls = block.cache or (budget <= _MOST_CALLS_KEPT and dimension <= _WIDEST_CALLS_KEPT)
    if keep_calls and budget * dimension > limits.MAX_COORDINATES:
        raise DefarmError(
            f"keep_calls and cache can keep {limits.MAX_COORDINATES:,} coordinates for a trial, "
            f"and {budget:,} calls have more"
        )
    return needs._replace(**calls, keep_calls=keep_calls, cache=block.cache)


def _polish_budget(budget: int, dimension: int) -> int:
    """Returns a tenth of the budget; or up to a quarter, for twenty steps of the solver."""
    return max(budget // 10, min(budget // 4, 20 * (dimension + 1)), 1)


def _settings(function: Function, dimension: int, block: Problems) -> Settings:
    """Returns all settings but the bound rule."""
    instances = instances_of(function, block.instances)
    shape = landscape(function, dimension, (instances or [1])[0])
    if shape.optimum is None and block.stop_at_target:
        raise DefarmError("stop_at_target needs a known optimum, since the target is an error")
    target, own = None if shape.optimum is None else block.target, function.settings or {}
    box = shape.bounds or [-math.inf, math.inf]
    flags = read_integrality(function.domain.integrality, [box, shape.init_bounds], dimension)
    budget = _budget(block.budget, dimension)
    return Settings(
        *(budget, target, block.stop_at_target, "", *shape),
        trace=sorted(set(map(str, block.trace))),
        instances=instances,
        x0=read_x0(block.x0, box, dimension, own.get("variables"), flags),
        integrality=flags,
        time_limit=block.time_limit,
        polish=_polish_budget(budget, dimension) if block.polish else None,
        **own,
    )


def cells_at(
    function: Function, dimension: int, labels: list[Label], block: Problems
) -> Iterator[Cell]:
    shared = _settings(function, dimension, block)
    needs = _needs(block, function, dimension, shared.budget)
    settings: dict[tuple[str, str | None], Settings] = {}
    search_budget = shared.budget - (shared.polish or 0)
    for label in labels:
        method = None
        if not label.code and label.params["use"] == AUTO:
            method, size = choose_method(
                dimension, search_budget, _is_plain(shared), needs.evaluators
            )
            size = max(min(size, search_budget), len(shared.x0 or ()), label.fewest_members)
            repair = ALGORITHMS[method].algorithm.repair
            label = label._replace(usual_population=size, usual_repair=repair)
        _check_fit(label, function, shared)
        if label.uses_gradient and needs.evaluators > 1:
            raise DefarmError(
                f"{label.name} asks for one point at a time, so it cannot have evaluators"
            )
        repair = label.own_settings.repair or block.repair or label.usual_repair
        if (repair, method) not in settings:
            check_bound_rule(function, shared, repair)
            settings[repair, method] = replace(shared, repair=repair, method=method)
        for written in (
            label.own_settings.population or block.population or [label.usual_population]
        ):
            size = _population(label, written, dimension, search_budget)
            if len(shared.x0 or ()) > size:
                raise DefarmError(
                    f"x0 has more points than the {counted(size, 'member')} of {label.name}"
                )
            codes = (label.code, function.code)
            key = (label.name, function.name, dimension, size)
            yield Cell(*key, label.params, settings[repair, method], needs, *codes, not any(codes))


def _block_tasks(
    block: Problems, labels: list[Label], finder: CodeFinder, names: dict[Any, str], taken: int
) -> Iterator[Task]:
    swept = math.prod(len(each) for each in block.args.values() if isinstance(each, list))
    _check_cells(taken + len(labels) * len(block.functions) * swept)
    functions = list(read_functions(block, finder, names))
    sizes = sum(len(label.own_settings.population or block.population or [0]) for label in labels)
    _check_cells(taken + len(functions) * len(block.dimensions or [0]) * sizes)
    for function in functions:
        with within(function.name):
            dimensions = dimensions_of(function, block.dimensions)
        yield from (Task(function, dimension, block) for dimension in dimensions)


def _sources(cell: Cell) -> list[str]:
    return [code.record.digest for code in cell.own_code.values()]


def _add(plan: Plan, known: dict[Any, Cell], cell: Cell, seeds: Sequence[int]) -> None:
    first = known.setdefault(cell.key, cell)
    if first.settings != cell.settings or _sources(first) != _sources(cell):
        raise DefarmError(
            f"{cell.function} at dimension {cell.dimension} is in the job twice with different "
            "settings, and the results could not be told apart; use two jobs or two labels"
        )
    plan[first] = joined_seeds(plan[first], seeds) if first in plan else seeds


def joined_seeds(seeds: Sequence[int], others: Sequence[int]) -> Sequence[int]:
    if isinstance(seeds, range) and isinstance(others, range):
        return max(seeds, others, key=len)
    return seeds if seeds == others else tuple(sorted({*seeds, *others}))


def _check_size(labels: int, blocks: list[Problems]) -> None:
    """Counts trials before anything is built. It may count too few, but never too many."""
    seeds: dict[tuple[str, int], list[Sequence[int]]] = {}
    for block in blocks:
        _check_cells(labels * len(block.functions))
        names = {name for entry in block.functions for name in _names_in(entry)}
        dimensions = set(block.dimensions or ())
        if not dimensions and len(blocks) == 1:
            dimensions = {0}  # whichever one its functions have
        _check_cells(labels * max(len(seeds), len(names) * len(dimensions)))
        for problem in itertools.product(names, dimensions):
            seeds.setdefault(problem, []).append(block.seeds)
    _check_cells(labels * max(len(seeds), 1))
    _check_trials(labels * sum(map(_count_distinct, seeds.values())))


def _count_distinct(some: list[Sequence[int]]) -> int:
    counted = max((len(each) for each in some if isinstance(each, range)), default=0)
    listed = [each for each in some if not isinstance(each, range)]
    return max(
        [counted, *(counted + len(each) - bisect.bisect_left(each, counted) for each in listed)]
    )


def _names_in(entry: Any) -> list[str]:
    with suppress(DefarmError):  # reading the block will say what is wrong
        if isinstance(entry, str) and not is_reference(entry):
            return function_names(entry)
    return ["own"]


def _check_cells(count: int) -> None:
    if count > limits.MAX_CELLS:
        raise DefarmError(
            f"a job may have at most {limits.MAX_CELLS:,} combinations of algorithm, function, "
            "dimension and population"
        )


def _check_trials(count: int) -> None:
    if count > limits.MAX_TRIALS:
        raise DefarmError(f"{count:,} trials are past the limit of {limits.MAX_TRIALS:,}")


def _reproduces(table: Any) -> dict[str, Any]:
    claim = checked(Reproduces, with_known_keys(table, Reproduces.model_fields))
    return {"paper": check_tables(claim.paper, claim.tables), "tables": claim.tables}


def _top_table(document: Any) -> dict[str, Any]:
    if spelling("tune", document):
        raise DefarmError("a job with a [tune] table is run, and continued, by `defarm tune`")
    has_protocol = bool(spelling("protocol", document))
    known = [*_SECTIONS, "protocol", *TrialSettings.model_fields, *CHOICES * has_protocol]
    top = with_known_keys(document, known, _IN_A_BLOCK)
    checked(TrialSettings, {key: top[key] for key in top if key in TrialSettings.model_fields})
    return top


def _blocks(
    written: list[Any], top: dict[str, Any], override: dict[str, Any], protocol: Protocol | None
) -> Iterator[tuple[str, Problems]]:
    """Gives each with its place in the job, for messages."""
    places = {f"problems[{number}]": table for number, table in enumerate(written, 1)}
    for place, table in (places or ({"protocol": {}} if protocol else {})).items():
        with within(place):
            given = with_known_keys(table, Problems.model_fields, _AT_THE_TOP)
            for each in under_protocol(protocol, top | given) if protocol else [top | given]:
                block = checked(Problems, each)
                if block.instances and "seeds" not in each:
                    each = each | {"seeds": len(block.instances)}
                if override or block.instances:
                    block = checked(Problems, each | override)
                for dimension in block.dimensions or ():  # before sweeps are spelled out
                    _budget(block.budget, dimension)
                yield place, block


def _with_starts(task: Task, starts: Starts | None) -> Task:
    """Puts the best points of the results folder that `x0` names in its place."""
    variables = (task.function.settings or {}).get("variables") or [{}]
    if not isinstance(x0 := task.block.x0, str | os.PathLike) or x0 in variables[0].get(
        "choices", ()
    ):
        return task
    with within("x0"):
        if starts is None:
            raise DefarmError("only `submit` can start from a results folder; list the points")
        points = starts(Path(x0), task.function.name, task.dimension)
    return task._replace(block=task.block.model_copy(update={"x0": points}))


def plan_job(
    source: JobSource, seeds: int | Sequence[int] | None = None, starts: Starts | None = None
) -> Job:
    override = {} if seeds is None else {"seeds": as_builtins(seeds)}
    checked(TrialSettings, override)
    with within(source.name), CodeFinder(source.folder) as finder:
        top = _top_table(as_builtins(source.document))
        algorithms, blocks, claim = (top.pop(section, []) for section in _SECTIONS)
        protocol = protocol_name(top.pop("protocol", None))
        with within("reproduces"):
            reproduces = _reproduces(claim) if claim != [] else None
        tables = list(_blocks(as_list(blocks), top, override, PROTOCOLS.get(protocol or "")))
        _check_size(count_labels(algorithms), [block for _, block in tables])
        labels = read_labels(algorithms, finder)
        if not tables:
            raise DefarmError("the job has no [[problems]] block, and no protocol")

        plan: Plan = {}
        known: dict[Any, Cell] = {}
        names: dict[Any, str] = {}
        tasks: list[Task] = []
        for place, block in tables:
            with within(place):
                for task in _block_tasks(block, labels, finder, names, len(plan)):
                    with within(task.function.name):
                        tasks.append(task := _with_starts(task, starts))
                        cells = list(cells_at(task.function, task.dimension, labels, task.block))
                    for cell in cells:
                        _add(plan, known, cell, block.seeds)
        _check_trials(count_trials(plan))
    return Job(source, override.get("seeds"), plan, reproduces, protocol, tasks)
