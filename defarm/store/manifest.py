"""study.json: the format version, the job as last submitted, and the library versions."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, TypeAdapter

from defarm.caches import user_cache
from defarm.errors import DefarmError
from defarm.job.limits import MAX_TRIALS
from defarm.job.reading import JobSource
from defarm.papers import check_tables
from defarm.papers.protocols import PROTOCOLS
from defarm.store.files import write_whole
from defarm.store.schema import FORMAT_VERSION
from defarm.store.staleness.submitted import Submitted
from defarm.usercode.provenance.digests import digest_of
from defarm.usercode.provenance.record import Record

MANIFEST, JOB_COPY = "study.json", "job.toml"

_Whole = Annotated[int, Field(ge=0, lt=2**63)]
_Seeds = Annotated[int, Field(ge=0, le=MAX_TRIALS)] | list[_Whole]  # a count or a list
_Path = Annotated[str, Field(pattern=r"^[^\x00]*$", max_length=4096)]


@dataclass
class Manifest:
    job_name: _Path
    job: dict[str, Any] | None  # None if it holds Python callables
    job_folders: list[_Path]  # relative to the results folder. Format version 1 adds it absolute
    seeds: _Seeds | None
    cells: list[tuple[str, str, _Whole, _Whole, _Seeds]]  # with algorithm, function, dimension, ...
    reproduces: dict[str, Any] | None
    versions: dict[str, str]
    held_back: list[tuple[str, str]] = field(default_factory=list)  # ("function", "model.py:loss")
    own_code: dict[str, dict[str, Any]] = field(default_factory=dict)
    job_home: Annotated[str, Field(pattern=r"^[0-9a-f]*$", max_length=64)] = (
        ""  # see set_job_folder
    )
    replacing: list[str] = field(default_factory=list)  # selections that are being run anew
    protocol: str | None = None
    replaced_by: list[str] = field(default_factory=list)  # the latest commands under Slurm
    cpus: dict[str, float] = field(default_factory=dict)  # by function, where more than one

    @staticmethod
    def cells_of(planned: Mapping[tuple[Any, ...], Sequence[int]]) -> list[Any]:
        return [
            (*key, len(seeds) if isinstance(seeds, range) else list(seeds))
            for key, seeds in planned.items()
            if seeds
        ]

    def submitted(self) -> Submitted:
        return Submitted(**self.own_code)

    def planned(self) -> Iterator[tuple[tuple[Any, ...], Sequence[int]]]:
        for cell in self.cells:
            seeds = cell[4]
            yield tuple(cell[:4]), range(seeds) if isinstance(seeds, int) else seeds

    def set_job_folder(self, home: Path, folder: Path) -> None:
        """Folders get published. So the absolute path stays in the user's cache, under a digest."""
        home, folder = home.resolve(), folder.resolve()
        near = [folder, *folder.parents[:-1][:4]]
        is_near = any(home.is_relative_to(each) for each in near if each not in Path.home().parents)
        self.job_folders = [os.path.relpath(home, folder)] if is_near else []
        self.job_home = digest_of([bytes(home)])
        with suppress(OSError):
            if not (note := user_cache() / "jobs" / self.job_home).exists():
                note.parent.mkdir(parents=True, exist_ok=True)
                note.write_bytes(bytes(home))

    def job_folder(self, folder: Path) -> Path:
        """Where the job's own files are now: beside the results if both have moved."""
        places = [(folder / name).resolve() for name in self.job_folders]
        with suppress(OSError):
            places.append(Path(os.fsdecode((user_cache() / "jobs" / self.job_home).read_bytes())))
        name = Path(self.job_name).name
        with_job = (place for place in [*places, Path.cwd()] if os.path.isfile(place / name))
        return next(with_job, None) or next(filter(os.path.isdir, reversed(places)), Path.cwd())

    def job_source(self, folder: Path) -> JobSource:
        if self.job is None:
            raise DefarmError(
                f"the job in {folder} holds Python callables, which are not stored; "
                "call defarm.submit again, and it runs what is missing"
            )
        return JobSource(self.job, self.job_name, self.job_folder(folder))

    def write(self, folder: Path) -> None:
        content = json.dumps({"format_version": FORMAT_VERSION} | vars(self), ensure_ascii=True)
        write_whole(folder / MANIFEST, content.encode() + b"\n")


@cache
def _checker(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _checked(content: dict[str, Any]) -> Manifest:
    manifest: Manifest = _checker(Manifest).validate_python(content)
    if manifest.reproduces is not None:
        tables = _checker(list[int]).validate_python(manifest.reproduces["tables"])
        manifest.reproduces = {
            "paper": check_tables(manifest.reproduces["paper"], tables),
            "tables": tables,
        }
    if manifest.protocol not in (None, *PROTOCOLS):
        raise ValueError
    if manifest.own_code:
        submitted = _checker(Submitted).validate_python(manifest.own_code)
        for records in (submitted.latest, submitted.adopted):
            records |= {k: _checker(Record).validate_python(v).as_dict for k, v in records.items()}
        manifest.own_code = asdict(submitted)
    return manifest


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not folder.is_dir():
        raise DefarmError(f"{folder}: there is no such folder")
    if not path.is_file():
        raise DefarmError(f"{folder} is not a defarm results folder: it has no {MANIFEST}")
    try:
        content = json.loads(path.read_bytes())
        if (version := content.pop("format_version")) <= FORMAT_VERSION:
            return _checked(content)
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError, DefarmError):
        raise DefarmError(f"{path} is damaged, or was not written by defarm") from None
    raise DefarmError(
        f"{folder} has format version {version}, and this defarm reads up to version "
        f"{FORMAT_VERSION}; upgrade defarm"
    )
