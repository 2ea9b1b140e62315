"""One panel of each kind of plot."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, NullLocator

from defarm.analysis.study import Case, Study
from defarm.analysis.style import line_style, literal, runs_note, vertical_scale
from defarm.analysis.traces import Samples, ecdf

_SHOWN = {"median": "median, quartiles", "mean": "mean"}


def quartiles(values: Any) -> Any:
    with np.errstate(invalid="ignore"):  # a run may not have met a finite value yet
        between = np.percentile(values, [25, 50, 75], axis=0)
        exact = np.percentile(values, [25, 50, 75], axis=0, method="higher")
    return np.where(np.isnan(between), np.where(np.isinf(exact), np.nan, exact), between)


def panel_title(axes: Axes, title: str, runs: list[pd.DataFrame]) -> None:
    is_cut = any((each["stop_reason"] == "target").any() for each in runs)
    note = runs_note([len(each) for each in runs]) + ", cut short at the target" * is_cut
    if infeasible := sum(int((each["violation"] > 0).sum()) for each in runs):
        note += f"; in all, {infeasible} infeasible"
    axes.set_title(literal(f"{title} ({note})"))


def _resolution(study: Study, cases: list[Case]) -> str:
    is_coarse = any((case.function, case.dimension) in study.by_generation for case in cases)
    return ", by generation" if is_coarse else ""


def _spaced_markers(study: Study, label: str, points: int) -> dict[str, Any]:
    every = max(points // 7, 1)
    offset = study.algorithms.index(label) * every // len(study.algorithms)
    return line_style(study, label) | {"markevery": slice(offset, None, every)}


def _draw_bands(
    axes: Axes, study: Study, grid: Any, bands: dict[str, Any], statistic: str, log_x: bool
) -> None:
    for label, band in bands.items():
        low, middle, high = band
        style = _spaced_markers(study, label, len(grid))
        axes.plot(grid, middle, drawstyle="steps-post", label=label, **style)
        if statistic == "median":
            axes.fill_between(grid, low, high, step="post", color=style["color"], alpha=0.18, lw=0)
    if log_x:
        axes.set_xscale("log")
    else:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.locator_params(axis="x", nbins=6)


def convergence(
    axes: Axes, study: Study, case: Case, samples: Samples, statistic: str, log_x: bool
) -> None:
    grid, bands = samples.grids[case.function, case.dimension], {}
    for label, runs in case.runs.items():
        if not len(curves := samples.curves(runs)):
            continue
        bands[label] = quartiles(curves) if statistic == "median" else [curves.mean(axis=0)] * 3
    zero = vertical_scale(axes, case.measure, list(bands.values()))
    _draw_bands(
        axes, study, grid, {k: np.maximum(v, zero) for k, v in bands.items()}, statistic, log_x
    )
    shown = _SHOWN[statistic]
    axes.set(xlabel=f"evaluations{_resolution(study, [case])}", ylabel=f"{case.measure}: {shown}")
    panel_title(axes, case.title, list(case.runs.values()))


def traced(
    axes: Axes, study: Study, case: Case, samples: Samples, column: str, statistic: str, log_x: bool
) -> None:
    """A trace column against evaluations. A run counts for as long as it has gone on."""
    grid, bands = samples.grids[case.function, case.dimension], {}
    for label, runs in case.runs.items():
        if np.isfinite(curves := samples.curves(runs)).any():
            with warnings.catch_warnings(action="ignore"):  # about counts at which no run has it
                mean = [np.nanmean(curves, axis=0)] * 3
                bands[label] = (
                    mean if statistic == "mean" else np.nanpercentile(curves, [25, 50, 75], axis=0)
                )
    shown = np.array(list(bands.values()))
    shown = shown[np.isfinite(shown)]
    is_wide = (
        len(shown) and shown.min() >= 0 and shown.max() > 1e3 * shown[shown > 0].min(initial=np.inf)
    )
    zero = vertical_scale(axes, "error" if is_wide else "value", shown)
    _draw_bands(
        axes, study, grid, {k: np.maximum(v, zero) for k, v in bands.items()}, statistic, log_x
    )
    axes.set(xlabel="evaluations", ylabel=f"{literal(column)}: {_SHOWN[statistic]}")
    panel_title(axes, case.title, [case.runs[label] for label in bands])


def boxes(axes: Axes, study: Study, case: Case) -> None:
    scores = [runs["score"][np.isfinite(runs["score"])].to_numpy() for runs in case.runs.values()]
    zero = vertical_scale(axes, case.measure, np.concatenate(scores))
    drawn = axes.boxplot(
        [np.maximum(each, zero) for each in scores], whis=(0, 100), widths=0.55, patch_artist=True
    )
    for label, box, median in zip(case.runs, drawn["boxes"], drawn["medians"], strict=True):
        colour = line_style(study, label)["color"]
        box.set(facecolor=(colour, 0.25), edgecolor=colour)
        median.set(color=colour, linewidth=2)
    crowded = max(map(len, case.runs)) * len(case.runs) > 34
    tilt: dict[str, Any] = (
        {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    )
    axes.set_xticks(range(1, len(scores) + 1), [literal(label, 24) for label in case.runs], **tilt)
    axes.grid(visible=False, axis="x")
    axes.set_ylabel(f"final {case.measure}")
    panel_title(axes, case.title, list(case.runs.values()))


def scaling(axes: Axes, study: Study, title: str, cases: list[Case], along: str) -> None:
    """The final result against the dimension or the population."""
    measure = "error" if all(case.measure == "error" for case in cases) else "value"
    column = "best_value" if {case.measure for case in cases} == {"error", "value"} else "score"
    points: dict[str, dict[int, Any]] = {}
    for case in cases:
        for label, runs in case.runs.items():
            points.setdefault(label, {})[runs[along].iloc[0]] = quartiles(runs[column])
    zero = vertical_scale(axes, measure, [q for line in points.values() for q in line.values()])
    for label, line in points.items():
        low, middle, high = np.maximum(np.transpose(list(line.values())), zero)
        style = line_style(study, label)
        axes.plot(list(line), middle, **style)
        axes.vlines(list(line), low, high, color=style["color"], linewidth=3, alpha=0.35)
    sizes = sorted({size for line in points.values() for size in line})[:: 1 + len(cases) // 9]
    axes.set_xscale("log")
    axes.set_xticks(sizes, map(str, sizes))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set(xlabel=along, ylabel=f"{measure}: median, quartiles")
    panel_title(axes, title, [runs for case in cases for runs in case.runs.values()])


def runtime_ecdf(axes: Axes, study: Study, cases: list[Case], samples: Samples) -> None:
    dimension = cases[0].dimension
    all_runs = [runs for case in cases for runs in case.runs.values()]
    first = min(runs["population"].min() for runs in all_runs) if _resolution(study, cases) else 1
    when = np.geomspace(first, max(runs["evaluations"].max() for runs in all_runs), 300)
    for label in cases[0].runs:
        runs = pd.concat(case.runs[label] for case in cases).drop_duplicates("trial_id")
        times = [samples.hitting_times(each) for _, each in runs.groupby("function")]
        if all(map(len, times)):
            style = _spaced_markers(study, label, len(when))
            axes.plot(when / dimension, ecdf(times, when), drawstyle="steps-post", **style)
    xlabel = f"evaluations / dimension{_resolution(study, cases)}"
    axes.set(xscale="log", xlabel=xlabel, ylim=(-0.02, 1.02))
    count = len({case.function for case in cases})
    axes.set_ylabel("share of targets reached")
    panel_title(axes, f"D = {dimension}, {count} problem{'s' * (count > 1)}", all_runs)


def critical_difference(axes: Axes, study: Study, ranks: pd.DataFrame) -> None:
    """Mean ranks, best at the top. Bars overlap where Nemenyi's test finds no difference."""
    means, k = ranks["mean_rank"].to_numpy(), len(ranks)
    difference, cases = ranks["critical_difference"].iloc[0], ranks["cases"].iloc[0]
    for row, (label, mean) in enumerate(zip(ranks["algorithm"], means, strict=True)):
        axes.plot(mean, row, markersize=6, zorder=3, **line_style(study, label))
        axes.annotate(f"{mean:.2f}", (mean, row), (0, 5), textcoords="offset points", ha="center")
        if not np.isnan(difference):
            reach = [mean - difference / 2, mean + difference / 2]
            axes.plot(reach, [row, row], color=line_style(study, label)["color"], linewidth=1.5)
    axes.set_yticks(range(k), [literal(label, 30) for label in ranks["algorithm"]])
    axes.set_xticks(range(1, k + 1, 1 + k // 16))
    half = 0.1 + np.nan_to_num(difference) / 2
    axes.set(xlim=(min(0.9, means[0] - half), max(k + 0.1, means[-1] + half)), ylim=(k - 0.5, -0.8))
    axes.set_xlabel(f"mean rank over {cases} problem{('s' if cases != 1 else '')} (1 is best)")
    if not np.isnan(difference):
        axes.set_title(f"Critical difference {difference:.2f}: bars that do not overlap differ")
