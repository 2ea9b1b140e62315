"""Whether stored results are current: whether what they were computed from is unchanged.

No user's code runs for this. It looks at files, and at what the latest submission has found.
"""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from defarm.errors import DefarmError
from defarm.usercode import legacy
from defarm.usercode.code import Code
from defarm.usercode.imports import find_target, is_reference
from defarm.usercode.provenance.digests import file_digest
from defarm.usercode.provenance.listings import listing_digest
from defarm.usercode.provenance.record import CHANGED, Record, name_of, path_of
from defarm.usercode.snapshot import expand


class Standing(NamedTuple):
    changed: tuple[str, ...] = ()  # why the results are stale
    doubt: str = ""  # why that cannot be told
    is_hidden: bool = False  # and never could be

    @property
    def needs_replacing(self) -> bool:
        return bool(self.changed) or self.is_hidden


@dataclass
class Submitted:
    """What submissions have found out by importing the code. It is kept in study.json."""

    latest: dict[str, dict[str, Any]] = field(default_factory=dict)  # a Record, by name
    defined_in: dict[str, dict[str, str | None]] = field(default_factory=dict)  # of callables
    # For "NAME HASH" of format version 1: the Record of the code that had this hash.
    adopted: dict[str, dict[str, Any]] = field(default_factory=dict)

    def updated(self, codes: Mapping[str, Code], hashes: Iterable[tuple[str, str]]) -> "Submitted":
        """`hashes` are the names and source hashes of stored trials that have no Record."""
        adopted = {
            f"{name} {digest}": codes[name].record.as_dict
            for name, digest in hashes
            if name in codes and codes[name].legacy_hash == digest
        }
        return Submitted(
            self.latest | {name: code.record.as_dict for name, code in codes.items()},
            self.defined_in | {name: code.defined_in for name, code in codes.items() if code.state},
            adopted | self.adopted,
        )


class Judge:
    def __init__(
        self, job_folder: Path, records: Mapping[str, Record], submitted: Submitted
    ) -> None:
        self._folder, self._records, self._submitted = str(job_folder), records, submitted
        self._outputs: dict[str, set[str]] = {}  # of any trial, by the code's file or state
        for record in records.values():
            self._outputs.setdefault(record.entry or record.state, set()).update(record.outputs)
        self._digest = cache(lambda name: file_digest(path_of(name, self._folder)))
        self.standing = cache(self._standing)

    def record(self, name: str, digest: str) -> Record | None:
        adopted = self._submitted.adopted.get(f"{name} {digest}")
        return self._records.get(digest) or (None if adopted is None else Record.of(adopted))

    def _standing(self, name: str, digest: str) -> Standing:
        """Of the results that this function or algorithm has given under this source hash."""
        latest = self._latest(name)
        if (record := self.record(name, digest)) is None:
            return self._legacy_standing(name, digest)
        if record.entry and self._digest(record.entry) is None and not latest:
            return Standing(doubt=f"{record.entry} is not here")
        changed = self._changes(record, latest)
        if latest:
            changed += self._news(record, latest)
        if changed:
            return Standing(tuple(dict.fromkeys(changed)))
        if record.hidden:
            return Standing(
                doubt=f"it holds a {record.hidden}, whose state is hidden", is_hidden=True
            )
        return Standing(doubt=next(self._doubts(name, record, latest), ""))

    def _latest(self, name: str) -> Record | None:
        """The code as it was last submitted, if it still is like that."""
        if (plain := self._submitted.latest.get(name)) is None:
            return None
        record = Record.of(plain)
        is_same = all(self._digest(file) == digest for file, digest in record.files.items())
        return record if record.state or is_same else None

    def _changes(self, record: Record, latest: Record | None) -> list[str]:
        moved = (
            {digest for name, digest in latest.files.items() if name not in record.files}
            if latest
            else ()
        )
        found, outputs = [], self._outputs.get(record.entry or record.state, ())
        for name, digest in record.files.items():
            now = self._digest(name)
            if digest == CHANGED:
                found.append(f"{name} changed while they ran")
            elif now == digest or name in outputs or digest in moved:
                continue
            elif now:
                found.append(f"{name} {'has changed' if digest else 'is new'}")
            elif not os.path.isabs(name):
                found.append(f"{name} is gone")
        for pattern, digest in record.listings.items():
            if listing_digest(pattern, self._folder) != digest:
                found.append(f"other files match {pattern} now")
        declared = expand(path_of(name, self._folder) for name in record.declared or ())
        for name in (name_of(path, self._folder) for path in declared if os.path.isfile(path)):
            if name not in record.files and name not in outputs:
                found.append(f"{name} is new")
        return found

    def _news(self, record: Record, latest: Record) -> list[str]:
        """What shows only by importing: another file in an old one's place, or another state."""
        found = ["the callable, or a value that it uses, has changed"] * (
            record.state != latest.state
        )
        known, outputs = (
            set(record.files.values()),
            self._outputs.get(record.entry or record.state, ()),
        )
        for name, digest in latest.files.items():
            if name not in record.files and digest not in known and name not in outputs:
                found += [f"{name} was no part of it then"] if digest else []
        if record.folder and latest.folder and record.folder != latest.folder:
            for name, digest in record.files.items():
                twin = os.path.normpath(
                    os.path.join(latest.folder, os.path.relpath(name, record.folder))
                )
                if not name.endswith(".py") and self._digest(twin) not in (None, digest):
                    found.append(f"from this working folder, {twin} takes the place of {name}")
        return found

    def _doubts(self, name: str, record: Record, latest: Record | None) -> Iterator[str]:
        for file, digest in record.files.items():
            if digest and self._digest(file) is None and os.path.isabs(file):
                yield f"{file} is not on this machine"
        for file, digest in (
            self._submitted.defined_in.get(name, {}).items() if record.state else ()
        ):
            if self._digest(file) != digest:
                yield f"{file}, which defines it, has changed; submit again to find out"
        for array, digest in latest.arrays.items() if latest else ():
            if record.arrays.get(array, digest) != digest:
                yield f"its array `{array}` is not the same at every import"
        for file in record.unsure[:1]:
            yield (
                f"{file} changes as it runs, so an edit to that file is not seen; if it is an "
                "input, list it under `files` and set scratch = true"
            )
        if record.unseen and not (latest and latest.declared is not None):
            yield (
                f"it uses {record.unseen}, whose reading Python cannot see; list the inputs "
                "under `files`, or write files = [] if there are none"
            )

    def _legacy_standing(self, name: str, digest: str) -> Standing:
        latest = self._submitted.latest.get(name)
        if latest and latest.get("state"):
            return Standing(("the callable, or a value that it uses, has changed",))
        with suppress(DefarmError, OSError):
            if is_reference(name) and (target := find_target(name, Path(self._folder))).files:
                if legacy.file_hash(target) == digest:
                    return Standing()
                files = legacy.hashed_files(target)
                if self._latest(name) or not any(b"sys.path" in f.read_bytes() for f in files):
                    names = " or ".join(name_of(str(file), self._folder) for file in files[:5])
                    return Standing((f"{names}{' or another' * (len(files) > 5)} has changed",))
                return Standing(doubt="it adds to sys.path; submit again to find out")
        return Standing(doubt="its code is not here") if is_reference(name) else Standing()

    def versions(self, name: str, trials: Counter[str]) -> dict[str, int]:
        """The trials of each version, by the first of its source hashes."""
        found: dict[str, int] = {}
        for digest, count in trials.items():
            same = (other for other in found if self._agree(name, digest, other))
            first = next(same, digest)
            found[first] = found.get(first, 0) + count
        return found

    def _agree(self, name: str, one: str, other: str) -> bool:
        first, second = self.record(name, one), self.record(name, other)
        are_stale = {bool(self.standing(name, digest).changed) for digest in (one, other)}
        if first and second:
            return len(are_stale) == 1 and not first.contradicts(second)
        return are_stale == {False} and bool(first or second)
