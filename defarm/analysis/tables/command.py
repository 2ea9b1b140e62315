"""`defarm table`: the plain table, or the one with tests."""

import pandas as pd

from defarm.analysis.data.checkpoints import At, at_column, read_checkpoints
from defarm.analysis.data.study import FLOOR, Folder, Study, open_study
from defarm.analysis.published.quoting import Names
from defarm.analysis.render.grid import Grid
from defarm.analysis.render.html_tables import with_notebook_view
from defarm.analysis.tables.paper import Comparison, compare_in_one_table, paper_grids
from defarm.analysis.tables.plain import table_grids, tabulate
from defarm.errors import DefarmError
from defarm.job.selection import Only


def _with_job_labels(frame: pd.DataFrame, study: Study) -> pd.DataFrame:
    """Splits a label such as "DE population=30" into the columns `algorithm` and `population`."""
    cells = {(label, c.function, c.dimension): c for c, label in study.size_labels.items()}
    labels = frame["algorithm"].tolist()
    sizes = frame["population"].tolist()
    keys = frame[["algorithm", "function", "dimension"]].itertuples(index=False, name=None)
    for row, key in enumerate(keys):
        if cell := cells.get(key):
            labels[row] = cell.algorithm
            sizes[row] = cell.population
    return frame.assign(algorithm=labels, population=pd.array(sizes, "Int64"))


def make_table(
    study: Study,
    how: Comparison,
    measure: str = "error",
    statistic: str = "mean",
    at: At = None,
    target: float | None = None,
    average: str = "successes",
    floor: float = FLOOR,
) -> tuple[pd.DataFrame, list[Grid]]:
    """Returns the rows for programs, and the tables for people."""
    study = study.for_comparison(how.baseline)
    if study.digits and measure.lower() != "error":
        raise DefarmError("--digits goes with the error table only")
    if not how.is_asked_for:
        frame = tabulate(study, measure, at, target, average, floor)
        grids = table_grids(study, frame, statistic, at, floor)
    elif (measure.lower(), statistic.lower()) != ("error", "mean"):
        raise DefarmError("the table with tests is of mean errors; drop --measure and --statistic")
    else:
        study.refuse_if_raced()
        frame = compare_in_one_table(study, how, at, target, floor)
        grids = paper_grids(study, frame, how.level, floor)
    if study.size_labels:
        frame = _with_job_labels(frame, study)
    if "at" in frame and (checkpoints := read_checkpoints(at)):
        frame["at"] = at_column(frame["at"], checkpoints, int(study.trials["budget"].max()))
    return frame, grids


def table(
    folder: Folder,
    measure: str = "error",
    *,
    at: At = None,
    target: float | None = None,
    average: str = "successes",
    floor: float = FLOOR,
    only: Only = None,
    digits: int | None = None,
    baseline: str | None = None,
    test: str | None = None,
    correction: str | None = None,
    alpha: float | None = None,
    published: Names = None,
) -> pd.DataFrame:
    """Returns one row per case and algorithm: runs, successes, mean, sd, median, best and worst.

    folder: a results folder.
    measure: "error", "evaluations" or "local-searches".
    at: for errors before the end: 5000 evaluations, "10%" of the budget, or a list of such.
    target: the error that counts as success, if not the job's.
    average: for evaluations: "successes", "budget" (failures count as the budget) or "ert".
    floor: errors below it tie. On a competition's functions they count as 0 in the statistics.
    only: a part of the study, such as {"dimension": [10, 30]}.
    digits: rounds each run's result to this many significant digits, so that noise ties.

    Any of the following adds each row's test and mean rank.

    baseline: the label to test against; the job's first by default.
    test, correction, alpha: as for `compare`.
    published: entries to quote beside the results, such as ["EBOwithCMAR"], or "all".
    """
    study = open_study(folder, only, digits)
    how = Comparison(
        baseline=baseline, test=test, correction=correction, alpha=alpha, published=published
    )
    frame, grids = make_table(
        study, how, measure, at=at, target=target, average=average, floor=floor
    )
    return with_notebook_view(study.with_caveats(frame), lambda _: grids)
