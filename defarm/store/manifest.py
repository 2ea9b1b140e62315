"""study.json: the format version, the job as last submitted, and the library versions."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from defarm.errors import DefarmError
from defarm.job.reading import JobSource
from defarm.own.currency import Submitted
from defarm.store.files import write_whole
from defarm.store.schema import FORMAT_VERSION

MANIFEST, JOB_COPY = "study.json", "job.toml"


@dataclass
class Manifest:
    job_name: str
    job: dict[str, Any] | None  # None if it holds Python callables
    job_folders: list[str]  # relative to the results folder, and absolute
    seeds: int | list[int] | None
    cells: list[list[Any]]  # algorithm, function, dimension, population, seeds (a count or a list)
    reproduces: dict[str, Any] | None
    versions: dict[str, str]
    held_back: list[list[str]] = field(default_factory=list)  # ["function", "model.py:loss"]
    own_code: dict[str, Any] = field(default_factory=dict)

    def submitted(self) -> Submitted:
        return Submitted(**self.own_code)

    def planned(self) -> Iterator[tuple[tuple[Any, ...], Sequence[int]]]:
        for *key, seeds in self.cells:
            yield tuple(key), range(seeds) if isinstance(seeds, int) else seeds

    def job_folder(self, folder: Path) -> Path:
        """Where the job's own files are now: beside the results if both have moved."""
        moved, original = ((folder / name).resolve() for name in self.job_folders)
        return (
            moved
            if (moved / Path(self.job_name).name).exists() or not original.exists()
            else original
        )

    def job_source(self, folder: Path) -> JobSource:
        if self.job is None:
            raise DefarmError(
                f"the job in {folder} holds Python callables, which are not stored; "
                "call defarm.submit again, and it runs what is missing"
            )
        return JobSource(self.job, self.job_name, self.job_folder(folder))

    def write(self, folder: Path) -> None:
        content = json.dumps({"format_version": FORMAT_VERSION} | asdict(self), ensure_ascii=True)
        write_whole(folder / MANIFEST, content.encode() + b"\n")


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not folder.is_dir():
        raise DefarmError(f"{folder}: there is no such folder")
    if not path.is_file():
        raise DefarmError(f"{folder} is not a defarm results folder: it has no {MANIFEST}")
    try:
        content = json.loads(path.read_bytes())
        if (version := content.pop("format_version")) > FORMAT_VERSION:
            raise DefarmError(
                f"{folder} has format version {version}, and this defarm reads up to version "
                f"{FORMAT_VERSION}; upgrade defarm"
            )
        return Manifest(**content)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise DefarmError(f"{path} is damaged, or was not written by defarm") from None
