"""`defarm.best`, for scripts and notebooks."""

import math
import sys
from pathlib import Path

import pandas as pd

from defarm.analysis.data.study import Folder
from defarm.analysis.render.html_tables import with_notebook_view
from defarm.analysis.tables.best import best_grids, best_points
from defarm.errors import DefarmError
from defarm.job.selection import Only
from defarm.trial.cell import describe_parameters


def _say(message: str) -> None:
    print(message, file=sys.stderr)


def _call_the_model(folder: Path, frame: pd.DataFrame, place: Path) -> None:
    from defarm.farm.best_run import run_at  # it loads numba

    if len(frame) > 1:
        raise DefarmError(
            f"--run makes one call, and there are {len(frame)} best points; use --only"
        )
    (row,) = frame.to_dict("records")
    value, violation, outputs = run_at(folder, row, place)
    found = f"a violation of {violation!r}" if violation else repr(value)
    recorded = f", and has recorded {describe_parameters(outputs)}" if outputs else ""
    _say(f"Called {row['function']} in {place}. It gives {found}{recorded}.")
    now, stored = (violation, row["violation"]) if violation else (value, row["value"])
    if now is None or not math.isclose(now, stored, rel_tol=1e-9):
        _say("Warning: that is not the stored result. The model is noisy, or has changed.")


def best(
    folder: Folder, *, only: Only = None, each: bool = False, run: Folder | None = None
) -> pd.DataFrame:
    """One row per problem: the best point of any trial, also of one that has not finished.

    folder: a results folder.
    only: a part of the study, such as {"algorithm": "DE"}.
    each: a row for each algorithm instead, with the mean, worst and sd of its feasible runs.
    run: a new folder, in which the model is called once at that point, to leave its files there.
        That runs the code that the results folder names.

    `x` is a dict by variable name, or else a list. If no point is feasible, it is the one with the
    least `violation`, and has no `value`.
    """
    frame = best_points(Path(folder), only, each)
    for warning in frame.attrs["warnings"]:
        _say(f"Warning: {warning}")
    if run is not None:
        _call_the_model(Path(folder), frame, Path(run))
    return with_notebook_view(frame, best_grids)
