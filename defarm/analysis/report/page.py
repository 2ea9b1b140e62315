"""One HTML file with everything about a study. It loads nothing from outside itself.

This module gathers the tables and plots, and the Jinja templates beside it arrange them:
`report.html` for a study and `races.html` for a tuning, each within `frame.html`.
"""

import copy
import json
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

import pandas as pd
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from defarm.analysis.data.imported import is_imported
from defarm.analysis.data.study import FLOOR, Folder, Study, open_study
from defarm.analysis.plots.figures import Plotter
from defarm.analysis.plots.kinds import PanelChooser
from defarm.analysis.plots.races import parameter_figure, race_figure
from defarm.analysis.plots.style import Style
from defarm.analysis.published.audit import audit_grids, audit_study
from defarm.analysis.render.grid import ABSENT, Grid
from defarm.analysis.render.html_tables import STYLE, as_html
from defarm.analysis.report.images import Images
from defarm.analysis.statistics.ranks import mean_ranks, ranks_grid
from defarm.analysis.statistics.significance import against_baseline, find_baseline, prepare_tests
from defarm.analysis.statistics.two_samples import ALPHA
from defarm.analysis.statistics.verdict_grid import comparison_grid, tally
from defarm.analysis.tables.best_grids import own_models_grids
from defarm.analysis.tables.plain import tabulate
from defarm.analysis.tables.plain_layout import results_grid, table_grid
from defarm.analysis.tables.races import elites_grid, iterations_grid, verdict
from defarm.analysis.tables.success import success_table
from defarm.errors import DefarmError
from defarm.job.selection import Only
from defarm.store.batches import read_records
from defarm.store.buckets import output_at, outputs_home
from defarm.store.layout import check_way, write_output
from defarm.store.races import Race
from defarm.store.status import read_status
from defarm.trial.cell import describe_parameters

MOST_PLOTS = 80  # of each kind
_PLOT_KINDS = (
    "cd",
    "ecdf",
    "dimension",
    "population",
    "sweep",
    "heatmap",
    "convergence",
    "box",
    "calls",
)


@dataclass(frozen=True)
class _Image:
    title: str
    address: str


@dataclass(frozen=True)
class _CaseSection:
    title: str
    dimension: int
    short: str  # the title without the dimension
    grid: Grid


@dataclass(frozen=True)
class _RaceSection:
    """Until its first iteration has ended, a race has only a verdict."""

    name: str
    verdict: str
    elites: Grid | None = None
    iterations: Grid | None = None
    picture: _Image | None = None
    parameters: list[_Image] = field(default_factory=list)


def _images(chooser: PanelChooser, kind: str) -> list[_Image]:
    """Draws the plots of one kind. Most go without a legend, as the page has a key beside them."""
    images = Images()
    plotter = Plotter(chooser)
    has_legend = kind in ("sweep", "calls")
    if kind == "population" and chooser.view.study.size_labels:  # the key names only the sizes
        has_legend = True
    found = []
    for panel in islice(chooser.panels_of(kind), MOST_PLOTS):
        figure = plotter.figure(kind, [panel], legend=has_legend)
        found.append(_Image(title=panel.title, address=images.address(figure)))
    return found


def _swatch(style: Style) -> str:
    figure = Figure((0.3, 0.12))
    figure.patch.set_visible(False)
    figure.add_artist(Line2D([0, 0.5, 1], [0.5] * 3, markevery=[1], markersize=5, **style))
    return Images().address(figure)


def _with_tallies(ranks: Grid, tests: pd.DataFrame) -> Grid:
    if tests.empty:
        return ranks
    tallies = tests.groupby("algorithm")["verdict"].apply(tally)
    rows = [[*row, tallies.get(row[0], ABSENT)] for row in ranks.rows]
    caption = f"{ranks.caption} +/=/- counts the verdicts under Tests."
    return replace(ranks, caption=caption, header=[*ranks.header, "+/=/-"], rows=rows)


def _shown(value: object) -> str:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _algorithms_grid(study: Study) -> Grid:
    rows = []
    records = read_records(study.folder)
    for label, runs in study.trials.groupby("algorithm", sort=False):
        params = json.loads(runs["params"].iloc[0])
        settings = [json.loads(text) for text in runs["settings"].unique()]
        repairs = sorted({each["repair"] for each in settings})
        sizes = ", ".join(map(str, sorted(runs["population"].unique())))
        # An own algorithm's defaults are in the record of its code, whose hash follows the plus.
        hashes = (text.partition("+")[2] for text in runs["source_hash"].dropna().unique())
        defaults = [records[digest].defaults for digest in hashes if digest in records] or [{}]
        use = params.pop("use")
        methods = {each.get("method") for each in settings} - {None}  # those that `auto` chose
        if methods:
            use += f": {', '.join(sorted(methods))}"
        if is_imported(runs):
            sizes = ABSENT
            repairs = [ABSENT]
            params = {"source": params.get("source")}
        written = dict.fromkeys(describe_parameters(params | each) for each in defaults)
        rows.append([label, use, " / ".join(written), sizes, ", ".join(repairs)])
    rows.sort(key=lambda row: study.algorithms.index(row[0]))
    header = ["label", "algorithm", "parameters", "populations", "bound rules"]
    return Grid(caption="", header=header, rows=rows, labels=len(header))


def _problems_grid(study: Study) -> Grid:
    keys = ["budget", "target", "stop_at_target", "bounds", "init_bounds", "repair"]
    rows = []
    for case in study.cases:
        settings = [json.loads(runs["settings"].iloc[0]) for runs in case.runs.values()]
        row = [case.title]
        for key in keys:
            distinct = dict.fromkeys(_shown(each[key]) for each in settings)
            row.append(" / ".join(distinct))
        rows.append(row)
    header = ["problem", *(key.replace("_", " ") for key in keys)]
    return Grid(caption="", header=header, rows=rows, labels=len(header))


def _tables(study: Study, floor: float) -> dict[str, Grid]:
    errors = tabulate(study, floor=floor)
    tables = {"Final results": results_grid(study, errors, floor=floor)}
    if study.trials["evaluations_to_target"].notna().any():
        times = tabulate(copy.copy(study), "evaluations", average="ert")
        solved = times.groupby(["function", "dimension"])["successes"].transform("sum") > 0
        tables["Evaluations to the target"] = results_grid(study, times[solved])
    if any(case.is_constrained for case in study.cases):
        _, (grid,) = success_table(copy.copy(study))
        tables["Feasible and successful runs"] = grid
    return tables


def _case_sections(study: Study, floor: float) -> list[_CaseSection]:
    """Returns the titles of each case, and its rows of the table of all statistics."""
    details = table_grid(tabulate(study, floor=floor), study.algorithms, "all")
    names = details.labels - 1  # the columns that name the case
    depth = details.depth
    sections = []
    for k, case in enumerate(study.cases[:MOST_PLOTS]):
        rows = [row[names:] for row in details.rows[depth * k : depth * (k + 1)]]
        section = _CaseSection(
            title=case.title,
            dimension=case.dimension,
            short=case.title.replace(f", D = {case.dimension}", ""),
            grid=Grid(caption="", header=details.header[names:], rows=rows, labels=1, depth=depth),
        )
        sections.append(section)
    return sections


def _audit(study: Study) -> list[Grid]:
    try:
        return audit_grids(audit_study(study))
    except DefarmError:  # the job names no table, or none of its cells is chosen
        return []


def _race_section(name: str, race: Race) -> _RaceSection:
    if not race.iterations:
        return _RaceSection(name=name, verdict=verdict(name, race))
    return _RaceSection(
        name=name,
        verdict=verdict(name, race),
        elites=elites_grid(name, race),
        iterations=iterations_grid(name, race),
        picture=_Image(title=name, address=Images().address(race_figure(race))),
        parameters=[
            _Image(title=key, address=Images().address(parameter_figure(race, key)))
            for key in race.parameters[:MOST_PLOTS]
        ],
    )


def _page(template: str, study: Study, **parts: object) -> str:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    return environment.get_template(template).render(
        name=study.folder.resolve().name,
        study=study,
        as_html=as_html,
        table_style=STYLE,
        script=Path(__file__).with_name("report.js").read_text(encoding="utf-8"),
        chosen={key: sorted(values) for key, values in study.chosen.items()},
        status=read_status(study.folder),
        problems=_problems_grid(study),
        **parts,
    )


def report_of(
    study: Study,
    baseline: str | None = None,
    test: str = "wilcoxon",
    correction: str = "holm",
    alpha: float = ALPHA,
    floor: float = FLOOR,
    only: Only = None,
) -> str:
    if study.is_raced:
        races = [_race_section(name, race) for name, race in study.manifest.races.items()]
        return _page("races.html", study, races=races, swatches=[])
    by_job_label = study
    plot_floor = None if floor == FLOOR else floor  # plots have none unless one is asked for
    chooser = PanelChooser(study, floor=plot_floor, alpha=alpha, baseline=baseline)
    study = chooser.view.study  # the tables have the same columns as the plots
    baseline = find_baseline(study, baseline)
    if floor != FLOOR:
        prepare_tests(study, at=None, floor=floor)  # for its checks and warnings
    tests = against_baseline(study, baseline, test, alpha, floor, correction)
    return _page(
        "report.html",
        study,
        swatches=[_swatch(chooser.view.style(label)) for label in study.algorithms],
        ranks=_with_tallies(ranks_grid(mean_ranks(study, baseline, alpha, floor)), tests),
        tables=_tables(study, floor),
        comparison=comparison_grid(tests, alpha),
        cases=_case_sections(study, floor),
        plots={kind: _images(chooser, kind) for kind in _PLOT_KINDS},
        audit=_audit(by_job_label),
        best=own_models_grids(study.folder, study.trials, only)[:MOST_PLOTS],
        algorithms=_algorithms_grid(study),
    )


def report(
    folder: Folder,
    out: Folder | None = None,
    *,
    baseline: str | None = None,
    only: Only = None,
    digits: int | None = None,
    test: str = "wilcoxon",
    correction: str = "holm",
    alpha: float = ALPHA,
    floor: float = FLOOR,
) -> Path:
    """Writes one HTML file with a study's tables, tests and plots, and returns its path.

    folder: a results folder.
    out: the file. By default, FOLDER/report.html.
    baseline: the label that the others are tested against; the job's first by default.
    only: a part of the study, such as {"dimension": 10}.
    digits: rounds each run's result to this many significant digits, so that results that differ
        only by rounding noise count as equal.
    test, correction, alpha, floor: as for `compare`.
    """
    study = open_study(folder, only, digits)
    with output_at(outputs_home(study.folder) / "report.html" if out is None else out) as path:
        check_way(study.folder, path, is_folder=False)
        if path.is_dir() or (path.exists() and path.suffix.lower() not in (".html", ".htm")):
            raise DefarmError(f"{path} is in the way; --out names the report's HTML file")
        html = report_of(study, baseline, test, correction, alpha, floor, only)
        write_output(study.folder, path, html.encode("utf-8", "replace"))
    return path
