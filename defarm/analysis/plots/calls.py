"""The value of a model's calls against each of its variables."""

import json
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from defarm.analysis.data import Floats
from defarm.analysis.data.study import Case, Study
from defarm.analysis.plots.style import GOLDEN, Style, View, log_scale, wrapped_text
from defarm.job.validation import Document
from defarm.store.calls import calls_of
from defarm.words import counted

_MOST_CALLS = 20_000
_MOST_VARIABLES = 12


class Scatter(NamedTuple):
    """One panel. Each array has an entry for each call."""

    title: str
    variable: Document  # as settings have it
    x: Floats
    values: Floats
    is_feasible: NDArray[np.bool_]
    sign: float  # -1 where larger is better
    runs: int


def scatters(study: Study, case: Case) -> Iterator[Scatter]:
    """Yields one for each variable, from as many of the best runs as a plot can take."""
    every_run = (run for runs in case.runs.values() for run in runs.itertuples())
    own = [run for run in every_run if isinstance(run.source_hash, str)]  # of the user's code
    own.sort(key=lambda run: (case.sign * run.score, np.nan_to_num(run.violation)))
    used = np.cumsum([run.evaluations for run in own])
    chosen = own[: max(int(np.sum(used <= _MOST_CALLS)), 1)]
    if not chosen:
        return
    calls = calls_of(study.folder, {run.trial_id for run in chosen})
    calls = calls[np.isfinite(calls["value"]) & (calls["x"].map(len) == case.dimension)]
    if calls.empty:
        return
    step = 1 + len(calls) // (_MOST_CALLS + 1)  # the best run alone may have too many
    calls = calls.iloc[::step]
    settings = json.loads(chosen[0].settings)
    points = np.stack(calls["x"])
    variables = settings.get("variables") or [{"name": f"x[{j}]"} for j in range(case.dimension)]
    values = calls["value"].to_numpy()
    is_feasible = ~(calls["violation"] > 0).to_numpy()  # without constraints, it is NaN
    sign = -1.0 if settings["maximize"] else 1.0
    runs = calls["trial_id"].nunique()
    for variable, x in zip(variables[:_MOST_VARIABLES], points.T, strict=False):
        yield Scatter(
            title=case.title,
            variable=variable,
            x=x,
            values=values,
            is_feasible=is_feasible,
            sign=sign,
            runs=runs,
        )


def draw(axes: Axes, view: View, scatter: Scatter) -> None:
    x = scatter.x
    values = scatter.values
    is_feasible = scatter.is_feasible
    choices = scatter.variable.get("choices", [])
    if any(type(each) not in (int, float) for each in choices):
        axes.set_xticks(range(len(choices)), [wrapped_text(str(each), 12) for each in choices])
        x = x + 0.4 * (GOLDEN * np.arange(len(x)) % 1 - 0.5)  # spread evenly, to be seen
    dots: Style = {"linestyle": "none", "markersize": 2.2, "rasterized": len(x) > 1000}
    if not is_feasible.all():
        off = ~is_feasible
        axes.plot(x[off], values[off], marker="x", color="#aaaaaa", label="infeasible", **dots)
    if is_feasible.any():
        x = x[is_feasible]
        found = values[is_feasible]
        axes.plot(x, found, marker="o", color="#0072B2", alpha=0.5, label="calls", **dots)
        best = np.argmin(scatter.sign * found)
        axes.plot(x[best], found[best], "*", color="#D55E00", markersize=9, label="best")
    if scatter.variable.get("log") and scatter.x.min() > 0:
        log_scale(axes, "x", scatter.x)
    if 0 < 30 * values.min() < values.max():
        axes.set_yscale("log")
    axes.set(xlabel=wrapped_text(scatter.variable["name"]), ylabel="value")
    axes.set_title(wrapped_text(f"{scatter.title}: {counted(scatter.runs, 'run')}"))
