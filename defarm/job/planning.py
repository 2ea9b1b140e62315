"""From a job as written to its cells and seeds. Everything that can be checked is checked here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from defarm.errors import DefarmError
from defarm.job import keys as limits
from defarm.job.expressions import whole_number
from defarm.job.functions import (
    Function,
    check_bound_rule,
    dimensions_of,
    landscape,
    plain,
    read_functions,
)
from defarm.job.keys import Problems, Reproduces, TrialSettings, as_list
from defarm.job.labels import Label, read_labels
from defarm.job.reading import JobSource
from defarm.job.validation import checked, with_known_keys, within
from defarm.own.finding import OwnCode
from defarm.papers import check_tables
from defarm.trial.cell import Cell, Needs, Plan, Settings, count_trials

_SECTIONS = ("algorithms", "problems", "reproduces")
_IN_A_BLOCK = dict.fromkeys(Problems.model_fields, "in a [[problems]] block")
_AT_THE_TOP = dict.fromkeys(_SECTIONS, "at the top of the file, before any [table]")


@dataclass(frozen=True)
class Job:
    source: JobSource
    seeds: int | list[int] | None  # in place of the job's own
    plan: Plan
    reproduces: dict[str, Any] | None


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
        raise DefarmError(f"{what} is above the budget of {budget:,} evaluations")
    return size


def cells_at(
    function: Function, dimension: int, labels: list[Label], block: TrialSettings
) -> Iterator[Cell]:
    with within("budget"):
        budget = whole_number(block.budget, dimension)
        if not 1 <= budget <= limits.MAX_BUDGET:
            raise DefarmError(f"must be from 1 to {limits.MAX_BUDGET:.0e}; got {budget:,}")
    shape = landscape(function, dimension)
    if shape.optimum is None and block.stop_at_target:
        raise DefarmError("stop_at_target needs a known optimum, since the target is an error")
    target = None if shape.optimum is None else block.target
    needs = Needs(block.timeout, block.cpus, block.memory)
    settings: dict[str, Settings] = {}
    for label in labels:
        repair = label.own_settings.repair or block.repair or label.usual_repair
        if repair not in settings:
            check_bound_rule(function, shape, repair)
            traced = sorted(set(map(str, block.trace)))
            settings[repair] = Settings(
                budget, target, block.stop_at_target, repair, *shape, traced
            )
        compiled = not label.code and function.problem is not None and function.problem.compiled
        for size in label.own_settings.population or block.population or [label.usual_population]:
            key = (
                label.name,
                function.name,
                dimension,
                _population(label, size, dimension, budget),
            )
            codes = (label.code, function.code)
            yield Cell(*key, label.params, settings[repair], needs, *codes, compiled)


def _block_cells(
    block: Problems, labels: list[Label], own_code: OwnCode, names: dict[Any, str], room: int
) -> Iterator[Cell]:
    functions = list(read_functions(block, own_code, names))
    sizes = sum(len(label.own_settings.population or block.population or [0]) for label in labels)
    if len(functions) * len(block.dimensions or [0]) * sizes > room:
        raise DefarmError(
            f"a job may have at most {limits.MAX_CELLS:,} combinations of algorithm, function, "
            "dimension and population"
        )
    for function in functions:
        with within(function.name):
            for dimension in dimensions_of(function, block.dimensions):
                yield from cells_at(function, dimension, labels, block)


def _sources(cell: Cell) -> list[str]:
    return [code.record.digest for code in cell.own_code.values()]


def _add(plan: Plan, known: dict[Any, Cell], cell: Cell, seeds: Sequence[int]) -> None:
    first = known.setdefault(cell.key, cell)
    if first.settings != cell.settings or _sources(first) != _sources(cell):
        raise DefarmError(
            f"{cell.function} at dimension {cell.dimension} is in the job twice with different "
            "settings, and the results could not be told apart; use two jobs or two labels"
        )
    plan[first] = (
        seeds if plan.get(first, seeds) == seeds else tuple(sorted({*plan[first], *seeds}))
    )


def _reproduces(table: Any) -> dict[str, Any]:
    claim = checked(Reproduces, with_known_keys(table, Reproduces.model_fields))
    return {"paper": check_tables(claim.paper, claim.tables), "tables": claim.tables}


def plan_job(source: JobSource, seeds: int | Sequence[int] | None = None) -> Job:
    override = {} if seeds is None else {"seeds": plain(seeds)}
    checked(TrialSettings, override)
    with within(source.name), OwnCode(source.folder) as own_code:
        known_keys = [*_SECTIONS, *TrialSettings.model_fields]
        top = with_known_keys(plain(source.document), known_keys, _IN_A_BLOCK)
        algorithms, blocks, claim = (top.pop(section, []) for section in _SECTIONS)
        checked(TrialSettings, top)
        with within("reproduces"):
            reproduces = _reproduces(claim) if claim != [] else None
        tables = []
        for number, table in enumerate(as_list(blocks), 1):
            with within(f"problems[{number}]"):
                given = with_known_keys(table, Problems.model_fields, _AT_THE_TOP)
                checked(Problems, given)
                tables.append(checked(Problems, top | given | override))
        labels = read_labels(algorithms, own_code)
        if not tables:
            raise DefarmError("the job has no [[problems]] block")

        plan: Plan = {}
        known: dict[Any, Cell] = {}
        names: dict[Any, str] = {}
        for number, block in enumerate(tables, 1):
            with within(f"problems[{number}]"):
                for cell in _block_cells(
                    block, labels, own_code, names, limits.MAX_CELLS - len(plan)
                ):
                    _add(plan, known, cell, block.seeds)
        if (total := count_trials(plan)) > limits.MAX_TRIALS:
            raise DefarmError(f"{total:,} trials are past the limit of {limits.MAX_TRIALS:,}")
    return Job(source, override.get("seeds"), plan, reproduces)
