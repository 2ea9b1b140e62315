"""One zip for a reviewer: the job, the code, the results, their tables, and how to repeat them."""

import io
import os
import posixpath
import stat
import time
import uuid
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath

from defarm.analysis.data.study import Study, open_study
from defarm.analysis.export.archive_code import OwnCode, PackedFile, own_code_of
from defarm.analysis.export.archive_job import packed_job
from defarm.analysis.export.archive_readme import commands_for, readme_of, requirements_of
from defarm.analysis.plots.figures import Plotter
from defarm.analysis.plots.kinds import PanelChooser
from defarm.analysis.render.formats import Table, written
from defarm.analysis.report.page import report_of
from defarm.analysis.statistics.ranks import mean_ranks, ranks_grid
from defarm.analysis.tables.command import make_table
from defarm.analysis.tables.paper import Comparison
from defarm.errors import DefarmError
from defarm.store.full_disk import reporting_full_disk
from defarm.store.inventory import Stored, count_among, stored_trials, trial_ids
from defarm.store.layout import check_way, write_output
from defarm.store.manifest import Manifest
from defarm.store.merging import merge_folders
from defarm.store.results import read_trials
from defarm.store.staging import sigterm_as_interrupt
from defarm.system.temporary import holding_shared_folders, shared_folder
from defarm.trial.cell import IMPORTED
from defarm.usercode.imports import is_reference
from defarm.words import counted

_COLUMNS = (
    "algorithm function dimension population seed budget evaluations best_value best_error "
    "violation evaluations_to_target stop_reason"
).split()


def _tables(study: Study) -> Iterator[tuple[str, str]]:
    """Yields the path and the text of each table's file."""
    tables = {"results": make_table(study, Comparison(), statistic="all")}
    rivals = study.for_comparison()
    if len(rivals.algorithms) > 1:
        baseline = rivals.algorithms[0]
        ranks = mean_ranks(rivals, baseline)
        tables["tests"] = make_table(study, Comparison(baseline=baseline))
        tables["ranks"] = Table(frame=ranks, grids=[ranks_grid(ranks)])
    for name, (frame, grids) in tables.items():
        for form, suffix in (("latex", "tex"), ("markdown", "md"), ("csv", "csv")):
            text = written(form, frame, *grids, warnings=study.caveats)
            yield f"tables/{name}.{suffix}", text + "\n"
    yield "final_results.csv", written("csv", study.trials[_COLUMNS]) + "\n"


def _job_place(code: OwnCode, home: Path) -> tuple[Path, str]:
    """Returns the folder that becomes `code/`, and the job's folder in the archive.

    The job lies deep enough for the files that are above it.
    """
    above = code.levels_above()
    if above > len(home.parents):
        raise DefarmError("a file of the job lies above the top of the disk")
    top = home.parents[above - 1] if above else home
    return top, posixpath.normpath(f"code/{home.relative_to(top).as_posix()}")


def _with_absolute_paths(files: dict[str, PackedFile], top: Path) -> Iterator[str]:
    """Names the files that would look for the others on the author's machine."""
    spellings = {str(top), top.as_posix()}
    if Path.home() in top.parents:
        spellings.add(f"~/{top.relative_to(Path.home()).as_posix()}")
    for name, file in files.items():
        if any(os.fsencode(each) in file.content for each in spellings if len(each) > 1):
            yield f"the folder that {name} names by its absolute path; here that is code/"


def _runs_without_a_job(manifest: Manifest, stored: list[Stored], has_job: bool) -> Iterator[str]:
    """Names the stored runs that `submit` would not make."""
    planned = dict(manifest.planned()) if has_job else {}
    imported: Counter[str] = Counter()
    others: Counter[str] = Counter()
    for group in stored:
        label = group.key.algorithm
        if group.is_imported:
            imported[label] += len(group.seeds)
        else:
            others[label] += len(group.seeds) - count_among(group.seeds, planned.get(group.key, []))
    for label, count in imported.items():
        yield f"the code behind {counted(count, 'imported run')} of {label}"
    others = +others  # a Counter's plus drops the labels that have none
    if others:
        yield (
            f"a job for {counted(others.total(), 'trial')} of {', '.join(others)}, as a folder "
            "keeps only its latest job, and none with Python objects; `verify` needs no job"
        )


def _timed_trials(folder: Path) -> set[str]:
    """Returns the ids of the trials that a clock has shaped."""
    marks = read_trials(folder, ["trial_id", "repeatable", "stop_reason"])
    is_timed = marks["repeatable"].eq(False) & (marks["stop_reason"] != IMPORTED)
    return set(marks.loc[is_timed, "trial_id"])


def _can_repeat(group: Stored, timed: set[str]) -> bool:
    has_its_code = all(is_reference(name) for _, name, _ in group.own_code())
    return has_its_code and not group.is_imported and not trial_ids([group]) <= timed


def _job_name(manifest: Manifest, code: OwnCode, text: str) -> str:
    """Returns the job file's own name, unless one of the model's files has that."""
    stem = PurePosixPath(manifest.job_name.replace("\\", "/")).stem or "job"
    while f"{stem}.toml" in code.files and code.files[f"{stem}.toml"].content != text.encode():
        stem += "-job"
    return f"{stem}.toml"


def _entry(name: str, is_program: bool) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name, time.localtime()[:6])
    entry.compress_type = zipfile.ZIP_DEFLATED
    permissions = 0o755 if is_program else 0o644
    entry.external_attr = (stat.S_IFREG | permissions) << 16  # where a zip keeps Unix's mode
    return entry


def _zipped(stage: Path, files: dict[str, PackedFile], folders: set[str]) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for name in sorted(folders):
            archive.mkdir(name, 0o755)
        for path in sorted(stage.rglob("*")):
            archive.write(path, path.relative_to(stage).as_posix())
        for name, file in sorted(files.items()):
            archive.writestr(_entry(name, file.is_program), file.content)
    return packed.getvalue()


@contextmanager
def _stage() -> Iterator[Path]:
    """Gives a temporary folder. If the process is killed, a later command removes it."""
    with sigterm_as_interrupt(), holding_shared_folders():
        stage = shared_folder(f"archive-{uuid.uuid4().hex[:8]}")
        with reporting_full_disk(stage.parent):
            yield stage


def write_archive(folder: Path, out: Path) -> None:
    check_way(folder, out, is_folder=False)
    if out.is_dir() or out.suffix.lower() != ".zip":
        raise DefarmError(f"--out names the archive, and must end in .zip; got {out}")
    study = open_study(folder)
    study.refuse_if_raced()
    manifest = study.manifest
    stored = stored_trials(folder)
    code = own_code_of(folder, manifest, stored)
    job = packed_job(folder, manifest, stored)
    job_name = None
    if job:
        job_name = _job_name(manifest, code, job.text)
        code.files[job_name] = PackedFile(job.text.encode())
    top, place = _job_place(code, manifest.job_folder(folder).resolve())
    files = {posixpath.normpath(f"{place}/{name}"): file for name, file in code.files.items()}
    folders = {posixpath.normpath(f"{place}/{name}") for name in (".", *code.folders)}
    if not all(name.partition("/")[0] == "code" for name in (*files, *folders)):
        raise DefarmError(f"{folder} names a file that would lie outside the archive's code")

    requirements = requirements_of(manifest, code.modules)
    lacking = [
        *sorted(code.lacking),
        *_with_absolute_paths(files, top),
        *(job.lacking if job else ()),
        *_runs_without_a_job(manifest, stored, has_job=job is not None),
        *requirements.lacking,
    ]
    timed = _timed_trials(folder)
    if timed:
        lacking.append(f"the timing that has shaped {counted(len(timed), 'trial')}")
    can_repeat = any(_can_repeat(group, timed) for group in stored)
    texts = dict(_tables(study))
    texts["requirements.txt"] = requirements.text
    texts["report.html"] = report_of(study)
    moved = replace(manifest, job_folders=[f"../{place}"], job_home="")
    if job and job_name:
        moved = replace(moved, job=job.document, job_name=job_name)

    with _stage() as stage:
        merge_folders([folder], stage / "all/results")  # without what was moved aside
        moved.write(stage / "all/results")
        plotter = Plotter(PanelChooser(study))
        list(plotter.write(None, stage / "all/plots", "pdf", each=False))
        commands = commands_for(manifest, code, place, job_name, can_repeat)
        notes = [study.note.strip(), *(f"Warning: {caveat}" for caveat in study.caveats)]
        texts["README.md"] = readme_of(manifest, commands, lacking, notes)
        files |= {name: PackedFile(text.encode("utf-8", "replace")) for name, text in texts.items()}
        packed = _zipped(stage / "all", files, folders)
    with sigterm_as_interrupt():
        write_output(folder, out, packed)
    study.warn(*(f"the archive lacks {each}." for each in lacking))
