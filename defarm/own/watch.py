"""What own code reads and writes during its import, or during one trial."""

import os
import re
import shutil
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from defarm.own.code import Code
from defarm.own.digests import Stamp, file_digest, stamp_of
from defarm.own.locality import is_local, is_systems, is_under
from defarm.own.place import Place
from defarm.own.record import CHANGED, listing_digest, matches
from defarm.own.survey import LOOKS, Survey

_URANDOM = os.urandom
_COARSE_CLOCK = 5  # the one by which Linux dates files
_MOST_NAMES = 200


@dataclass
class Seen:
    """Paths are those of this machine."""

    inputs: dict[str, str | None] = field(default_factory=dict)
    listings: dict[str, str] = field(default_factory=dict)
    outputs: set[str] = field(default_factory=set)
    overwritten: set[str] = field(default_factory=set)  # outputs that are neither logs nor private
    private: set[str] = field(default_factory=set)  # names that no other process would choose
    unseen: str = ""
    reads_relative: bool = False

    def __or__(self, later: "Seen") -> "Seen":
        outputs = self.outputs | later.outputs
        inputs = later.inputs | self.inputs
        return Seen(
            {path: digest for path, digest in inputs.items() if path not in outputs},
            later.listings | self.listings,
            outputs,
            self.overwritten | later.overwritten,
            self.private | later.private,
            self.unseen or later.unseen,
            self.reads_relative or later.reads_relative,
        )


def _file_time() -> int:
    return time.clock_gettime_ns(_COARSE_CLOCK) if sys.platform == "linux" else time.time_ns()


class Watch:
    def __init__(
        self,
        code: Code,
        place: Place,
        earlier: Seen,
        strangers: set[threading.Thread],
        on_shared: Callable[[str], None],
    ) -> None:
        """`on_shared` is told of a file with a fixed name through which the code passes data."""
        assert code.snapshot
        self.seen, self.strangers = earlier | Seen(unseen=code.hints.unseen), strangers
        self._code, self._place, self._on_shared = code, place, on_shared
        self._declared_folders = list(map(place.local, code.snapshot.index.folders))
        self._stamps: dict[str, Stamp | None] = {}
        self._writable: set[str] = set()
        self._listed: set[str] = set()
        self._busy_folders: set[str] = set()  # it keeps private files in these
        self._named: set[str] = set()
        self._latest_private: deque[str] = deque(maxlen=1000)
        self._first_start: int | None = None
        self._survey: Survey | None = None
        self.calls = 0
        if self.seen.unseen:
            self._surveying()

    def _is_private(self, path: str) -> bool:
        """Whether it is in scratch, or named by tempfile, by uuid or after this process."""
        if self._place.is_scratch(path):
            return True
        rest = self._place.original(path)
        for known in (self._code.job_folder, self._code.working_folder):
            rest = rest.removeprefix(known)
        names = {*rest.split(os.sep), *re.findall(r"(?=([0-9a-f]{8}))", rest)}
        if str(os.getpid()) in re.findall(r"\d+", rest) or names & self.seen.private:
            return True
        return not names.isdisjoint(self._latest_private)

    def _keep_private(self, name: str) -> None:
        """The first names may be in use for good. Of the others, the latest are enough."""
        if len(self.seen.private) < _MOST_NAMES:
            self.seen.private.add(name)
        else:
            self._latest_private.append(name)

    def urandom(self, size: int) -> bytes:
        """In place of os.urandom, to know a uuid when it turns up in a path."""
        drawn = _URANDOM(size)
        self._keep_private(drawn[:4].hex())
        return drawn

    def creates_private(self, path: str) -> None:
        self._keep_private(os.path.basename(path))
        self._busy_folders.add(os.path.dirname(path))

    def _passes_through(self, path: str) -> None:
        if not self._is_private(path):
            self._on_shared(self._place.original(path))

    def _output(self, path: str) -> None:
        self.seen.outputs.add(path)
        self.seen.inputs.pop(path, None)

    def writes(self, path: str, appends: bool) -> None:
        if self._is_private(path):
            self._busy_folders.add(os.path.dirname(path))
            if is_under(path, self._declared_folders):
                self._output(path)
            return
        was_read = self.seen.inputs.get(path) is not None
        self._output(path)
        if not (appends or path.endswith(".log")):
            self.seen.overwritten.add(path)
            if was_read or self._first_start is not None:
                self._passes_through(path)

    def reads(self, path: str, is_relative: bool, may_write: bool) -> None:
        if path in self.seen.outputs:
            return self._passes_through(path)
        if path in self._stamps or os.path.isdir(path) or self._is_private(path):
            return None
        stamp = stamp_of(path)
        if stamp and self._first_start is not None and self._is_new(path, stamp):
            self._output(path)
            return self._passes_through(path)
        self.seen.reads_relative |= is_relative
        self._writable.update([path] if may_write else [])
        if stamp or not os.path.exists(path):  # not a pipe or a device
            self._stamps[path] = stamp
            self.seen.inputs.setdefault(path, file_digest(path))
        return None

    def _is_new(self, path: str, stamp: Stamp) -> bool:
        """Whether a program of this trial has made it."""
        assert self._survey and self._first_start is not None
        before = self._survey.first.get(path)
        return stamp != before if before else stamp[3] >= self._first_start

    def lists(self, folder: str) -> None:
        self._listed.add(folder)

    def loads(self, library: str) -> None:
        self.reads(library, False, False)
        self.seen.unseen = self.seen.unseen or os.path.basename(library)
        self._surveying()

    def starts(self, words: list[str], folder: str) -> None:
        survey = self._surveying()
        if survey.looks < LOOKS and len(self._named) < 1000:
            paths = [os.path.normpath(os.path.join(folder, word)) for word in words]
            paths += filter(None, [shutil.which(word) for word in words[:1] if os.sep not in word])
            paths = [p for p in map(os.path.abspath, paths) if self._may_matter(p)]
            self._named.update(paths)
            survey.include([] if self._is_private(folder) else [folder], paths)
        if self._first_start is None:
            self._first_start = _file_time()
        program = os.path.basename(words[0]) if words else "other processes"
        self.seen.unseen = self.seen.unseen or program
        for path in sorted(self.seen.overwritten)[:1]:
            self._passes_through(path)

    def _may_matter(self, path: str) -> bool:
        is_near = is_under(self._place.original(path), [self._code.job_folder])
        return is_local(path) and (is_near or not is_systems(path)) and not self._is_private(path)

    def _surveying(self) -> Survey:
        if not self._survey:
            home = self._place.local(os.path.dirname(self._code.entry) or self._code.job_folder)
            folders = [os.getcwd(), home, *self._declared_folders]
            self._survey = Survey()
            self._survey.include(filter(self._may_matter, folders))
            self._survey.include(files=filter(self._may_matter, self._code.hints.named([])))
        return self._survey

    def called(self) -> None:
        """After each of the objective's first calls."""
        self.calls += 1
        if self._survey and self._survey.looks < LOOKS:
            self._survey.look()
            if self._survey.looks == LOOKS:
                self._conclude_survey(self._survey)

    def _conclude_survey(self, survey: Survey) -> None:
        for path in survey.written():
            self._output(path)
        churned = [] if self._first_start is None else survey.churned()
        folders = [os.path.join(path, "*") for path in churned if path not in self._busy_folders]
        for path in survey.overwritten() + folders:
            if not path.endswith(".log"):
                self._passes_through(path)

    def conclude(self, failed: bool) -> Seen:
        if survey := self._survey:
            if survey.looks < LOOKS and (self.calls or failed):
                survey.look()
                self._conclude_survey(survey)
            named = {*self._named, *self._code.hints.named(survey.first)}
            for path in named & survey.first.keys() - self.seen.outputs - self._stamps.keys():
                if not (path.endswith(".log") or self._is_private(path)):
                    self._stamps[path] = survey.first[path]
                    self.seen.inputs.setdefault(path, file_digest(path))
        for path, stamp in self._stamps.items():
            if path in self.seen.inputs and stamp_of(path) != stamp:
                if path in self._writable:
                    self._output(path)
                else:
                    self.seen.inputs[path] = CHANGED
        self._note_listings()
        return self.seen

    def _note_listings(self) -> None:
        """A pattern whose every match it has read would have read one more."""
        kinds: dict[tuple[str, str], list[str]] = {}
        for path, digest in self.seen.inputs.items():
            if digest and os.path.dirname(path) in self._listed:
                kinds.setdefault((os.path.dirname(path), os.path.splitext(path)[1]), []).append(
                    path
                )
        for (folder, suffix), paths in kinds.items():
            stem = os.path.commonprefix([os.path.splitext(path)[0] for path in paths])  # noqa: RUF071
            for start in (os.path.join(folder, ""), stem.rstrip("0123456789")):
                if matches(pattern := f"{start}*{suffix}") == sorted(paths):
                    self.seen.listings.setdefault(pattern, listing_digest(sorted(paths)))
                    break
