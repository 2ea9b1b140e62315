"""The kinds of plot, and which panels a study has for each. figures.py lays the panels out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from defarm.analysis.data import caveats
from defarm.analysis.data.curves import (
    CellCurves,
    Grids,
    cells_of,
    imported_checkpoints,
    key_of,
    read_curves,
)
from defarm.analysis.data.early_stops import stopped_early
from defarm.analysis.data.study import FLOOR, Case, Study, check_floor
from defarm.analysis.data.traces import (
    MOST_POINTS,
    TARGETS,
    HittingTimes,
    find_column,
    hitting_times,
    traced_columns,
)
from defarm.analysis.plots import calls, panels, rank_diagram, scaling, sweeps
from defarm.analysis.plots.style import (
    View,
)
from defarm.analysis.statistics.ranks import mean_ranks
from defarm.analysis.statistics.two_samples import ALPHA
from defarm.errors import DefarmError, choose
from defarm.trial.cell import CellKey

KINDS = (
    "convergence",
    "box",
    "dimension",
    "population",
    "ecdf",
    "cd",
    "trace",
    "sweep",
    "heatmap",
    "calls",
)
_MOST_SAMPLES = 20_000_000  # of all runs' curves together
_SCALINGS = ("dimension", "population")
# These keep the job's labels, also where the others have one for each size of a population.
_BY_JOB_LABEL = ("population", "sweep", "heatmap", "calls")

_NEEDS = {
    "dimension": "a function with results at two dimensions",
    "population": "an algorithm with results at two population sizes",
    "ecdf": "a function with a known optimum that all the algorithms have run",
    "cd": "a problem and seed that all the algorithms have run, outside a tuning",
    "trace": "finite numbers that an algorithm has logged, or that the job's `trace` asks for",
    "sweep": "an algorithm with a list of values for a parameter",
    "heatmap": "an algorithm with lists of values for two parameters",
    "calls": "a model of your own whose calls were kept",
}


class Panel(NamedTuple):
    title: str
    draw: Callable[[Axes], None]


def _grouped(cases: list[Case], title: Callable[[Case], str]) -> dict[str, list[Case]]:
    groups: dict[str, list[Case]] = {}
    for case in cases:
        groups.setdefault(title(case), []).append(case)
    return groups


def _by_dimension(study: Study) -> dict[str, list[Case]]:
    """Groups the cases into panels that run across the dimensions.

    A sweep like ["dim", "5 * dim"] gives a panel for its first size and one for its second.
    """
    problems = _grouped(study.cases, lambda case: f"{case.function} {case.dimension}")
    place = {case.title: k for cases in problems.values() for k, case in enumerate(cases, 1)}

    def title(case: Case) -> str:
        if case.population is None:
            return case.function
        return f"{case.function}, population no. {place[case.title]}"

    return _grouped(study.cases, title)


def _curve_grids(study: Study, log_x: bool) -> Grids:
    """Returns the points of each curve, from the first generation to the longest run's end."""
    points = int(np.clip(_MOST_SAMPLES // len(study.trials), 20, MOST_POINTS))
    spread = np.geomspace if log_x else np.linspace
    by_problem = {}
    for problem, runs in study.trials.groupby(caveats.PROBLEM_KEY):
        starts = np.unique(runs["population"])[: points // 2]  # where each first generation ends
        if starts[-1] > 1:
            starts = starts[starts > 1]  # an imported run has 1 for its unknown population
        evenly = spread(starts[0], runs["evaluations"].max(), points - len(starts) + 1)
        by_problem[problem] = np.sort(np.rint([*evenly, *starts[1:]]))
    return {key: by_problem[key.problem] for key in cells_of(study)} | imported_checkpoints(study)


def _title_parts(title: str) -> set[str]:
    return {part.replace(" ", "") for part in title.split(",")}


def _picked(found: list[Panel], wanted: Sequence[str]) -> list[Panel]:
    """Returns the panels whose titles have all the parts of one of these, in their order."""
    picked: dict[str, Panel] = {}
    for text in wanted:
        matches = [each for each in found if _title_parts(text) <= _title_parts(each.title)]
        if not matches:
            titles = "; ".join(each.title for each in found)
            raise DefarmError(f"--panel: no panel has {text!r} in its title. There are: {titles}")
        picked |= {each.title: each for each in matches}
    return list(picked.values())


class PanelChooser:
    """Finds a study's panels. What several kinds need, such as the curves, is read only once."""

    def __init__(
        self,
        study: Study,
        statistic: str | None = None,
        log_x: bool = False,
        column: str | None = None,
        against: str | Sequence[str] = (),
        cost: scaling.Cost | None = None,
        panel: str | Sequence[str] = (),
        floor: float | None = None,
        bands: bool | None = None,
        alpha: float = ALPHA,
        baseline: str | None = None,
    ) -> None:
        check_floor(floor or 0)
        self._alpha = alpha
        self._ranking_floor = FLOOR if floor is None else floor
        self._column = column
        if isinstance(against, str):
            against = [key.strip() for key in against.split(",")]
        self._against = list(against)
        if column and self._against:
            raise DefarmError("a column is drawn against evaluations; give column or against")
        if cost and (column or self._against):
            raise DefarmError("--measure evaluations goes with neither --column nor --against")
        self._cost = cost
        self._wanted_panels = [panel] if isinstance(panel, str) else list(panel)
        self._by_job_label = study
        study = study.for_comparison(baseline)
        self._study = study
        usual = "mean" if cost else "median"  # papers and `table` give the mean evaluations
        statistic = choose("statistic", statistic or usual, ("median", "mean"))
        if cost and cost.average == "ert" and statistic == "median":
            raise DefarmError("the expected running time has no median; drop --statistic")
        self.view = View(
            study=study, statistic=statistic, log_x=log_x, floor=floor or 0.0, bands=bands
        )
        if not cost:  # to stop at the target changes no count, and the table has the other warnings
            study.warn(*caveats.cut_short(study.trials))
        if floor:
            study.warn(*caveats.floor_without_optimum(study.trials, floor))

    @cached_property
    def _grids(self) -> Grids:
        return _curve_grids(self._study, self.view.log_x)

    @cached_property
    def _curves(self) -> dict[CellKey, CellCurves]:
        return read_curves(self._study, self._grids)

    @cached_property
    def _violations(self) -> dict[CellKey, CellCurves]:
        return read_curves(self._study, self._grids, "least_violation")

    @cached_property
    def _hitting_times(self) -> HittingTimes:
        return hitting_times(self._study)

    def view_for(self, kind: str) -> View:
        return replace(self.view, study=self._by_job_label) if kind in _BY_JOB_LABEL else self.view

    def _panel(self, kind: str, title: str, draw: Callable[..., None], *arguments: object) -> Panel:
        """Returns a panel that will call `draw(axes, view, *arguments)`."""
        return Panel(title=title, draw=lambda axes: draw(axes, self.view_for(kind), *arguments))

    @cached_property
    def ranks(self) -> pd.DataFrame:
        self._study.warn(*caveats.floor_without_optimum(self._study.trials, self._ranking_floor))
        ranks = mean_ranks(self._study, self._study.algorithms[0], self._alpha, self._ranking_floor)
        trials = self._study.trials
        is_early = ranks["algorithm"].isin(trials.loc[stopped_early(trials), "algorithm"])
        ranks.loc[is_early, "algorithm"] += " (early stops)"
        return ranks

    def implied_kind(self) -> str | None:
        if self._column:
            return "trace"
        if self._against:
            return "sweep" if len(self._against) == 1 else "heatmap"
        return None

    def one_kind(self, kind: str | None) -> str:
        """Returns this kind, checked, or the usual one if none is named."""
        usual = "dimension" if self._cost else "convergence"
        kind = choose("kind", kind or usual, KINDS)
        if self._cost and kind not in _SCALINGS:
            raise DefarmError("--measure evaluations goes with --kind dimension or population")
        return kind

    def _convergence(self, case: Case) -> Panel:
        if panels.needs_violations([case], self.view.statistic):
            case = case.by_violation()
        curves = self._violations if case.measure == "violation" else self._curves
        return self._panel("convergence", case.title, panels.convergence, case, curves)

    def _traces(self) -> Iterator[Panel]:
        study = self._study
        columns = [find_column(study, self._column)] if self._column else traced_columns(study)
        for column in columns:
            curves = read_curves(study, self._grids, column)
            drawable = {key for key, cell in curves.items() if np.isfinite(cell.values).any()}
            for case in study.cases:
                if any(key_of(case, label) in drawable for label in case.runs):
                    title = f"{column}, {case.title}"
                    yield self._panel("trace", title, panels.traced, case, curves, column)

    def _sweeps(self, kind: str) -> Iterator[Panel]:
        study = self.view_for(kind).study
        found = sweeps.find_sweeps(study)
        if not found:
            return
        keys = sweeps.chosen_keys(found, self._against, 1 if kind == "sweep" else 2)
        if not keys:
            return
        found = [sweep for sweep in found if set(keys) <= set(sweep.keys)]
        for case in study.cases:
            if kind == "sweep":
                if any(label in case.runs for sweep in found for label in sweep.values):
                    yield self._panel(kind, case.title, sweeps.line_plot, case, found, keys[0])
                continue
            for sweep in found:
                for name, labels in sweep.slices(keys).items():
                    if shown := [label for label in labels if label in case.runs]:
                        title = f"{name} on {case.title}"
                        yield self._panel(
                            kind, title, sweeps.heat_map, case, sweep, keys, name, shown
                        )

    def _ecdfs(self) -> Iterator[Panel]:
        """Yields one for each dimension, over the problems that all algorithms have run."""
        study = self._study
        study.warn(*caveats.rounded_optima(study.trials, TARGETS[-1]))
        known = [case for case in study.cases if case.measure == "error"]
        for title, cases in _grouped(known, lambda case: f"D = {case.dimension}").items():
            everyone = {label for case in cases for label in case.runs}
            if shared := [case for case in cases if set(case.runs) == everyone]:
                yield self._panel("ecdf", title, panels.runtime_ecdf, shared, self._hitting_times)

    def _scalings(self, kind: str) -> Iterator[Panel]:
        study = self.view_for(kind).study
        # This comes first, as it takes the runs that do not tell their count out of the study.
        costs = scaling.costs_of(study, self._cost) if self._cost else None
        if kind == "population":
            groups = _grouped(study.cases, lambda case: f"{case.function}, D = {case.dimension}")
        else:
            groups = _by_dimension(study)
        for title, cases in groups.items():
            if costs is not None:
                cases = [case for case in cases if case.measure == "error"]  # others have no target
            if len(cases) < 2:
                continue
            if costs is None:
                yield self._panel(kind, title, scaling.results, title, cases, kind)
            else:
                yield self._panel(kind, title, scaling.evaluations, title, cases, kind, costs)

    def panels_of(self, kind: str) -> Iterator[Panel]:
        """Yields the panels of this kind of plot, if the study has anything for it."""
        study = self.view_for(kind).study
        if kind == "convergence":
            yield from map(self._convergence, study.cases)
        elif kind == "box":
            for case in study.cases:
                yield self._panel(kind, case.title, panels.boxes, case)
        elif kind == "ecdf":
            yield from self._ecdfs()
        elif kind == "trace":
            yield from self._traces()
        elif kind in ("sweep", "heatmap"):
            yield from self._sweeps(kind)
        elif kind == "calls":
            for case in study.cases:
                for scatter in calls.scatters(study, case):
                    title = f"{scatter.title}, {scatter.variable['name']}"
                    yield self._panel(kind, title, calls.draw, scatter)
        elif kind == "cd":
            if not study.is_raced and self.ranks["cases"].iloc[0]:
                yield Panel(title="ranks", draw=partial(rank_diagram.draw, ranks=self.ranks))
        else:
            yield from self._scalings(kind)

    def required_panels(self, kind: str) -> list[Panel]:
        found = list(self.panels_of(kind))
        if not found:
            also = ", and a known optimum" if self._cost else ""
            raise DefarmError(f"the {kind} plot needs {_NEEDS[kind]}{also}")
        return _picked(found, self._wanted_panels) if self._wanted_panels else found

    def panels_by_kind(self, kind: str | None) -> Iterator[tuple[str, list[Panel]]]:
        """Yields the panels of this kind. If no option narrows the choice, it yields every kind."""
        if kind is None and not self._cost and not self._wanted_panels:
            for each in KINDS:
                yield each, list(self.panels_of(each))
        else:
            kind = self.one_kind(kind)
            yield kind, self.required_panels(kind)
