"""From a job as written to its cells and seeds. Everything that can be checked is checked here."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from defarm.errors import DefarmError
from defarm.job.blocks import read_functions
from defarm.job.cells import budget_at, cells_at
from defarm.job.functions import (
    Function,
    as_builtins,
    dimensions_of,
)
from defarm.job.keys import Problems, Reproduces, TrialSettings, as_list
from defarm.job.labels import Label, count_labels, read_labels
from defarm.job.protocols import CHOICES, protocol_name, under_protocol
from defarm.job.reading import JobSource
from defarm.job.sizes import check_cells, check_size, check_trials
from defarm.job.validation import checked, spelling, with_known_keys, within
from defarm.papers import check_tables
from defarm.papers.protocols import PROTOCOLS, Protocol
from defarm.trial.cell import Cell, Plan, count_trials
from defarm.usercode.finding import CodeFinder

_SECTIONS = ("algorithms", "problems", "reproduces")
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


def _block_tasks(
    block: Problems, labels: list[Label], finder: CodeFinder, names: dict[Any, str], taken: int
) -> Iterator[Task]:
    swept = math.prod(len(each) for each in block.args.values() if isinstance(each, list))
    check_cells(taken + len(labels) * len(block.functions) * swept)
    functions = list(read_functions(block, finder, names))
    sizes = sum(len(label.own_settings.population or block.population or [0]) for label in labels)
    check_cells(taken + len(functions) * len(block.dimensions or [0]) * sizes)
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
                    budget_at(block.budget, dimension)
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
        check_size(count_labels(algorithms), [block for _, block in tables])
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
        check_trials(count_trials(plan))
    return Job(source, override.get("seeds"), plan, reproduces, protocol, tasks)
