"""One zip for a reviewer: the job, the code, the results, their tables, and how to repeat them."""

import copy
import io
import os
import shlex
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path, PurePosixPath

from defarm.analysis.data.study import Study, open_study
from defarm.analysis.plots.figures import Plotter
from defarm.analysis.render.formats import render
from defarm.analysis.report.page import report_of
from defarm.analysis.statistics.ranks import mean_ranks, ranks_grid
from defarm.analysis.tables.command import make_table
from defarm.analysis.tables.paper import Comparison
from defarm.errors import DefarmError
from defarm.papers.protocols import FLOOR
from defarm.store.inventory import stored_trials
from defarm.store.layout import JOB_COPY, check_way, write_output
from defarm.store.manifest import Manifest
from defarm.store.merging import merge_folders
from defarm.store.staleness.reporting import Staleness
from defarm.usercode.imports import is_reference
from defarm.usercode.provenance.record import path_of

_COLUMNS = (
    "algorithm function dimension population seed budget evaluations best_value best_error "
    "violation evaluations_to_target stop_reason"
).split()
_PINNED = ("numpy", "numba", "llvmlite", "scipy", "pyarrow", "ray", "optproblems", "minionpy")


def _own_files(study: Study) -> tuple[dict[str, bytes], list[str]]:
    """Returns the code and data by their paths from the job's folder, and those that stay out.

    A file is taken only if it has its stored digest. So a folder cannot ask for just any file.
    """
    stored = stored_trials(study.folder)
    staleness = Staleness.of(study.folder, stored, study.manifest)
    if stale := staleness.stale():
        raise DefarmError(
            f"the results of {stale[0]['name']} are stale, so an archive could not repeat them: "
            f"{stale[0]['reasons'][0]}. Put the old version back, or submit with --replace"
        )
    home, files, absent = str(study.manifest.job_folder(study.folder)), {}, []
    for _, name, digest in {each for group in stored for each in group.own_code()}:
        record = staleness.comparison.record(name, digest)
        if record is None or not is_reference(name):
            absent.append(name)
            continue
        for file in (file for file, digest in record.files.items() if digest):
            is_near = not (os.path.isabs(file) or file.startswith(("~/", "installed:")))
            if is_near and staleness.comparison.is_unchanged(record, file):
                files[file] = Path(path_of(file, home)).read_bytes()
            elif file not in record.outputs:
                absent.append(file)
    return files, sorted(set(absent))


def _tables(study: Study) -> Iterator[tuple[str, str]]:
    def table(how: Comparison, statistic: str) -> tuple[object, ...]:
        options = ("error", statistic, None, None, "successes", FLOOR)
        frame, grids = make_table(copy.copy(study), how, *options)
        return frame, *grids

    tables = {"results": table(Comparison(), "all")}
    if len(study.algorithms) > 1:
        ranks = mean_ranks(study, study.algorithms[0])
        tables["tests"] = table(Comparison(study.algorithms[0]), "mean")
        tables["ranks"] = ranks, ranks_grid(ranks)
    for name, parts in tables.items():
        for form, suffix in (("latex", "tex"), ("markdown", "md"), ("csv", "csv")):
            yield f"tables/{name}.{suffix}", render(form, *parts, warnings=study.caveats) + "\n"  # type: ignore[arg-type]
    yield "final_results.csv", render("csv", study.trials[_COLUMNS]) + "\n"


def _instructions(manifest: Manifest, job: str | None, absent: list[str], study: Study) -> str:
    versions = manifest.versions
    lines = [
        "# How to repeat this study",
        "",
        f"It was made with defarm {versions.get('defarm', '')} on Python "
        f"{versions.get('python', '')}. Install that version of defarm, with the libraries in "
        "`requirements.txt` and any that the code here imports. Then, in this folder:",
        "",
        "```shell",
        "defarm verify results    # runs a sample of the trials again, and compares every bit",
        *([f"defarm submit {shlex.quote(job)} --out again    # runs the whole job"] if job else []),
        "```",
        "",
        "Those commands run the Python files in this archive.",
        "",
        "| Path | What it holds |",
        "|---|---|",
        "| `report.html` | All tables, tests and plots on one page |",
        "| `final_results.csv` | A row for each run |",
        "| `tables/`, `plots/` | The same, for a paper |",
        "| `results/` | The whole results folder, with each run's trace as Parquet |",
        "| `code/` | The job, and the code and data that it uses |",
    ]
    notes = [study.note.strip(), *(f"Warning: {caveat}" for caveat in study.caveats)]
    if absent:
        notes.append(f"Not in this archive, and needed to repeat its runs: {', '.join(absent)}.")
    return "\n".join([*lines, *(f"\n{note}" for note in notes if note)]) + "\n"


def _job_place(files: dict[str, bytes], home: Path) -> PurePosixPath:
    """Returns the job's folder in the archive: deep enough for the files that lie above it."""
    above = max((PurePosixPath(name).parts.count("..") for name in files), default=0)
    return (
        PurePosixPath("code", *home.resolve().parts[1:][-above:])
        if above
        else PurePosixPath("code")
    )


def write_archive(folder: Path, out: Path) -> None:
    check_way(folder, out, is_folder=False)
    if out.is_dir() or out.suffix.lower() != ".zip":
        raise DefarmError(f"--out names the archive, and must end in .zip; got {out}")
    study = open_study(folder)
    study.refuse_if_raced()
    files, absent = _own_files(study)
    place, job = _job_place(files, study.manifest.job_folder(folder)), None
    contents = {os.path.normpath(place / name).replace(os.sep, "/"): b for name, b in files.items()}
    if not all(name.startswith("code/") for name in contents):
        raise DefarmError("a file of the job lies above the top of the disk")
    if (folder / JOB_COPY).is_file():
        job = str(
            place / (PurePosixPath(study.manifest.job_name.replace("\\", "/")).stem + ".toml")
        )
        contents[job] = (folder / JOB_COPY).read_bytes()
    versions = study.manifest.versions
    texts = dict(_tables(study))
    texts["requirements.txt"] = "".join(f"{n}=={versions[n]}\n" for n in _PINNED if n in versions)
    texts["report.html"] = report_of(study)

    with tempfile.TemporaryDirectory() as temporary:
        stage = Path(temporary)
        merge_folders([folder], stage / "results")  # a clean copy, without what was moved aside
        moved = replace(study.manifest, job_folders=[f"../{place}"], job_home="")
        moved.write(stage / "results")
        list(Plotter(study).write(None, stage / "plots", "pdf", each=False))
        texts["README.md"] = _instructions(study.manifest, job, absent, study)
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
            archive.mkdir(str(place))
            for path in sorted(stage.rglob("*")):
                archive.write(path, path.relative_to(stage).as_posix())
            for name, content in (contents | {n: t.encode() for n, t in texts.items()}).items():
                archive.writestr(name, content)
    write_output(folder, out, packed.getvalue())
    if absent:
        study.warn(
            f"the archive lacks {', '.join(absent)}, which lie outside the job or are not files."
        )
