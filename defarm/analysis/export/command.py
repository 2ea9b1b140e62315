"""`defarm export`: results in other tools' formats."""

import shutil
from pathlib import Path

import pandas as pd

from defarm.analysis.data.study import Folder, open_study
from defarm.analysis.export import cec_files, ioh_files
from defarm.analysis.render.file_names import file_name
from defarm.errors import DefarmError, choose
from defarm.job.selection import Only

_MARK, _WARNINGS = ".defarm-export", "WARNINGS.txt"


def _clear(out: Path) -> None:
    """Removes what an earlier export wrote, and refuses any other folder that is in use."""
    if (out / _MARK).is_file():
        for name in (out / _MARK).read_text().split():
            if Path(name).name not in ("", ".."):
                shutil.rmtree(out / Path(name).name, ignore_errors=True)
    elif out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise DefarmError(f"{out} is not empty; choose another --out")
    out.mkdir(parents=True, exist_ok=True)
    (out / _WARNINGS).unlink(missing_ok=True)


def _labels(trials: pd.DataFrame) -> pd.Series:
    """Returns each trial's label. Each population of a sweep is an algorithm of its own."""
    problems = trials.groupby(["algorithm", "function", "dimension"])
    is_swept = problems["population"].transform("nunique") > 1
    with_size = trials["algorithm"] + " P=" + trials["population"].astype(str)
    swept_labels = trials["algorithm"][is_swept]
    return trials["algorithm"].mask(trials["algorithm"].isin(swept_labels), with_size)


def export(
    folder: Folder,
    out: Folder | None = None,
    *,
    format: str = "ioh",
    protocol: str | None = None,
    only: Only = None,
) -> Path:
    """Writes a folder for each algorithm into `out`, and returns `out`.

    folder: a results folder.
    out: a new or empty folder, or an earlier export. By default, FOLDER/ioh or FOLDER/cec.
    format: "ioh" for IOHprofiler's files, or "cec" for a competition's result files.
    protocol: for "cec", whose files: "cec2014", "cec2017", "cec2022" or "cec2026". By default,
        the job's, or that of its functions.
    only: a part of the study, such as {"algorithm": "jso"}.
    """
    format = choose("format", format, ["ioh", "cec"])
    if protocol and format != "cec":
        raise DefarmError("--protocol goes with --format cec")
    study = open_study(folder, only)
    out = study.folder / format if out is None else Path(out)
    study.trials = study.trials.assign(label=_labels(study.trials))
    texts = cec_files.texts(study, protocol) if format == "cec" else {}
    _clear(out)
    (out / _MARK).write_text("\n".join(map(file_name, study.trials["label"].unique())))
    if format == "ioh":
        ioh_files.write(study, out)
    for path, text in texts.items():
        (out / path).parent.mkdir(exist_ok=True)
        (out / path).write_text(text, encoding="utf-8")
    if study.caveats:
        (out / _WARNINGS).write_text("\n".join(study.caveats) + "\n", encoding="utf-8")
    return out
