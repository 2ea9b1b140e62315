"""Whether stored results are current: whether what they were computed from is unchanged.

No user's code runs for this. It looks at files, and at what the latest submission has found.
"""

import itertools
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from defarm.errors import DefarmError
from defarm.locality import is_library_territory
from defarm.store.staleness import format1_hashes
from defarm.store.staleness.searching import Search
from defarm.store.staleness.submitted import Submitted
from defarm.usercode.imports import find_target, is_reference
from defarm.usercode.provenance.digests import file_digest, read_source, source_digest
from defarm.usercode.provenance.record import CHANGED, Record, name_of, path_of

_OTHER_STATE = "the callable, or a value that it uses, has changed"


class Freshness(NamedTuple):
    changed: tuple[str, ...] = ()  # why the results are stale
    doubt: str = ""  # why that cannot be told
    is_hidden: bool = False  # and never could be

    @property
    def needs_replacing(self) -> bool:
        return bool(self.changed) or self.is_hidden


class FileComparison:
    """Compares records with the files as they are now."""

    def __init__(
        self, job_folder: Path, records: Mapping[str, Record], submitted: Submitted
    ) -> None:
        self._folder = str(job_folder)
        self._records = records
        self._submitted = submitted
        self._outputs: dict[str, set[str]] = {}  # of any trial, by the code's file or state
        for record in records.values():
            self._outputs.setdefault(record.entry or record.state, set()).update(record.outputs)
        self._digest = cache(lambda name: file_digest(path_of(name, self._folder)))
        self._search = Search(self._folder)
        self.by_files = cache(self._by_files)

    def record(self, name: str, digest: str) -> Record | None:
        adopted = self._submitted.adopted_record((name, digest))
        return self._records.get(digest) or (None if adopted is None else Record.of(adopted))

    def freshness(self, name: str, digest: str) -> Freshness:
        """Judges the results that this function or algorithm has given under this source hash."""
        found = self.by_files(name, digest)
        contradiction = self._submitted.contradiction((name, digest))
        return Freshness((*found.changed, contradiction[0])) if contradiction else found

    def _outputs_of(self, record: Record) -> set[str]:
        return self._outputs.get(record.entry or record.state, set())

    def is_unchanged(self, record: Record, name: str) -> bool:
        if (now := self._digest(name)) == record.files[name]:
            return True
        if not (now and name.endswith(".py")) or name in record.scripts:
            return False
        with suppress(OSError):
            source = read_source(path_of(name, self._folder))
            return source_digest(source, as_imported=True) in record.digests_of(name)
        return False

    def _by_files(self, name: str, digest: str) -> Freshness:
        latest = self._latest(name)
        if (record := self.record(name, digest)) is None:
            return self._of_format_1(name, digest)
        if record.entry and self._digest(record.entry) is None and not latest:
            return Freshness(doubt=f"{record.entry} is not here")
        changed = self._changes(record, latest)
        if latest:
            changed += self._news(record, latest)
        if changed:
            return Freshness(tuple(dict.fromkeys(changed)))
        if record.hidden:
            return Freshness(
                doubt=f"it holds a {record.hidden}, whose state is hidden", is_hidden=True
            )
        return Freshness(doubt=next(self._doubts(name, record, latest), ""))

    def _latest(self, name: str) -> Record | None:
        """Returns the code as it was last submitted, if it still is like that."""
        if (plain := self._submitted.latest.get(name)) is None:
            return None
        record = Record.of(plain)
        is_same = all(self.is_unchanged(record, file) for file in record.files)
        return record if record.state or is_same else None

    def _changes(self, record: Record, latest: Record | None) -> list[str]:
        others = latest.files if latest else {}
        moved = {digest for name, digest in others.items() if name not in record.files}
        found = []
        outputs = self._outputs_of(record)
        for name, digest in record.files.items():
            now = self._digest(name)
            if name in outputs:
                continue
            if digest == CHANGED:
                found.append(f"{name} changed while they ran")
            elif self.is_unchanged(record, name) or digest in moved:
                continue
            elif now:
                found.append(f"{name} {'has changed' if digest else 'is new'}")
            elif not os.path.isabs(name):
                found.append(f"{name} is gone")
        for pattern, digest in record.listings.items():
            if self._search.listing_digest(pattern) not in (digest, None):
                found.append(f"other files match {pattern} now")
        declared = (self._search.declared_files(each) or () for each in record.declared or ())
        for name in itertools.chain.from_iterable(declared):
            if name not in record.files and name not in outputs:
                found.append(f"{name} is new")
        return found

    def _other_state(self, record: Record, latest: Record) -> str:
        then, now = (self._submitted.pythons.get(each.state) for each in (record, latest))
        if then and now and then != now:
            return (
                f"they ran on Python {then}, and on Python {now} a callable's code does not compare"
            )
        return _OTHER_STATE

    def _news(self, record: Record, latest: Record) -> list[str]:
        """Returns what shows only by importing: a file in another's place, or another state."""
        found = [] if record.state == latest.state else [self._other_state(record, latest)]
        known = set(record.files.values())
        outputs = self._outputs_of(record)
        for name, digest in latest.files.items():
            is_new = digest and name not in record.files and digest not in known
            # Until version 1.3, records left out the files in such places.
            if (
                is_new
                and name not in outputs
                and not is_library_territory(path_of(name, self._folder))
            ):
                found.append(f"{name} was no part of it then")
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
        too_wide = [each for each in record.listings if self._search.listing_digest(each) is None]
        too_wide += [d for d in record.declared or () if self._search.declared_files(d) is None]
        for pattern in too_wide:
            yield f"{pattern} covers too many files to look through"
        defined_in = self._submitted.defined_in.get(name, {}) if record.state else {}
        for file, digest in defined_in.items():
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

    def _of_format_1(self, name: str, digest: str) -> Freshness:
        latest = self._submitted.latest.get(name)
        if latest and latest.get("state"):
            return Freshness((_OTHER_STATE,))
        # The name may be no path on this system, or lead into a loop of links.
        with suppress(DefarmError, OSError, ValueError, RuntimeError):
            if is_reference(name) and (target := find_target(name, Path(self._folder))).files:
                if format1_hashes.file_hash(target) == digest:
                    return Freshness()
                files = format1_hashes.hashed_files(target)
                if self._latest(name) or not any(b"sys.path" in read_source(f) for f in files):
                    names = " or ".join(name_of(str(file), self._folder) for file in files[:5])
                    more = " or another" if len(files) > 5 else ""
                    return Freshness((f"{names}{more} has changed",))
                return Freshness(doubt="it adds to sys.path; submit again to find out")
        return Freshness(doubt="its code is not here") if is_reference(name) else Freshness()

    def versions(self, name: str, trials: Counter[str]) -> dict[str, int]:
        """Counts the trials of each version, by the first of its source hashes."""
        found: dict[str, int] = {}
        for digest, count in trials.items():
            same = (other for other in found if self._agree(name, digest, other))
            first = next(same, digest)
            found[first] = found.get(first, 0) + count
        return found

    def _agree(self, name: str, one: str, other: str) -> bool:
        first, second = self.record(name, one), self.record(name, other)
        are_stale = {bool(self.freshness(name, digest).changed) for digest in (one, other)}
        if first and second:
            return len(are_stale) == 1 and not first.contradicts(second, self._outputs_of(first))
        return are_stale == {False} and bool(first or second)
