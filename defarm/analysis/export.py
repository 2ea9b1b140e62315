"""Results in IOHprofiler's format, for IOHanalyzer and iohinspector."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from defarm.analysis.caveats import cut_short
from defarm.analysis.names import file_name
from defarm.analysis.study import Folder, open_study
from defarm.analysis.traces import each_course
from defarm.errors import DefarmError, choose
from defarm.job.selection import Only
from defarm.store.results import read_trials

_MARK, _WARNINGS = ".defarm-export", "WARNINGS.txt"


def _clear(out: Path) -> None:
    """Removes what an earlier export wrote, and refuses any other folder that is in use."""
    if (out / _MARK).is_file():
        for name in (out / _MARK).read_text().split():
            shutil.rmtree(out / Path(name).name, ignore_errors=True)
    elif out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise DefarmError(f"{out} is not empty; choose another --out")
    out.mkdir(parents=True, exist_ok=True)


def _description(name: str, number: int, row: Any) -> dict[str, Any]:
    unknown = np.isnan(row.best_error)
    return {
        "version": "0.3.18",
        "suite": "defarm",
        "function_id": number,
        "function_name": row.function,
        "maximization": bool(unknown and json.loads(row.settings)["maximize"]),
        "algorithm": {"name": name, "info": row.params},
        "attributes": ["evaluations", "raw_y"],
        "scenarios": {},
    }


def _from_the_first_evaluation(row: Any, evaluations: Any, scores: Any) -> tuple[Any, Any]:
    """Readers of this format know a new run by its evaluation number 1."""
    if evaluations[0] == 1:
        return evaluations, scores
    first = row.first_value
    if not np.isnan(row.best_error):  # the bias may have rounded the value below the trace
        first = max(abs(first - json.loads(row.settings)["optimum"]), scores[0])
    return np.append(1, evaluations), np.append(first, scores)


def _append_run(path: Path, evaluations: Any, scores: Any, spent: int) -> int:
    """Writes the rows that improve, and the last. Returns the evaluations of the best."""
    if evaluations[-1] < spent:
        evaluations, scores = np.append(evaluations, spent), np.append(scores, scores[-1])
    improved = np.append(True, scores[1:] != scores[:-1])
    found = int(evaluations[improved][-1])
    improved[-1] = True
    rows = zip(evaluations[improved].tolist(), scores[improved].tolist(), strict=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        file.write("evaluations raw_y\n" + "".join(f"{n} {y!r}\n" for n, y in rows))
    return found


def export(
    folder: Folder, out: Folder | None = None, *, format: str = "ioh", only: Only = None
) -> Path:
    """Writes a folder per algorithm into `out`, by default FOLDER/ioh, and returns `out`."""
    choose("format", format, ["ioh"])
    study = open_study(folder, only)
    out = study.folder / "ioh" if out is None else Path(out)
    study.warn(*cut_short(study.trials))
    points = read_trials(study.folder, ["trial_id", "best_x"]).drop_duplicates("trial_id")
    trials = study.trials.merge(points, on="trial_id")
    sizes = trials.groupby(["algorithm", "function", "dimension"])["population"].transform(
        "nunique"
    )
    swept = trials["algorithm"].isin(trials.loc[sizes > 1, "algorithm"])
    labels = trials["algorithm"].mask(
        swept, trials["algorithm"] + " P=" + trials["population"].astype(str)
    )
    rows = {row.trial_id: row for row in trials.assign(label=labels).itertuples()}
    numbers = {name: k for k, name in enumerate(dict.fromkeys(c.function for c in study.cases), 1)}
    _clear(out)
    (out / _MARK).write_text("\n".join(map(file_name, labels.unique())))

    descriptions: dict[Path, dict[str, Any]] = {}
    for trial_id, *trace in each_course(study):
        row = rows[trial_id]
        evaluations, scores = _from_the_first_evaluation(row, *trace)
        number, home = numbers[row.function], out / file_name(row.label)
        stem = f"f{number}_{file_name(row.function)}"
        data = f"data_{stem}/IOHprofiler_f{number}_DIM{row.dimension}.dat"
        best = {
            "evals": _append_run(home / data, evaluations, scores, row.evaluations),
            "y": row.score,
        }
        run = {
            "instance": row.seed,
            "evals": row.evaluations,
            "best": best | {"x": row.best_x.tolist()},
        }
        path = home / f"IOHprofiler_{stem}.json"
        scenarios = descriptions.setdefault(path, _description(row.label, number, row))["scenarios"]
        empty = {"dimension": row.dimension, "path": data, "runs": []}
        scenarios.setdefault(row.dimension, empty)["runs"].append(run)
    for path, description in descriptions.items():
        path.write_text(
            json.dumps(description | {"scenarios": [*description["scenarios"].values()]})
        )
    (out / _WARNINGS).unlink(missing_ok=True)
    if study.caveats:
        (out / _WARNINGS).write_text("\n".join(study.caveats) + "\n", encoding="utf-8")
    return out
