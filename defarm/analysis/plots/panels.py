"""One panel of each of the common kinds of plot: curves, boxes, scaling and ECDFs.

Each is drawn into the axes that `figures.py` gives it. A *band* is three curves: the lower
quartile, the median and the upper quartile. For a mean, all three are the same.
"""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, NullLocator

from defarm.analysis.data import Counts, Floats
from defarm.analysis.data.early_stops import stopped_early
from defarm.analysis.data.study import Case, Study
from defarm.analysis.data.traces import SampledCurves, ecdf
from defarm.analysis.plots.style import Style, View, error_scale, runs_note, wrapped_text
from defarm.words import counted, in_brief

_MOST_MARKS = 30  # at their full size
_NAME_WIDTH = 24  # letters, beside a box
_MOST_UPRIGHT = 34  # letters in all the names under the boxes


MIDDLE = 1  # the row of a band that has the median or the mean


def quartiles(values: Floats) -> Floats:
    """Returns them along the first axis. Beside an infinite value, nothing is interpolated."""
    with np.errstate(invalid="ignore"):  # a run may not have met a finite value yet
        between = np.percentile(values, [25, 50, 75], axis=0)
        exact = np.percentile(values, [25, 50, 75], axis=0, method="higher")
    fallback = np.where(np.isinf(exact), np.nan, exact)
    return np.where(np.isnan(between), fallback, between)


def statistic_label(name: str, statistic: str, has_bands: bool) -> str:
    """Returns an axis label such as "error: median, quartiles"."""
    return f"{name}: {statistic}, quartiles" if has_bands else f"{name}: {statistic}"


def panel_title(
    axes: Axes, title: str, runs: list[pd.DataFrame], is_narrow: bool = False, remark: str = ""
) -> None:
    """Sets the title, with the number of runs and whatever a reader must know of them."""
    runs = list({id(each): each for each in runs}.values())  # some stand beside each population
    note = runs_note([len(each) for each in runs])
    if any((each["stop_reason"] == "target").any() for each in runs):
        note += ", cut short at the target"
    if early := [each["algorithm"].iloc[0] for each in runs if stopped_early(each).any()]:
        note += f"; {in_brief(early)} stopped early"
    if infeasible := sum(int((each["violation"] > 0).sum()) for each in runs):
        note += f"; {infeasible} of all {sum(map(len, runs))} infeasible"
    if remark:
        note += f"; {remark}"
    inches = axes.figure.bbox.width / axes.figure.dpi / axes.get_gridspec().ncols  # type: ignore[union-attr]
    if is_narrow:
        inches -= 1
    letters = max(int(12.6 * inches), 12)
    axes.set_title(wrapped_text(f"{title} ({note})", letters))


def _resolution(study: Study, cases: list[Case]) -> str:
    is_coarse = any((case.function, case.dimension) in study.by_generation for case in cases)
    return ", by generation" if is_coarse else ""


def _spaced_markers(view: View, label: str, points: int) -> Style:
    """Returns the curve's style, with markers staggered so that they do not hide its rivals'."""
    algorithms = view.study.algorithms
    is_crowded = len(algorithms) > 6
    markers = 3 if is_crowded else 7
    every = max(points // markers, 1)
    offset = algorithms.index(label) * every // len(algorithms)
    style = view.style(label) | {"markevery": slice(offset, None, every)}
    if is_crowded:
        style["linewidth"] = 0.9
    return style


def _draw_records(axes: Axes, view: View, label: str, checkpoints: Counts, values: Floats) -> None:
    """Draws imported runs as marks at their checkpoints. Nothing is known between those."""
    style: Style = view.style(label) | {"linestyle": "none"}
    if len(checkpoints) > _MOST_MARKS:
        style["markersize"] = 1.5
    view.tag(label, *axes.plot(checkpoints, values, label=label, **style))


def _draw_curves(
    axes: Axes,
    view: View,
    grid: Counts,
    bands: dict[str, Floats],
    zero: float,
    name: str,
    own_grids: Mapping[str, Counts | None],
) -> None:
    has_bands = view.has_bands(len(bands)) and view.statistic == "median"
    for label, band in bands.items():
        low, middle, high = np.maximum(band, zero)
        own = own_grids.get(label)
        if own is not None:
            _draw_records(axes, view, label, own, middle)
            continue
        style = _spaced_markers(view, label, len(grid))
        view.tag(label, *axes.plot(grid, middle, drawstyle="steps-post", label=label, **style))
        if has_bands:
            shade: Style = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
            view.tag(label, axes.fill_between(grid, low, high, step="post", **shade))
    axes.set_ylabel(statistic_label(name, view.statistic, has_bands))
    if view.log_x:
        axes.set_xscale("log")
    else:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.locator_params(axis="x", nbins=6)


def _drawn(view: View, bands: dict[str, Floats]) -> Floats:
    """Returns the values that will be drawn: whole bands, or only their middle curves."""
    shown = (band if view.has_bands(len(bands)) else band[MIDDLE] for band in bands.values())
    return np.concatenate([np.empty(0), *map(np.ravel, shown)])


def convergence(axes: Axes, view: View, case: Case, samples: SampledCurves) -> None:
    grid = samples.grids[case.function, case.dimension]
    bands: dict[str, Floats] = {}
    own_grids = {label: samples.own_grid(runs) for label, runs in case.runs.items()}
    for label, runs in case.runs.items():
        own = own_grids[label]
        curves = samples.curves(runs) if own is None else samples.at(runs, own)
        if not len(curves):
            continue
        if view.statistic == "median":
            bands[label] = quartiles(curves)
        else:
            bands[label] = np.array([curves.mean(axis=0)] * 3)
    zero = error_scale(axes, case.measure, _drawn(view, bands), view.floor)
    _draw_curves(axes, view, grid, bands, zero, case.measure, own_grids)
    axes.set_xlabel(f"evaluations{_resolution(view.study, [case])}")
    if not np.isfinite(_drawn(view, bands)).any():
        axes.set(xlim=(grid[0], grid[-1] + 1), yticks=[])
        axes.text(0.5, 0.5, "too few runs have a value", ha="center", transform=axes.transAxes)
    absent = sum(not np.isfinite(band[MIDDLE]).any() for band in bands.values())
    remark = f"no {view.statistic} for {counted(absent, 'algorithm')}" if absent else ""
    panel_title(axes, case.title, list(case.runs.values()), remark=remark)


def traced(axes: Axes, view: View, case: Case, samples: SampledCurves, column: str) -> None:
    """Draws a trace column against evaluations. A run counts for as long as it has gone on."""
    grid = samples.grids[case.function, case.dimension]
    bands: dict[str, Floats] = {}
    for label, runs in case.runs.items():
        curves = samples.curves(runs)
        if np.isfinite(curves).any():
            with warnings.catch_warnings(action="ignore"):  # about counts at which no run has it
                if view.statistic == "mean":
                    bands[label] = np.array([np.nanmean(curves, axis=0)] * 3)
                else:
                    bands[label] = np.nanpercentile(curves, [25, 50, 75], axis=0)
    shown = _drawn(view, bands)
    shown = shown[np.isfinite(shown)]
    least_positive = shown[shown > 0].min(initial=np.inf)
    is_wide = len(shown) > 0 and shown.min() >= 0 and shown.max() > 1e3 * least_positive
    floor = view.floor if column == "best_error" else 0.0
    zero = error_scale(axes, "error" if is_wide else "value", shown, floor)
    _draw_curves(axes, view, grid, bands, zero, wrapped_text(column), own_grids={})
    axes.set_xlabel("evaluations")
    panel_title(axes, case.title, [case.runs[label] for label in bands])


def lines_beside_boxes(labels: list[str]) -> list[int]:
    """Returns how many lines each name takes, or [] if the boxes stand upright over them."""
    if max(map(len, labels)) * len(labels) <= _MOST_UPRIGHT:
        return []
    return [wrapped_text(label, _NAME_WIDTH).count("\n") + 1 for label in labels]


def _finite(case: Case, column: str) -> list[Floats]:
    columns = (runs[column].to_numpy() for runs in case.runs.values())
    return [values[np.isfinite(values)] for values in columns]


def boxes(axes: Axes, view: View, case: Case) -> None:
    """Draws the final results of the feasible runs, or the violations if no run is feasible."""
    measure = case.measure
    scores = _finite(case, "score")
    if case.is_constrained and not any(map(len, scores)):
        measure = "violation"
        scores = _finite(case, "violation")
    lines = np.array(lines_beside_boxes(list(case.runs)))
    is_horizontal = len(lines) > 0
    heights = 0.75 * lines + 0.25 if is_horizontal else np.ones(len(scores))
    places = np.cumsum(heights) - heights / 2
    along = "x" if is_horizontal else "y"
    if measure == "violation":  # it has the scale of an error, but no floor
        zero = error_scale(axes, "error", np.concatenate(scores), 0.0, along)
    else:
        zero = error_scale(axes, measure, np.concatenate(scores), view.floor, along)
    for label, each, place in zip(case.runs, scores, places, strict=True):
        colour = view.style(label)["color"]
        drawn = axes.boxplot(
            np.maximum(each, zero),
            positions=[place],
            orientation="horizontal" if is_horizontal else "vertical",
            whis=(0, 100),
            widths=0.6,
            patch_artist=True,
            manage_ticks=False,
            boxprops={"facecolor": (colour, 0.25), "edgecolor": colour},
            medianprops={"color": colour, "linewidth": 2},
        )
        view.tag(label, *(part for parts in drawn.values() for part in parts))
    name_axis = axes.yaxis if is_horizontal else axes.xaxis
    value_axis = axes.xaxis if is_horizontal else axes.yaxis
    letters = _NAME_WIDTH if is_horizontal else _MOST_UPRIGHT
    names = [wrapped_text(label, letters) for label in case.runs]
    name_axis.set_ticks(places, names, size=7.5 if is_horizontal else 8.5)
    name_axis.grid(visible=False)
    if is_horizontal:
        axes.set(ylim=(heights.sum(), 0))
    else:
        axes.set(xlim=(0, heights.sum()))
    value_axis.set_label_text(f"final {measure}")
    if is_horizontal and axes.get_xscale() == "linear":
        axes.locator_params(axis="x", nbins=4)
    panel_title(axes, case.title, list(case.runs.values()), is_narrow=is_horizontal)


def scaling(axes: Axes, view: View, title: str, cases: list[Case], along: str) -> None:
    """Draws the final result against the dimension or the population."""
    measure = "error" if all(case.measure == "error" for case in cases) else "value"
    # If the optimum is known at only some sizes, values are all that the sizes share.
    column = "best_value" if {case.measure for case in cases} == {"error", "value"} else "score"
    points: dict[str, dict[int, Floats]] = {}
    for case in cases:
        for label, runs in case.runs.items():
            points.setdefault(label, {})[runs[along].iloc[0]] = quartiles(runs[column])
    drawn = [q for line in points.values() for q in line.values()]
    zero = error_scale(axes, measure, drawn, view.floor)
    has_bands = view.has_bands(len(points))
    for label, line in points.items():
        low, middle, high = np.maximum(np.transpose(list(line.values())), zero)
        style = view.style(label)
        view.tag(label, *axes.plot(list(line), middle, **style))
        if has_bands:
            bars = axes.vlines(list(line), low, high, style["color"], linewidth=3, alpha=0.35)
            view.tag(label, bars)
    sizes = sorted({size for line in points.values() for size in line})
    sizes = sizes[:: 1 + len(cases) // 9]  # as many as have room for a tick
    axes.set_xscale("log")
    axes.set_xticks(sizes, map(str, sizes))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set(xlabel=along, ylabel=statistic_label(measure, "median", has_bands))
    panel_title(axes, title, [runs for case in cases for runs in case.runs.values()])


def runtime_ecdf(axes: Axes, view: View, cases: list[Case], samples: SampledCurves) -> None:
    """Draws the share of COCO's targets that have been reached, over these cases of one size."""
    study = view.study
    dimension = cases[0].dimension
    all_runs = [runs for case in cases for runs in case.runs.values()]
    first = min(runs["population"].min() for runs in all_runs) if _resolution(study, cases) else 1
    when = np.geomspace(first, max(runs["evaluations"].max() for runs in all_runs), 300)
    for label in cases[0].runs:
        runs = pd.concat(case.runs[label] for case in cases).drop_duplicates("trial_id")
        times = [samples.hitting_times(each) for _, each in runs.groupby("function")]
        if (runs["recorded"] == "checkpoints").any():
            own = samples.own_grid(runs)
            if own is not None and all(map(len, times)):
                _draw_records(axes, view, label, own / dimension, ecdf(times, own))
        elif all(map(len, times)):
            style = _spaced_markers(view, label, len(when))
            shares = ecdf(times, when)
            view.tag(label, *axes.plot(when / dimension, shares, drawstyle="steps-post", **style))
    xlabel = f"evaluations / dimension{_resolution(study, cases)}"
    axes.set(xscale="log", xlabel=xlabel, ylim=(-0.02, 1.02))
    count = len({case.function for case in cases})
    axes.set_ylabel("share of targets reached")
    remark = "populations pooled" if len(cases) > count else ""
    panel_title(axes, f"D = {dimension}, {counted(count, 'problem')}", all_runs, remark=remark)
