"""study.json: the format version, the job as last submitted, and the library versions."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from defarm.caches import user_cache
from defarm.errors import DefarmError
from defarm.job.limits import MAX_TRIALS
from defarm.job.reading import JobSource
from defarm.papers import check_tables
from defarm.papers.protocols import PROTOCOLS
from defarm.store.files import write_whole
from defarm.store.layout import MANIFEST, check_layout
from defarm.store.locations import refuse_url
from defarm.store.races import Race
from defarm.store.schema import FORMAT_VERSION
from defarm.store.shapes import (
    Text,
    Whole,
    check_paths,
    checked,
    checked_record,
    converted,
    read_json,
    require,
)
from defarm.store.staleness.submitted import Submitted
from defarm.system import cache_files
from defarm.usercode.provenance.digests import digest_of

_Seeds = Annotated[int, Field(ge=0, le=MAX_TRIALS)] | list[Whole]  # a count or a list
_Path = Annotated[Text, Field(max_length=4096)]
_Cpus = Annotated[float, Field(gt=0, lt=2**31)]
Cells = list[tuple[Text, Text, Whole, Whole, _Seeds]]  # algorithm, function, dimension, ...
CellKey = tuple[Any, ...]  # the values of CELL_KEY
_FIX = "put a copy in its place, or that of another run of the same job"


@dataclass
class Manifest:
    job_name: _Path
    job: dict[str, Any] | None  # None if it holds Python callables
    job_folders: list[_Path]  # relative to the results folder. Format version 1 adds it absolute
    seeds: _Seeds | None
    cells: Cells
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
    cpus: dict[str, _Cpus] = field(default_factory=dict)  # by function, where more than one
    races: dict[Text, Race] = field(default_factory=dict)  # by the label that `defarm tune` tuned
    # For each third-party module of own code: its packages, as "name==version", the latest last.
    packages: dict[str, list[str]] = field(default_factory=dict)

    @staticmethod
    def cells_of(planned: Mapping[tuple[Any, ...], Sequence[int]]) -> list[Any]:
        return [
            (*key, len(seeds) if isinstance(seeds, range) else list(seeds))
            for key, seeds in planned.items()
            if seeds
        ]

    def note_packages(self, packages: Mapping[str, list[str]]) -> None:
        for module, requirements in packages.items():
            earlier = [each for each in self.packages.get(module, []) if each not in requirements]
            if earlier or requirements:
                self.packages[module] = earlier + requirements

    def submitted(self) -> Submitted:
        return Submitted(**self.own_code)

    def planned(self) -> Iterator[tuple[tuple[Any, ...], Sequence[int]]]:
        for cell in self.cells:
            seeds = cell[4]
            yield tuple(cell[:4]), range(seeds) if isinstance(seeds, int) else seeds

    def set_job_folder(self, home: Path, folder: Path) -> None:
        """Folders get published. So the absolute path stays in the user's cache, under a digest."""
        home = home.resolve()
        folder = folder.resolve()
        near = [folder, *folder.parents[:-1][:4]]
        is_near = any(home.is_relative_to(each) for each in near if each not in Path.home().parents)
        self.job_folders = [Path(os.path.relpath(home, folder)).as_posix()] if is_near else []
        self.job_home = digest_of([bytes(home)])
        if self._noted_home() != home:
            cache_files.write_whole(user_cache() / "jobs" / self.job_home, bytes(home))

    def _noted_home(self) -> Path | None:
        """Returns the job's folder as the cache has it, unless that note is missing or damaged."""
        with suppress(OSError):
            noted = (user_cache() / "jobs" / self.job_home).read_bytes()
            if digest_of([noted]) == self.job_home:
                return Path(os.fsdecode(noted))
        return None

    def job_folder(self, folder: Path) -> Path:
        """Where the job's own files are now: beside the results if both have moved."""
        places = [Path(os.path.realpath(folder / name)) for name in self.job_folders]
        if home := self._noted_home():
            places.append(home)
        name = Path(self.job_name).name
        with_job = (place for place in [*places, Path.cwd()] if os.path.isfile(place / name))
        return next(with_job, None) or next(filter(os.path.isdir, reversed(places)), Path.cwd())

    def job_source(self, folder: Path) -> JobSource:
        if not self.job_name:
            raise DefarmError(f"{folder} has only imported runs, which defarm cannot run again")
        if self.job is None:
            raise DefarmError(
                f"the job in {folder} holds Python callables, which are not stored; "
                "call defarm.submit again, and it runs what is missing"
            )
        return JobSource(self.job, self.job_name, self.job_folder(folder))

    def write(self, folder: Path) -> None:
        fields = {"format_version": FORMAT_VERSION} | vars(self)
        content = json.dumps(fields, ensure_ascii=True, default=vars)
        write_whole(folder / MANIFEST, content.encode() + b"\n")


def _checked(content: dict[str, Any]) -> Manifest:
    manifest: Manifest = converted(Manifest, content)
    if (claim := manifest.reproduces) is not None:
        tables = converted(list[int], claim.get("tables"))
        try:
            paper = check_tables(checked(str, claim.get("paper")), tables)
        except DefarmError as error:
            raise ValueError(error) from None
        manifest.reproduces = {"paper": paper, "tables": tables}
    require(manifest.protocol in (None, *PROTOCOLS))
    for race in manifest.races.values():
        race.check()
    if manifest.own_code:
        submitted: Submitted = converted(Submitted, manifest.own_code)
        for record in (*submitted.latest.values(), *submitted.adopted.values()):
            checked_record(record)
        check_paths([path for paths in submitted.defined_in.values() for path in paths])
        manifest.own_code = asdict(submitted)
    return manifest


def read_manifest(folder: Path) -> Manifest:
    """Opens a results folder. Every command starts here, so this also checks it for links."""

    def check(content: Any) -> Manifest:
        version = checked(Whole, checked(dict[str, Any], content).pop("format_version", None))
        if version > FORMAT_VERSION:
            raise DefarmError(
                f"{folder} has format version {version}, and this defarm reads up to version "
                f"{FORMAT_VERSION}; upgrade defarm"
            )
        return _checked(content)

    refuse_url(folder)
    if not folder.is_dir():
        raise DefarmError(f"{folder}: there is no such folder")
    if os.path.lexists(folder / MANIFEST):
        check_layout(folder)
    if (manifest := read_json(folder / MANIFEST, check, _FIX)) is None:
        raise DefarmError(f"{folder} is not a defarm results folder: it has no {MANIFEST}")
    return manifest
