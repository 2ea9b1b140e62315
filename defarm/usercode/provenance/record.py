"""What a result was computed from, as it is stored beside the result."""

import json
import os
import sys
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from defarm.locality import is_local, is_under
from defarm.usercode.provenance.digests import digest_of

CHANGED = "changed"  # in place of a digest: the file was edited while the trial ran
_INSTALLED = "installed:"


@dataclass(frozen=True, eq=False)
class Record:
    """Of one function or algorithm. Its paths are those that `name_of` gives."""

    entry: str = ""  # the file that holds it
    files: dict[str, str | None] = field(default_factory=dict)  # None: looked for, and absent
    listings: dict[str, str] = field(default_factory=dict)  # a pattern, and what it matched
    declared: list[str] | None = None
    outputs: list[str] = field(default_factory=list)  # what it writes is no input
    scratch: bool = False
    folder: str = ""  # the working folder, if it reads by relative paths
    unsure: list[str] = field(default_factory=list)  # inputs, perhaps, that change as it runs
    unseen: str = ""  # a way of reading that Python does not see
    arrays: dict[str, str] = field(default_factory=dict)  # as they were after the import
    defaults: dict[str, Any] = field(default_factory=dict)  # of an algorithm's other parameters
    state: str = ""  # of a callable
    hidden: str = ""  # a part of that state which cannot be seen

    @cached_property
    def as_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value or key == "declared"}

    @cached_property
    def digest(self) -> str:
        return digest_of([json.dumps(self.as_dict, sort_keys=True).encode()])

    @staticmethod
    def of(plain: dict[str, Any]) -> "Record":
        return Record(
            **{each.name: plain[each.name] for each in fields(Record) if each.name in plain}
        )

    def contradicts(self, other: "Record") -> bool:
        """Trials may read different files, but not different versions of one."""
        pairs = ((self.files, other.files), (self.listings, other.listings))
        return (
            self.state != other.state
            or self.arrays != other.arrays
            or any(theirs.get(name, v) != v for mine, theirs in pairs for name, v in mine.items())
        )


def joined_records(records: list[Record]) -> Record | None:
    """Of the attempts, or the evaluators, that have made one result."""
    if len({record.digest for record in records}) < 2:
        return records[-1] if records else None
    outputs = sorted({name for record in records for name in record.outputs})
    files: dict[str, str | None] = {}
    for name, digest in (item for record in records for item in record.files.items()):
        files[name] = digest if files.get(name, digest) == digest else CHANGED
    return replace(
        records[-1],
        files={name: files[name] for name in sorted(files) if name not in outputs},
        listings={key: digest for record in records for key, digest in record.listings.items()},
        outputs=outputs,
        folder=max(record.folder for record in records),
        unseen=max(record.unseen for record in records),
    )


def name_of(path: str, job_folder: str) -> str:
    """Relative to the job if it lies near, so that a project can move and be published."""
    if not is_local(path):
        for folder in sorted(filter(os.path.isabs, sys.path), key=len, reverse=True):
            if is_under(path, [folder]):
                return _INSTALLED + Path(path).relative_to(folder).as_posix()
    near = [job_folder, *map(str, list(Path(job_folder).parents)[:-1][:2])]
    if is_under(path, near):
        return Path(os.path.relpath(path, job_folder)).as_posix()
    home = os.path.expanduser("~")
    at_home = home != os.sep and is_under(path, [home])
    return f"~/{Path(path).relative_to(home).as_posix()}" if at_home else path


def path_of(name: str, job_folder: str) -> str:
    if name.startswith(_INSTALLED):
        places = (os.path.join(folder, name.removeprefix(_INSTALLED)) for folder in sys.path)
        return next(filter(os.path.isfile, places), "")
    name = os.path.expanduser(name) if name.startswith("~/") else name
    return os.path.normpath(os.path.join(job_folder, name))
