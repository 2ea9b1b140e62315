"""`defarm plot`: from a folder and its options to figures or files. figures.py draws them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, overload

from matplotlib.figure import Figure

from defarm.analysis.data.study import Folder, open_study
from defarm.analysis.plots import scaling
from defarm.analysis.plots.figures import Plotter, Size
from defarm.analysis.plots.kinds import PanelChooser
from defarm.analysis.plots.style import (
    IMAGE_FORMATS,
    image_of,
)
from defarm.errors import DefarmError
from defarm.job.selection import Only
from defarm.store.buckets import output_at
from defarm.store.layout import write_output


@overload
def plot(
    folder: Folder, kind: str | None = None, *, out: None = None, **options: Any
) -> Figure: ...
@overload
def plot(folder: Folder, kind: str | None = None, *, out: Folder, **options: Any) -> list[Path]: ...
def plot(  # type: ignore[misc]  # the overloads abbreviate the options
    folder: Folder,
    kind: str | None = None,
    *,
    statistic: str | None = None,
    log_x: bool = False,
    column: str | None = None,
    against: str | Sequence[str] = (),
    measure: str = "error",
    target: float | None = None,
    average: str = "successes",
    only: Only = None,
    panel: str | Sequence[str] = (),
    size: Size = None,
    floor: float | None = None,
    bands: bool | None = None,
    digits: int | None = None,
    out: Folder | None = None,
    format: str = "png",
    each: bool = False,
) -> Figure | list[Path]:
    """Returns a matplotlib figure, with a panel for each problem. With `out`, it writes files.

    folder: a results folder.
    kind: "convergence" (the default), "box", "dimension", "population", "ecdf", "cd", "trace",
        "sweep", "heatmap" or "calls".
    statistic: "median" (with the quartiles) or "mean". By default it is the median of results, and
        the mean of evaluations. Sweeps and heat maps always show the median.
    log_x: whether curves get a logarithmic axis of evaluations.
    column: the trace column to draw, such as "diversity" or "mean_F". This sets the kind to
        "trace".
    against: the swept parameter, or two of them. This sets the kind to "sweep", or for two to
        "heatmap".
    measure: "error", or "evaluations" to the target. Only the kinds "dimension" and "population"
        can show evaluations.
    target, average: for evaluations, as for `table`.
    only: a part of the study, such as {"dimension": 10}.
    panel: the panels to draw, in order. Name each by parts of its title, such as "sphere, D = 10".
    size: the figure's width in inches, or (width, height). A journal's column is about 3.5.
    floor: errors up to this are drawn on one line, and tie in the ranks.
    bands: whether the quartiles are drawn. By default they are, for up to four curves.
    digits: rounds each run's result to this many significant digits, so that results that differ
        only by rounding noise count as equal.
    out: a .png, .svg or .pdf file, or a folder for every kind that applies. The result is then
        the list of the paths that were written.
    format: if `out` is a folder, the type of the files: "png", "svg" or "pdf".
    each: if `out` is a folder, whether each panel gets a file of its own.
    """
    if out is None and (each or format != "png"):
        raise DefarmError("each and format go with out, the folder to write to")
    cost = scaling.cost_for(measure, target, average)
    study = open_study(folder, only, digits)
    chooser = PanelChooser(
        study,
        statistic=statistic,
        log_x=log_x,
        column=column,
        against=against,
        cost=cost,
        panel=panel,
        floor=floor,
        bands=bands,
    )
    plotter = Plotter(chooser, size)
    kind = kind or chooser.implied_kind()
    if out is None:
        return plotter.single_figure(kind, for_pyplot=True)
    with output_at(out) as path:
        suffix = path.suffix[1:].lower()
        if suffix not in IMAGE_FORMATS:
            return list(plotter.write(kind, path, format, each))
        write_output(study.folder, path, image_of(plotter.single_figure(kind), suffix))
        return [path]
