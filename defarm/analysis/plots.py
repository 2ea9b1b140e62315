"""Whole figures: which panels each kind of plot has, and where its files go."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from defarm.analysis import caveats, drawing, sweeps
from defarm.analysis.names import file_name
from defarm.analysis.ranks import mean_ranks
from defarm.analysis.study import FLOOR, Case, Folder, Study, open_study
from defarm.analysis.style import IMAGE_FORMATS, Plot, add_legend, look, panels, save
from defarm.analysis.traces import TARGETS, Samples, sample, sample_column, traced_columns
from defarm.errors import DefarmError, choose
from defarm.job.selection import Only

KINDS = ("convergence", "box", "dimension", "population", "ecdf", "cd", "trace", "sweep", "heatmap")
PANELS_ON_A_PAGE = 12
_MOST_PANELS = 120

_NEEDS = {
    "dimension": "a function with results at two dimensions",
    "population": "an algorithm with results at two population sizes",
    "ecdf": "a function with a known optimum that all the algorithms have run",
    "cd": "a problem and seed that all the algorithms have run",
    "trace": "finite numbers that an algorithm has logged, or that the job's `trace` asks for",
    "sweep": "an algorithm with a list of values for a parameter",
    "heatmap": "an algorithm with lists of values for two parameters",
}

Panel = tuple[str, Callable[[Axes], None]]


def _with_axes(draw: Callable[..., None], *arguments: Any) -> None:
    """Calls `draw` with the last argument, which is the axes, first."""
    draw(arguments[-1], *arguments[:-1])


def _grouped(cases: list[Case], title: Callable[[Case], str]) -> dict[str, list[Case]]:
    groups: dict[str, list[Case]] = {}
    for case in cases:
        groups.setdefault(title(case), []).append(case)
    return groups


def _by_dimension(study: Study) -> dict[str, list[Case]]:
    """A sweep like ["dim", "5 * dim"] gives a panel for its first size and one for its second."""
    problems = _grouped(study.cases, lambda case: f"{case.function} {case.dimension}")
    place = {case.title: k for cases in problems.values() for k, case in enumerate(cases, 1)}
    return _grouped(
        study.cases,
        lambda c: (
            c.function + ("" if c.population is None else f", population no. {place[c.title]}")
        ),
    )


class Plotter:
    def __init__(
        self,
        study: Study,
        statistic: str = "median",
        log_x: bool = False,
        column: str | None = None,
        against: str | Sequence[str] = (),
    ) -> None:
        self._column = column
        self._against = (
            [k.strip() for k in against.split(",")] if isinstance(against, str) else list(against)
        )
        if column and self._against:
            raise DefarmError("a column is drawn against evaluations; give column or against")
        self._study, self._log_x = study, log_x
        self._statistic = choose("statistic", statistic, ("median", "mean"))
        self._samples: Samples | None = None
        study.warn(*caveats.cut_short(study.trials))

    def _sampled(self) -> Samples:
        self._samples = self._samples or sample(self._study, self._log_x)
        return self._samples

    def _convergence(self, case: Case, axes: Axes) -> None:
        drawing.convergence(axes, self._study, case, self._sampled(), self._statistic, self._log_x)

    def _ecdf(self, cases: list[Case], axes: Axes) -> None:
        drawing.runtime_ecdf(axes, self._study, cases, self._sampled())

    def implied_kind(self) -> str | None:
        if self._column:
            return "trace"
        return {0: None, 1: "sweep"}.get(len(self._against), "heatmap")

    def _traces(self) -> Iterator[Panel]:
        study, columns = self._study, traced_columns(self._study)
        asked_as = {"mean_value": "mean", "diversity": "diversity"}.get(self._column or "")
        if asked_as and self._column not in columns:
            raise DefarmError(f'{self._column} is recorded only with trace = ["{asked_as}"]')
        if self._column and columns:
            named = {"mean": "mean_value"} if "mean" not in columns else {}
            every = [*columns, "best_value", "best_error"]
            columns = [choose("trace column", named.get(self._column, self._column), every)]
        for column in columns:
            samples = sample_column(study, column, self._log_x)
            for case in study.cases:
                if any(np.isfinite(samples.curves(runs)).any() for runs in case.runs.values()):
                    options = (case, samples, column, self._statistic, self._log_x)
                    yield (
                        f"{column}, {case.title}",
                        partial(_with_axes, drawing.traced, study, *options),
                    )

    def _sweeps(self, kind: str) -> Iterator[Panel]:
        found = sweeps.find_sweeps(self._study)
        keys = (
            sweeps.chosen_keys(found, self._against, 1 if kind == "sweep" else 2) if found else []
        )
        found = [sweep for sweep in found if keys and set(keys) <= set(sweep.keys)]
        for case in self._study.cases:
            if kind == "sweep":
                if any(label in case.runs for sweep in found for label in sweep.values):
                    yield case.title, partial(_with_axes, sweeps.line_plot, case, found, keys[0])
                continue
            for sweep in found:
                for name, labels in sweep.slices(keys).items():
                    if run := [label for label in labels if label in case.runs]:
                        options = (case, sweep, keys, name, run)
                        yield (
                            f"{name} on {case.title}",
                            partial(_with_axes, sweeps.heat_map, *options),
                        )

    def panels(self, kind: str) -> Iterator[Panel]:
        """None where the study has nothing for this kind of plot."""
        study = self._study
        if kind == "convergence":
            yield from ((case.title, partial(self._convergence, case)) for case in study.cases)
        elif kind == "box":
            yield from ((c.title, partial(drawing.boxes, study=study, case=c)) for c in study.cases)
        elif kind == "ecdf":
            study.warn(*caveats.rounded_optima(study.trials, TARGETS[-1]))
            known = [case for case in study.cases if case.measure == "error"]
            for title, cases in _grouped(known, lambda case: f"D = {case.dimension}").items():
                everyone = {label for case in cases for label in case.runs}
                if shared := [case for case in cases if set(case.runs) == everyone]:
                    yield title, partial(self._ecdf, shared)
        elif kind == "trace":
            yield from self._traces()
        elif kind in ("sweep", "heatmap"):
            yield from self._sweeps(kind)
        elif kind == "cd":
            study.warn(*caveats.idle_floor(study.trials, FLOOR))
            ranks = mean_ranks(study, study.algorithms[0])
            if ranks["cases"].iloc[0]:
                yield "ranks", partial(drawing.critical_difference, study=study, ranks=ranks)
        else:
            by_problem = _grouped(
                study.cases, lambda case: f"{case.function}, D = {case.dimension}"
            )
            for title, cases in (
                by_problem if kind == "population" else _by_dimension(study)
            ).items():
                if len(cases) > 1:
                    options = {"study": study, "title": title, "cases": cases, "along": kind}
                    yield title, partial(drawing.scaling, **options)  # type: ignore[arg-type]

    def required_panels(self, kind: str) -> list[Panel]:
        if not (found := list(self.panels(kind))):
            raise DefarmError(f"the {kind} plot needs {_NEEDS[kind]}")
        return found

    def figure(self, kind: str, chosen: list[Panel]) -> Figure:
        with look():
            if kind == "cd":
                size = (5.2, 1.1 + 0.32 * len(self._study.algorithms))
                figure: Figure = Plot(figsize=size, layout="constrained")
                all_axes = [figure.add_subplot()]
            else:
                figure, all_axes = panels(
                    self._study,
                    len(chosen),
                    legend=kind not in ("box", "trace", "sweep", "heatmap"),
                )
            for axes, (_, draw) in zip(all_axes, chosen, strict=True):
                draw(axes)
            if kind == "trace":  # not every algorithm has the column
                drawn = {line.get_label() for axes in all_axes for line in axes.lines}
                if labels := [label for label in self._study.algorithms if label in drawn]:
                    add_legend(figure, self._study, labels)
        return figure

    def write(self, kind: str | None, out: Path, form: str, each: bool) -> Iterator[Path]:
        """Writes one kind, or every kind that applies, into the folder `out`."""
        form, size = choose("format", form, IMAGE_FORMATS), 1 if each else PANELS_ON_A_PAGE
        for name in KINDS if kind is None else [choose("kind", kind, KINDS)]:
            found = list(self.panels(name)) if kind is None else self.required_panels(name)
            out.mkdir(parents=True, exist_ok=True)
            for first in range(0, len(found), size):
                page = f"-{first // size + 1}" if len(found) > size else ""
                suffix = f"-{file_name(found[first][0])}" if each else page
                path = out / f"{name}{suffix}.{form}"
                save(self.figure(name, found[first : first + size]), path, form)
                yield path

    def single_figure(self, kind: str) -> Figure:
        kind = choose("kind", kind, KINDS)
        if len(found := self.required_panels(kind)) > _MOST_PANELS:
            raise DefarmError(
                f"{len(found)} panels are too many for one figure; narrow it with only"
            )
        return self.figure(kind, found)


def plot(
    folder: Folder,
    kind: str | None = None,
    *,
    statistic: str = "median",
    log_x: bool = False,
    column: str | None = None,
    against: str | Sequence[str] = (),
    only: Only = None,
) -> Figure:
    """A matplotlib figure, with a panel for each problem.

    folder: a results folder.
    kind: "convergence" (the default), "box", "dimension", "population", "ecdf", "cd", "trace",
        "sweep" or "heatmap".
    statistic: for curves, "median" (with the quartiles as a band) or "mean".
    log_x: for curves, a log scale of evaluations.
    column: the trace column to draw, such as "diversity" or "mean_F". It implies "trace".
    against: the swept parameter, or two of them. It implies "sweep" or "heatmap".
    only: a part of the study, such as {"dimension": 10}.
    """
    plotter = Plotter(open_study(folder, only), statistic, log_x, column, against)
    return plotter.single_figure(kind or plotter.implied_kind() or "convergence")
