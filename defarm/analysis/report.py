"""One HTML file with everything about a study. It loads nothing from outside itself."""

import base64
import copy
import io
import json
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined

from defarm.analysis.audit import audit_grids, audit_study
from defarm.analysis.best import own_models_grids
from defarm.analysis.grid import Best, Grid
from defarm.analysis.plots import Panel, Plotter
from defarm.analysis.ranks import mean_ranks, ranks_grid
from defarm.analysis.significance import against_baseline, comparison_grid, find_baseline
from defarm.analysis.study import Folder, Study, open_study
from defarm.analysis.style import save
from defarm.analysis.tables import table_grid, tabulate
from defarm.errors import DefarmError
from defarm.job.selection import Only
from defarm.store.batches import read_records
from defarm.store.status import status
from defarm.trial.cell import describe_parameters

MOST_PLOTS = 80  # of each kind


def _images(plotter: Plotter, kind: str) -> list[dict[str, str]]:
    def image(panel: Panel) -> dict[str, str]:
        svg = io.BytesIO()
        save(plotter.figure(kind, [panel]), svg, "svg")
        return {"title": panel[0], "svg": base64.b64encode(svg.getvalue()).decode()}

    return [image(panel) for panel in list(plotter.panels(kind))[:MOST_PLOTS]]


def _shown(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _algorithms_grid(study: Study) -> Grid:
    rows, records = [], read_records(study.folder)
    for label, runs in study.trials.groupby("algorithm", sort=False):
        params = json.loads(runs["params"].iloc[0])
        repairs = sorted({json.loads(each)["repair"] for each in runs["settings"].unique()})
        sizes = ", ".join(map(str, sorted(runs["population"].unique())))
        hashes = (text.partition("+")[2] for text in runs["source_hash"].dropna().unique())
        versions = [records[digest].defaults for digest in hashes if digest in records] or [{}]
        use, written = params.pop("use"), (describe_parameters(params | each) for each in versions)
        rows.append([label, use, " / ".join(dict.fromkeys(written)), sizes, ", ".join(repairs)])
    rows.sort(key=lambda row: study.algorithms.index(row[0]))
    return Grid("", ["label", "algorithm", "parameters", "populations", "bound rules"], rows, 5)


def _problems_grid(study: Study) -> Grid:
    keys = ["budget", "target", "stop_at_target", "bounds", "init_bounds", "repair"]
    rows = []
    for case in study.cases:
        each = [json.loads(runs["settings"].iloc[0]) for runs in case.runs.values()]
        rows.append(
            [case.title, *(" / ".join(dict.fromkeys(_shown(s[k]) for s in each)) for k in keys)]
        )
    return Grid("", ["problem", *(key.replace("_", " ") for key in keys)], rows, 7)


def _tables(study: Study) -> dict[str, Grid]:
    errors = tabulate(study)
    tables = {"Final results": table_grid(errors, study.algorithms)}
    if errors["successes"].fillna(0).any():
        times = tabulate(copy.copy(study), "evaluations", average="ert")
        solved = times.groupby(["function", "dimension"])["successes"].transform("sum") > 0
        tables["Evaluations to the target"] = table_grid(times[solved], study.algorithms)
    return tables


def _audit(study: Study) -> list[Grid]:
    try:
        return audit_grids(audit_study(study))
    except DefarmError:  # the job names no table, or none of its cells is chosen
        return []


def report(
    folder: Folder, out: Folder | None = None, *, baseline: str | None = None, only: Only = None
) -> Path:
    """Writes the report, by default to FOLDER/report.html, and returns its path."""
    study = open_study(folder, only)
    baseline, plotter = find_baseline(study, baseline), Plotter(study)
    path = study.folder / "report.html" if out is None else Path(out)
    if path.is_dir() or (path.exists() and path.suffix.lower() not in (".html", ".htm")):
        raise DefarmError(f"{path} is in the way; --out names the report's HTML file")
    path.parent.mkdir(parents=True, exist_ok=True)

    details = table_grid(tabulate(study), study.algorithms, "all")
    names = details.labels - 1
    cases = [
        {
            "title": case.title,
            "dimension": case.dimension,
            "short": case.title.replace(f", D = {case.dimension}", ""),
            "grid": Grid(
                "", details.header[names:], [r[names:] for r in details.rows[4 * k : 4 * k + 4]], 1
            ),
        }
        for k, case in enumerate(study.cases[:MOST_PLOTS])
    ]
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.tests["best"] = lambda cell: isinstance(cell, Best)
    template = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    html = environment.from_string(template).render(
        name=study.folder.resolve().name,
        study=study,
        chosen={key: sorted(values) for key, values in study.chosen.items()},
        status=status(study.folder),
        ranks=ranks_grid(mean_ranks(study, baseline)),
        tables=_tables(study),
        comparison=comparison_grid(against_baseline(study, baseline)),
        cases=cases,
        plots={
            k: _images(plotter, k)
            for k in (
                "cd",
                "ecdf",
                "dimension",
                "population",
                "sweep",
                "heatmap",
                "convergence",
                "box",
            )
        },
        audit=_audit(study),
        best=own_models_grids(study.folder, study.trials, only)[:MOST_PLOTS],
        algorithms=_algorithms_grid(study),
        problems=_problems_grid(study),
    )
    path.write_text(html, encoding="utf-8")
    return path
