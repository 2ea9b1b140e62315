"""A plain table of runs: a row for each run, or for each checkpoint of each.

Every row and column is used, or is named in the notes. Where one that is not understood could tell
runs, algorithms, instances or budgets apart, the reading stops and names the option to give.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from defarm.errors import DefarmError
from defarm.importing.headings import (
    Heading,
    check_heading,
)
from defarm.importing.options import Options, flag, in_c_numbering
from defarm.importing.runs import AT_THE_BUDGET, ImportedRun, Reading
from defarm.importing.table_rows import NUMBERED_FUNCTION, RunTable, listed
from defarm.papers.protocols import FLOOR, PROTOCOLS
from defarm.problems.registry import PROBLEMS


def _function(written: str, options: Options) -> str:
    match = NUMBERED_FUNCTION.fullmatch(written)
    if not match:
        return written.lower() if written.lower() in PROBLEMS else written
    number = int(match[1])
    if not options.protocol:
        raise DefarmError(f"function {number} of which suite? Say --protocol, or write its name")
    if options.protocol == "cec2026" and not options.numbering:
        raise DefarmError("from 2024 there are two numberings; say --numbering 1-29 or 1-30")
    return f"{PROTOCOLS[options.protocol].suite}_f{in_c_numbering(number, options.numbering)}"


def _check_problem(table: RunTable, rows: pd.DataFrame) -> None:
    """Stops unless the rows of one problem have one budget, and plainly make up runs."""
    function = rows["function"].iloc[0]
    if "budget" in rows and rows["budget"].nunique() > 1:
        name = table.roles["budget"]
        budgets = list(table.column("budget")[rows.index].unique())
        raise DefarmError(
            f"the rows of {function} have several budgets: {listed(budgets)}. Choose one, as with "
            f"{flag('only', name, budgets[-1])}; or, if they are the checkpoints of numbered runs, "
            f"say {flag('column', name, 'evaluations')}"
        )
    has_instances = function in PROBLEMS and PROBLEMS[function].has_instances
    if "instance" in rows and not has_instances and (rows["instance"] != 1).any():
        name = table.roles["instance"]
        raise DefarmError(
            f"defarm has only one instance of {function}; if {name!r} just numbers the runs, say "
            f"{flag('column', name, 'ignore' if 'run' in table.roles else 'run')}"
        )
    if "evaluations" in rows and "run" not in table.roles and not table.has_a_run_per_instance:
        is_early = rows["evaluations"] < rows["evaluations"].max()
        if table.result == "error":  # a solved run may well have stopped
            is_early &= rows["score"] > FLOOR
        if is_early.any():
            name = table.roles["evaluations"]
            remedy = "name the column of the runs with --column NAME=run"
            if "instance" in rows:
                remedy = f"say {flag('column', name, 'evaluations')} for one run on each instance"
            last = table.column("evaluations")[rows["evaluations"].idxmax()]
            raise DefarmError(
                f"the rows of {function} differ in {name!r}, and no column names their runs. If "
                f"each row is a whole run, say {flag('column', name, 'spent')}. If they are "
                f"checkpoints, {remedy}, or take the last ones with {flag('only', name, last)}"
            )


def _runs_of(rows: pd.DataFrame, budget: int | None) -> Iterator[ImportedRun]:
    """Yields the runs of one problem."""
    for _, own in rows.groupby([key for key in ("instance", "run") if key in rows], sort=False):
        first = own.iloc[0]
        counts = np.full(len(own), first.get("spent", AT_THE_BUDGET))
        if "evaluations" in own:
            own = own.sort_values("evaluations", kind="stable")
            counts = own["evaluations"].to_numpy()
        repeats = np.flatnonzero(np.diff(counts) == 0)
        if len(repeats):
            one, other = own.index[repeats[0] : repeats[0] + 2]
            raise DefarmError(
                f"run {first['run']} on {first['function']} is in rows {one} and {other}; if "
                "another column tells them apart, say what it holds with --column NAME=ROLE"
            )
        yield ImportedRun(
            function=first["function"],
            dimension=int(first["dimension"]),
            evaluations=counts,
            scores=own["score"].to_numpy(),
            budget=budget or (int(first["budget"]) if "budget" in own else None),
            instance=int(first["instance"]) if "instance" in own else None,
        )


def _pooled_runs(table: RunTable, frame: pd.DataFrame) -> pd.Series:
    """Returns the runs' names. Pooled parts may each have a run 1, so their names are added."""
    keys = [key for key in ("function", "dimension", "instance", "run") if key in frame]
    of_a_run = [frame[key] for key in keys]
    of_a_row = [*of_a_run, frame["evaluations"]] if "evaluations" in frame else of_a_run
    copies_of_row = frame.groupby(of_a_row)["run"].transform("size")
    copies = copies_of_row.groupby(of_a_run).transform("max")
    ignored = [name for name in table.texts if table.options.roles.get(name.casefold()) == "ignore"]
    if ignored and (copies > 1).any():
        # A column that also changes from checkpoint to checkpoint would split a run.
        counts = table.texts[ignored].groupby(of_a_run).transform("nunique")
        parts = [table.texts[name] for name in ignored if (counts[name] <= copies).all()]
        return frame["run"].str.cat(parts, sep=", ") if parts else frame["run"]
    return frame["run"]


def read_table(heading: Heading, options: Options) -> Reading:
    check_heading(heading, options)
    table = RunTable(heading, options)
    table.drop_text_rows()
    table.select()
    table.drop_summaries()
    table.keep_one_algorithm()
    table.check_cells()
    table.refuse_infeasible_runs()
    table.name_other_rows()

    numbers = table.numbers()
    frame = numbers.rename(columns={table.result: "score"})
    is_empty = table.column("function") == ""
    if is_empty.any():
        raise DefarmError(f"row {is_empty.idxmax()} has no function")
    frame["function"] = [_function(name, options) for name in table.column("function")]
    if "run" in table.roles:
        frame["run"] = table.column("run")
    elif table.has_a_run_per_instance:
        frame["run"] = table.column("instance")
    else:
        frame["run"] = frame.index
    used = {table.roles.get(role, "") for role in (*numbers, "function", "run", "algorithm")}
    table.check_other_columns(used, [frame["function"], frame["dimension"]])
    frame["run"] = _pooled_runs(table, frame)
    is_copy = frame.duplicated()
    if is_copy.any():
        copies = listed([str(number) for number in frame.index[is_copy]])
        table.notes.append(f"Passed over the rows that repeat an earlier one: {copies}.")
    if options.budget and "budget" in frame and (frame["budget"] != options.budget).any():
        table.notes.append("Warning: --budget overrides the other budget that the table states.")

    runs: list[ImportedRun] = []
    for _, rows in frame[~is_copy].groupby(["function", "dimension"], sort=False):
        _check_problem(table, rows)
        runs += _runs_of(rows, options.budget)
    return Reading(
        runs=runs,
        recorded="checkpoints",
        holds=options.holds or f"{table.result}s",
        protocol=options.protocol,
        notes=table.notes,
    )
