"""Sorting the files that own code touches into inputs and outputs, for one import or one trial.

The audit hook calls a tracker's `reads`, `writes`, `starts` and the like. Once the code starts a
program, or uses a library that Python cannot see into, the tracker also compares folders between
the first calls. `conclude` returns all that it has `Seen`, of which recording.py makes a record.

It also notices when the code passes data through a file with a fixed name. Trials that ran side by
side would then read each other's data.
"""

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
from defarm.usercode.provenance.folder_diff import COMPARISONS, FolderDiff
from defarm.usercode.provenance.private_names import PrivateNames, is_older_than
from defarm.usercode.provenance.record import CHANGED
from defarm.usercode.provenance.source_scan import script_words

_MOST_NAMES = 5000


@dataclass(kw_only=True)
class Seen:
    """What a tracker has found out. Paths are those of this machine."""

    inputs: dict[str, str | None] = field(default_factory=dict)  # digests; None for an absent one
    patterns: set[str] = field(default_factory=set)  # a new match would be a new input
    unsure: set[str] = field(default_factory=set)  # inputs, perhaps, that changed as it ran
    outputs: set[str] = field(default_factory=set)
    overwritten: set[str] = field(default_factory=set)  # outputs that are neither logs nor private
    private: set[str] = field(default_factory=set)  # names that no other process would choose
    unseen: str = ""  # a library or a program whose reading Python does not see
    reads_relative: bool = False
    named: dict[str, str | None] = field(default_factory=dict)  # by its source, so perhaps read
    sources: dict[str, bytes] = field(default_factory=dict)  # of the modules that have run
    arrays: dict[str, str] = field(default_factory=dict)  # their digests after the import
    folder: str = ""  # the working folder after the import

    def __or__(self, later: "Seen") -> "Seen":
        """Joins the two into a new one. A file keeps the digest with which it was first read."""
        outputs = self.outputs | later.outputs
        inputs = later.inputs | self.inputs
        return Seen(
            inputs={path: digest for path, digest in inputs.items() if path not in outputs},
            patterns=self.patterns | later.patterns,
            unsure=self.unsure | later.unsure,
            outputs=outputs,
            overwritten=self.overwritten | later.overwritten,
            private=self.private | later.private,
            unseen=self.unseen or later.unseen,
            reads_relative=self.reads_relative or later.reads_relative,
            named=later.named | self.named,
            sources=self.sources | later.sources,
            arrays=self.arrays | later.arrays,
            folder=self.folder or later.folder,
        )


class FileTracker:
    """Hears of the code's events. `on_shared` is told of a fixed file that it passes data through.

    on_overwrite: is told of a fixed file before the first calls, or an algorithm, overwrite it.
    on_program: is told of the files that are compared, before the first calls start a program.
    loaded_at: the `file_time` at which this process took the code up.
    named: the files that the source names. other_threads: those that have nothing to do with it.
    """

    def __init__(
        self,
        *,
        code: Code,
        workspace: Workspace,
        earlier: Seen,
        loaded_at: int,
        named: Iterable[str],
        on_shared: Callable[[str], None],
        on_overwrite: Callable[[str], None] | None = None,
        on_program: Callable[[Iterable[str]], None] | None = None,
        other_threads: Collection[threading.Thread] = (),
    ) -> None:
        assert code.snapshot
        self.seen = earlier | Seen(unseen=code.source_scan.unseen)
        self.thread = threading.current_thread()
        self.other_threads = other_threads
        self.code = code
        self.workspace = workspace
        self._on_shared = on_shared
        self._on_overwrite = on_overwrite
        self._on_program = on_program
        self._loaded_at = loaded_at
        self._declared_folders = list(map(workspace.local, code.snapshot.index.folders))
        self._named_stamps = {p: s for p in map(workspace.local, named) if (s := stamp_of(p))}
        self.seen.named = {p: earlier.named.get(p) or file_digest(p) for p in self._named_stamps}
        self._stamps: dict[str, Stamp | None] = {}  # of each input, when it was first met
        self._opened: set[str] = set()
        self._writable: set[str] = set()  # opened for reading and writing, as a database is
        self._listed: set[str] = set()
        self._busy_folders: set[str] = set()  # it keeps private files in these
        self._in_commands: set[str] = set()  # named by a command, or by a script that it runs
        self._written_by_commands: set[str] = set()
        self._patterns: set[str] = set()
        self.private_names = PrivateNames(self.seen.private)
        self._first_program_at: int | None = None  # a `file_time`
        self._diff: FolderDiff | None = None
        self.calls = 0
        self.has_loaded_a_library = False
        if self.seen.unseen:
            self._started_diff()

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
        """The code writes this file, and it or a program then reads it."""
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
            if self._on_overwrite and self.calls < COMPARISONS:
                self._on_overwrite(self.workspace.original(path))
            if is_rewritten:
                self.seen.unsure.add(path)
            if is_rewritten or self._first_program_at is not None:
                self._passes_through(path)

    def probes(self, path: str, is_relative: bool) -> None:
        """The code asks whether the file is there, or how old it is."""
        if path not in self.seen.outputs:
            self._note_input(path, is_relative)

    def reads(self, path: str, is_relative: bool, may_write: bool) -> None:
        if path in self.seen.outputs:
            self._passes_through(path)
            return
        if len(self._opened) < _MOST_NAMES:
            self._opened.add(path)
        if may_write and not self._is_private(path):
            self._writable.add(path)
        self._note_input(path, is_relative)

    def _note_input(self, path: str, is_relative: bool) -> None:
        if path in self._stamps or os.path.isdir(path) or self._is_private(path):
            return
        stamp = stamp_of(path)
        if stamp and self._first_program_at is not None and self._is_new(path, stamp):
            self._output(path)
            self._passes_through(path)
            return
        self.seen.reads_relative |= is_relative
        if stamp or not os.path.exists(path):  # not a pipe or a device
            self._stamps[path] = stamp
            self.seen.inputs.setdefault(path, file_digest(path))

    def _is_new(self, path: str, stamp: Stamp) -> bool:
        """Says whether a program of this trial has made it."""
        assert self._diff and self._first_program_at is not None
        before = self._diff.first.get(path)
        return stamp != before if before else stamp.changed_ns >= self._first_program_at

    def lists(self, folder: str) -> None:
        self._listed.add(folder)

    def loads(self, library: str) -> None:
        self.reads(library, is_relative=False, may_write=False)
        self.has_loaded_a_library = True
        self.seen.unseen = self.seen.unseen or os.path.basename(library)
        self._started_diff()

    def globs(self, pattern: str) -> None:
        if len(self._patterns) < _MOST_NAMES:
            self._patterns.add(pattern)

    def starts(self, words: list[str], folder: str) -> None:
        """The code starts a program in this folder. `words` are those of its command."""
        diff = self._started_diff()
        if len(self._written_by_commands) < _MOST_NAMES:
            redirected = re.findall(r">\s*([^\s;&|<>]+)", " ".join(words))
            self._written_by_commands.update(self._paths_among(redirected, folder))
        if diff.comparisons < COMPARISONS and len(self._in_commands) < _MOST_NAMES:
            self._follow_command(words, folder, diff)
            if self._on_program:
                self._on_program(map(self.workspace.original, diff.first))
        if self._first_program_at is None:
            self._first_program_at = file_time()
        program = os.path.basename(words[0]) if words else "other processes"
        self.seen.unseen = self.seen.unseen or program
        if self.seen.overwritten:  # the program probably reads what was written for it
            self._passes_through(min(self.seen.overwritten))

    def _paths_among(self, words: Iterable[str], folder: str) -> list[str]:
        paths = (os.path.normpath(os.path.join(folder, word)) for word in words)
        return [path for path in dict.fromkeys(paths) if self._may_matter(path)]

    def _follow_command(self, words: list[str], folder: str, diff: FolderDiff) -> None:
        """Adds the files that a command names to the diff, and those that its scripts name."""
        modules = re.findall(r"-m (\S+)", " ".join(words))
        candidates = [*words, *(f"{name.replace('.', os.sep)}.py" for name in modules)]
        if words and os.sep not in words[0] and (program := shutil.which(words[0])):
            candidates.append(program)
        named = self._paths_among(candidates, folder)
        scripts = [path for path in named if path not in self._in_commands]
        their_words = [word for path in scripts for word in script_words(path)]
        in_scripts = self._paths_among(their_words, folder)
        self._in_commands.update(named, in_scripts)
        folders = [folder, *filter(os.path.isdir, in_scripts)]
        diff.include(folders=filter(self._may_matter, folders), files=named + in_scripts)

    def _may_matter(self, path: str) -> bool:
        """Says whether it could be one of the user's inputs or shared outputs."""
        if self._is_private(path) or is_virtual(path):
            return False
        if is_under(self.workspace.original(path), [self.code.job_folder]):
            return is_local(path)
        if is_library_territory(path):
            return os.path.isfile(path) and not is_installed_program(path)
        return True

    def _started_diff(self) -> FolderDiff:
        if not self._diff:
            home = self.workspace.local(os.path.dirname(self.code.entry) or self.code.job_folder)
            folders = [os.getcwd(), home, *self._declared_folders]
            self._diff = FolderDiff()
            self._diff.include(filter(self._may_matter, folders))
            self._diff.include(files=filter(self._may_matter, self.code.source_scan.named([])))
        return self._diff

    def called(self) -> None:
        """Looks at what the objective has changed, after each of its first calls."""
        self.calls += 1
        self._check_writable()
        self._check_named()
        if self._diff and self._diff.comparisons < COMPARISONS:
            self._diff.compare()
            if self._diff.comparisons == COMPARISONS:
                self._conclude_diff(self._diff)

    def _check_writable(self) -> None:
        """A database or a mapped array that has changed was written by the code itself."""
        for path in self._writable & self.seen.inputs.keys():
            if file_digest(path) != self.seen.inputs[path]:
                self._output(path)
                self._passes_through(path)

    def _check_named(self) -> None:
        """A named file that changes has been edited, unless a diff shows it to be an output."""
        for path, stamp in self._named_stamps.items():
            if path not in self.seen.outputs and stamp_of(path) != stamp:
                self.seen.named[path] = CHANGED
                self._started_diff()

    def _conclude_diff(self, diff: FolderDiff) -> None:
        for path in diff.written():
            self._output(path)
        for path in diff.overwritten():
            self._passes_through(path)
        if self._first_program_at is not None:
            public = {path for path in self._in_commands if not self._is_private(path)}
            for path in diff.numbered(public):
                self._passes_through(path)
            for folder in set(diff.churned()) - self._busy_folders:
                self._passes_through(os.path.join(folder, "*"))

    def _note_named(self, diff: FolderDiff) -> None:
        """What the source or a command names counts as read, unless it is an output."""
        named = {*self._in_commands, *self.code.source_scan.named(diff.first)} & diff.first.keys()
        named -= self.seen.outputs | self._stamps.keys()
        for path in (p for p in named if not (p.endswith(".log") or self._is_private(p))):
            if stamp_of(path) == diff.first[path]:
                self.seen.inputs.setdefault(path, file_digest(path))
            elif path in self._written_by_commands:
                self._output(path)
            else:
                self.seen.inputs.pop(path, None)
                self.seen.unsure.add(path)

    def _note_changes(self) -> None:
        """Marks the inputs that were edited since the code first met them."""
        for path, stamp in self._stamps.items():
            if path in self.seen.inputs and path not in self._writable and stamp_of(path) != stamp:
                if stamp is None and self._first_program_at is not None:  # it was awaited
                    self._output(path)
                else:
                    self.seen.inputs[path] = CHANGED

    def conclude(self, failed: bool) -> Seen:
        self._check_writable()
        self._check_named()
        if diff := self._diff:
            if diff.comparisons < COMPARISONS and (self.calls or failed):
                diff.compare()
                self._conclude_diff(diff)
            self._note_named(diff)
        self._note_changes()
        self._note_patterns()
        return self.seen

    @property
    def is_comparing_folders(self) -> bool:
        """Says whether it may yet find a file that a program passes data through."""
        return self._diff is not None and self._diff.comparisons < COMPARISONS

    def so_far(self) -> Seen:
        """Returns a copy of what it has seen, as `conclude` would complete it."""
        self._check_named()
        seen = self.seen
        self.seen = self.seen | Seen()
        try:
            if self._diff:
                self._note_named(self._diff)
            self._note_changes()
            self._note_patterns()
            return self.seen
        finally:
            self.seen = seen

    def _note_patterns(self) -> None:
        """A pattern counts if the code has read a match, and has written none."""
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
        folder = os.path.dirname(path)
        _, suffix = os.path.splitext(path)
        if folder in listed:
            kinds.setdefault((folder, suffix), []).append(path)
    for (folder, suffix), paths in kinds.items():
        stem = os.path.commonprefix([os.path.splitext(path)[0] for path in paths])  # noqa: RUF071
        for start in (os.path.join(folder, ""), stem.rstrip("0123456789")):
            if matches(f"{glob.escape(start)}*{suffix}") == sorted(paths):
                yield f"{start}*{suffix}"
                break
