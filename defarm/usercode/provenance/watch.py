"""What own code reads and writes during its import, or during one trial."""

import glob
import os
import re
import shutil
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field

from defarm.locality import (
    is_installed_program,
    is_library_territory,
    is_local,
    is_under,
)
from defarm.system.paths import file_time, is_virtual
from defarm.usercode.code import Code
from defarm.usercode.process.workspace import Workspace
from defarm.usercode.provenance.digests import Stamp, file_digest, matches, stamp_of
from defarm.usercode.provenance.hints import script_words
from defarm.usercode.provenance.record import CHANGED
from defarm.usercode.provenance.shared_files import PrivateNames, is_older_than
from defarm.usercode.provenance.survey import LOOKS, Survey

_MOST_NAMES = 5000


@dataclass
class Seen:
    """What a watch has found out. Paths are those of this machine."""

    inputs: dict[str, str | None] = field(default_factory=dict)
    patterns: set[str] = field(default_factory=set)
    unsure: set[str] = field(default_factory=set)  # inputs, perhaps, that changed as it ran
    outputs: set[str] = field(default_factory=set)
    overwritten: set[str] = field(default_factory=set)  # outputs that are neither logs nor private
    private: set[str] = field(default_factory=set)  # names that no other process would choose
    unseen: str = ""
    reads_relative: bool = False
    named: dict[str, str | None] = field(default_factory=dict)  # by its source, so perhaps read
    sources: dict[str, bytes] = field(default_factory=dict)  # of the modules that have run
    arrays: dict[str, str] = field(default_factory=dict)  # their digests after the import
    folder: str = ""  # the working folder after the import

    def __or__(self, later: "Seen") -> "Seen":
        outputs = self.outputs | later.outputs
        inputs = later.inputs | self.inputs
        return Seen(
            {path: digest for path, digest in inputs.items() if path not in outputs},
            self.patterns | later.patterns,
            self.unsure | later.unsure,
            outputs,
            self.overwritten | later.overwritten,
            self.private | later.private,
            self.unseen or later.unseen,
            self.reads_relative or later.reads_relative,
            later.named | self.named,
            self.sources | later.sources,
            self.arrays | later.arrays,
            self.folder or later.folder,
        )


class Watch:
    """Hears of the code's events. `on_shared` is told of a fixed file that it passes data through.

    loaded_at: the `file_time` at which this process took the code up.
    named: the files that the source names. other_threads: those that have nothing to do with it.
    """

    def __init__(
        self,
        code: Code,
        workspace: Workspace,
        earlier: Seen,
        loaded_at: int,
        named: Iterable[str],
        on_shared: Callable[[str], None],
        other_threads: Collection[threading.Thread] = (),
    ) -> None:
        assert code.snapshot
        self.seen = earlier | Seen(unseen=code.hints.unseen)
        self.thread = threading.current_thread()
        self.other_threads = other_threads
        self.code = code
        self.workspace = workspace
        self._on_shared = on_shared
        self._loaded_at = loaded_at
        self._declared_folders = list(map(workspace.local, code.snapshot.index.folders))
        self._named_stamps = {p: s for p in map(workspace.local, named) if (s := stamp_of(p))}
        self.seen.named = {p: earlier.named.get(p) or file_digest(p) for p in self._named_stamps}
        self._stamps: dict[str, Stamp | None] = {}
        self._opened: set[str] = set()
        self._writable: set[str] = set()
        self._listed: set[str] = set()
        self._busy_folders: set[str] = set()  # it keeps private files in these
        self._in_commands: set[str] = set()
        self._written_by_commands: set[str] = set()
        self._patterns: set[str] = set()
        self.private_names = PrivateNames(self.seen.private)
        self._first_start: int | None = None
        self._survey: Survey | None = None
        self.calls = 0
        self.has_loaded_a_library = False
        if self.seen.unseen:
            self._surveying()

    def _is_private(self, path: str) -> bool:
        """Says whether the code has made the file, under a name that no other trial would choose.

        A name alone cannot tell: run_57.txt may be data that lay there before process 57 began.
        """
        if not self._has_a_private_name(path):
            return False
        is_found_here = path in self.seen.inputs or is_older_than(path, self._loaded_at)
        return self.workspace.is_scratch(path) or not is_found_here

    def _has_a_private_name(self, path: str) -> bool:
        rest = self.workspace.original(path)
        for known in (self.code.job_folder, self.code.working_folder):
            rest = rest.removeprefix(known)
        return self.workspace.is_scratch(path) or rest in self.private_names

    def creates_private(self, path: str) -> None:
        self.private_names.add(os.path.basename(path))
        self._busy_folders.add(os.path.dirname(path))

    def _passes_through(self, path: str) -> None:
        if not self._is_private(path):
            self._on_shared(self.workspace.original(path))

    def _output(self, path: str) -> None:
        self.seen.outputs.add(path)
        self.seen.inputs.pop(path, None)

    def writes(self, path: str, appends: bool) -> None:
        if self._has_a_private_name(path):
            self.seen.inputs.pop(path, None)  # an earlier process with this id may have left it
            self._busy_folders.add(os.path.dirname(path))
            if is_under(path, self._declared_folders):
                self._output(path)
            return
        is_rewritten = self.seen.inputs.get(path) is not None and path in self._opened
        self._output(path)
        if not (appends or path.endswith(".log")):
            self.seen.overwritten.add(path)
            if is_rewritten:
                self.seen.unsure.add(path)
            if is_rewritten or self._first_start is not None:
                self._passes_through(path)

    def probes(self, path: str, is_relative: bool) -> None:
        """The code asks whether the file is there, or how old it is."""
        if path not in self.seen.outputs:
            self._note_input(path, is_relative)

    def reads(self, path: str, is_relative: bool, may_write: bool) -> None:
        if path in self.seen.outputs:
            return self._passes_through(path)
        if len(self._opened) < _MOST_NAMES:
            self._opened.add(path)
        if may_write and not self._is_private(path):
            self._writable.add(path)
        return self._note_input(path, is_relative)

    def _note_input(self, path: str, is_relative: bool) -> None:
        if path in self._stamps or os.path.isdir(path) or self._is_private(path):
            return None
        stamp = stamp_of(path)
        if stamp and self._first_start is not None and self._is_new(path, stamp):
            self._output(path)
            return self._passes_through(path)
        self.seen.reads_relative |= is_relative
        if stamp or not os.path.exists(path):  # not a pipe or a device
            self._stamps[path] = stamp
            self.seen.inputs.setdefault(path, file_digest(path))
        return None

    def _is_new(self, path: str, stamp: Stamp) -> bool:
        """Says whether a program of this trial has made it."""
        assert self._survey and self._first_start is not None
        before = self._survey.first.get(path)
        return stamp != before if before else stamp[3] >= self._first_start

    def lists(self, folder: str) -> None:
        self._listed.add(folder)

    def loads(self, library: str) -> None:
        self.reads(library, False, False)
        self.has_loaded_a_library = True
        self.seen.unseen = self.seen.unseen or os.path.basename(library)
        self._surveying()

    def globs(self, pattern: str) -> None:
        if len(self._patterns) < _MOST_NAMES:
            self._patterns.add(pattern)

    def starts(self, words: list[str], folder: str) -> None:
        survey = self._surveying()

        def paths(words: Iterable[str]) -> list[str]:
            found = (os.path.normpath(os.path.join(folder, word)) for word in words)
            return [path for path in dict.fromkeys(found) if self._may_matter(path)]

        line = " ".join(words)
        if len(self._written_by_commands) < _MOST_NAMES:
            self._written_by_commands.update(paths(re.findall(r">\s*([^\s;&|<>]+)", line)))
        if survey.looks < LOOKS and len(self._in_commands) < _MOST_NAMES:
            on_path = [shutil.which(word) for word in words[:1] if os.sep not in word]
            modules = [f"{name.replace('.', os.sep)}.py" for name in re.findall(r"-m (\S+)", line)]
            named = paths([*words, *modules, *filter(None, on_path)])
            in_scripts = paths(
                word
                for path in named
                if path not in self._in_commands
                for word in script_words(path)
            )
            self._in_commands.update(named, in_scripts)
            folders = [folder, *filter(os.path.isdir, in_scripts)]
            survey.include(filter(self._may_matter, folders), named + in_scripts)
        if self._first_start is None:
            self._first_start = file_time()
        program = os.path.basename(words[0]) if words else "other processes"
        self.seen.unseen = self.seen.unseen or program
        for path in sorted(self.seen.overwritten)[:1]:
            self._passes_through(path)

    def _may_matter(self, path: str) -> bool:
        if self._is_private(path) or is_virtual(path):
            return False
        if is_under(self.workspace.original(path), [self.code.job_folder]):
            return is_local(path)
        if is_library_territory(path):
            return os.path.isfile(path) and not is_installed_program(path)
        return True

    def _surveying(self) -> Survey:
        if not self._survey:
            home = self.workspace.local(os.path.dirname(self.code.entry) or self.code.job_folder)
            folders = [os.getcwd(), home, *self._declared_folders]
            self._survey = Survey()
            self._survey.include(filter(self._may_matter, folders))
            self._survey.include(files=filter(self._may_matter, self.code.hints.named([])))
        return self._survey

    def called(self) -> None:
        """Looks at what the objective has changed, after each of its first calls."""
        self.calls += 1
        self._check_writable()
        self._check_named()
        if self._survey and self._survey.looks < LOOKS:
            self._survey.look()
            if self._survey.looks == LOOKS:
                self._conclude_survey(self._survey)

    def _check_writable(self) -> None:
        """A database or a mapped array that has changed was written by the code itself."""
        for path in self._writable & self.seen.inputs.keys():
            if file_digest(path) != self.seen.inputs[path]:
                self._output(path)
                self._passes_through(path)

    def _check_named(self) -> None:
        """A named file that changes has been edited, unless a survey shows it to be an output."""
        for path, stamp in self._named_stamps.items():
            if path not in self.seen.outputs and stamp_of(path) != stamp:
                self.seen.named[path] = CHANGED
                self._surveying()

    def _conclude_survey(self, survey: Survey) -> None:
        for path in survey.written():
            self._output(path)
        for path in survey.overwritten():
            self._passes_through(path)
        if self._first_start is not None:
            public = {path for path in self._in_commands if not self._is_private(path)}
            for path in survey.numbered(public):
                self._passes_through(path)
            for folder in set(survey.churned()) - self._busy_folders:
                self._passes_through(os.path.join(folder, "*"))

    def _note_named(self, survey: Survey) -> None:
        """What the source or a command names counts as read, unless it is an output."""
        named = {*self._in_commands, *self.code.hints.named(survey.first)} & survey.first.keys()
        named -= self.seen.outputs | self._stamps.keys()
        for path in (p for p in named if not (p.endswith(".log") or self._is_private(p))):
            if stamp_of(path) == survey.first[path]:
                self.seen.inputs.setdefault(path, file_digest(path))
            elif path in self._written_by_commands:
                self._output(path)
            else:
                self.seen.inputs.pop(path, None)
                self.seen.unsure.add(path)

    def _note_changes(self) -> None:
        for path, stamp in self._stamps.items():
            if path in self.seen.inputs and path not in self._writable and stamp_of(path) != stamp:
                if stamp is None and self._first_start is not None:  # it was awaited
                    self._output(path)
                else:
                    self.seen.inputs[path] = CHANGED

    def conclude(self, failed: bool) -> Seen:
        self._check_writable()
        self._check_named()
        if survey := self._survey:
            if survey.looks < LOOKS and (self.calls or failed):
                survey.look()
                self._conclude_survey(survey)
            self._note_named(survey)
        self._note_changes()
        self._note_patterns()
        return self.seen

    @property
    def is_surveying(self) -> bool:
        """Says whether it may yet find a file that a program passes data through."""
        return self._survey is not None and self._survey.looks < LOOKS

    def so_far(self) -> Seen:
        """Returns a copy of what it has seen, as `conclude` would complete it."""
        self._check_named()
        seen = self.seen
        self.seen = self.seen | Seen()
        try:
            if self._survey:
                self._note_named(self._survey)
            self._note_changes()
            self._note_patterns()
            return self.seen
        finally:
            self.seen = seen

    def _note_patterns(self) -> None:
        read = {path for path, digest in self.seen.inputs.items() if digest}
        for pattern in self._patterns:
            found = set(matches(pattern))
            if found & read and not found & self.seen.outputs:
                self.seen.patterns.add(pattern)
        self.seen.patterns.update(_inferred_patterns(read, self._listed))


def _inferred_patterns(read: Iterable[str], listed: set[str]) -> Iterator[str]:
    """Yields, for each folder that was listed with no pattern, one whose every match was read."""
    kinds: dict[tuple[str, str], list[str]] = {}
    for path in read:
        if (folder := os.path.dirname(path)) in listed:
            kinds.setdefault((folder, os.path.splitext(path)[1]), []).append(path)
    for (folder, suffix), paths in kinds.items():
        stem = os.path.commonprefix([os.path.splitext(path)[0] for path in paths])  # noqa: RUF071
        for start in (os.path.join(folder, ""), stem.rstrip("0123456789")):
            if matches(f"{glob.escape(start)}*{suffix}") == sorted(paths):
                yield f"{start}*{suffix}"
                break
