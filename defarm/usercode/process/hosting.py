"""A trial's use of a user's code: it is seeded and watched, and its record is made."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from subprocess import CalledProcessError
from typing import Any

from defarm.usercode.calling.randomness import reseed, seeded
from defarm.usercode.code import Code
from defarm.usercode.errors import Abort, Edited, Restart, SharedFile
from defarm.usercode.process.loading import Interpreter, Loaded
from defarm.usercode.provenance import events
from defarm.usercode.provenance.record import Record
from defarm.usercode.provenance.recording import record_of
from defarm.usercode.provenance.shared_files import FileLock
from defarm.usercode.provenance.survey import LOOKS
from defarm.usercode.provenance.watch import Seen, Watch

_CHECK_SECONDS = 1.0
_MOST_LOCKS = 20


class FileInUse(Exception):
    """Another command's trial has passed data through the same file."""


def _refuse_contested(locks: dict[str, FileLock]) -> None:
    for path, lock in locks.items():
        if lock.is_contested():
            raise FileInUse(
                f"another defarm command passes data through {path} too; set scratch = true"
            )


class Hosted:
    """An objective or an algorithm during one trial. This one is not watched."""

    calls_to_watch = 0  # `called` must follow each of this many calls, and then each batch
    may_share_files = False  # for all that is known yet
    input_count = 0

    def __init__(self, function: Any, abort: Abort) -> None:
        self.function = function
        self.abort = abort
        self.record: Record | None = None
        self.companions: dict[str, Any] = {}  # the constraints that the job names
        self.generators: list[Any] = []  # of random numbers, which its modules keep

    def record_so_far(self) -> Record | None:
        """Raises Edited if its latest values may have come from another version of a file."""
        return None

    def step_in(self) -> None:
        """An objective's calls begin. Until `step_out`, what is read is not the algorithm's."""

    def step_out(self) -> None:
        pass

    def called(self) -> None:
        pass


class _Watched(Hosted):
    def __init__(
        self, code: Code, loaded: Loaded, host: "Host", on_shared: Callable[[str], None]
    ) -> None:
        super().__init__(loaded.function(code.attribute), host.abort)
        self.code = code
        self.loaded = loaded
        self._interpreter = host.interpreter
        self.companions = {each.name: loaded.companion(each) for each in code.companions}
        self.generators = loaded.generators
        self.calls_to_watch = LOOKS
        self._check_at = 0.0
        self.is_behind_an_algorithm = False
        earlier = loaded.seen | loaded.seen_in_trials.get(code.attribute, Seen())
        others = (
            () if host.interpreter else set(threading.enumerate()) - {threading.current_thread()}
        )
        self.watch = Watch(
            code, loaded.workspace, earlier, loaded.loaded_at, code.named_files, on_shared, others
        )
        for path in loaded.shared_files:
            on_shared(path)

    @property
    def may_share_files(self) -> bool:  # type: ignore[override]
        return self.watch.is_surveying and not self.code.scratch

    @property
    def input_count(self) -> int:  # type: ignore[override]
        return len(self.watch.seen.inputs) + len(self.watch.seen.sources)

    def record_so_far(self) -> Record:
        with events.not_watched():
            self._check_edits()
            return record_of(self.code, self.watch.so_far(), self.loaded.workspace)

    def _check_edits(self, failed: bool = False) -> None:
        if self.loaded.is_edited(self.watch.seen, failed):
            self.abort.now(Edited())

    def step_in(self) -> None:
        if self.is_behind_an_algorithm:
            events.begin(self.watch)

    def step_out(self) -> None:
        if self.is_behind_an_algorithm:
            events.end(self.watch)

    def called(self) -> None:
        if self.calls_to_watch:
            self.calls_to_watch -= 1
            self.watch.called()
        elif time.monotonic() > self._check_at:
            self._check_at = time.monotonic() + _CHECK_SECONDS
            self._check_edits()

    def conclude(self, failed: bool) -> None:
        loaded = self.loaded
        seen = loaded.conclude(self.watch, self._interpreter, failed)
        self._check_edits(failed)
        is_as_before = seen == loaded.seen_in_trials.get(self.code.attribute) and not seen.patterns
        loaded.seen_in_trials[self.code.attribute] = seen
        if len(seen.sources) > len(loaded.seen.sources):  # a late import serves every function
            loaded.seen = seen | loaded.seen
        if not (is_as_before and loaded.latest_record[0] is self.code):
            loaded.latest_record = self.code, record_of(self.code, seen, loaded.workspace)
        self.record = loaded.latest_record[1]


class Host:
    """The user's code in one process. Without an interpreter, that is the caller's process."""

    def __init__(self, interpreter: Interpreter | None = None) -> None:
        self.interpreter = interpreter
        self.abort = Abort()
        self.is_edited = False  # a file has changed, so the submitted copy is to run
        self.is_hosting = False
        self._loaded: dict[Any, Loaded] = {}

    def load(self, code: Code) -> Loaded:
        key = code.import_key if self.interpreter else id(code.live)
        if key in self._loaded:
            if not self._loaded[key].has_current_data():
                if self.interpreter:
                    raise Restart
                self._loaded[key].seen_in_trials.clear()
            return self._loaded[key]
        loaded = Loaded(code)
        if not self.interpreter:
            loaded.note_state([])
        else:
            with self._explaining([loaded]):
                try:
                    loaded.load(self.interpreter, self.is_edited)
                except BaseException:
                    if not self.abort.reason and loaded.is_edited(Seen(), failed=True):
                        raise Edited from None
                    raise
        self._loaded[key] = loaded
        return loaded

    def is_as_new(self) -> bool:
        if self.interpreter and not self.interpreter.is_as_new():
            return False
        return all(each.is_as_new() for each in self._loaded.values())

    @staticmethod
    @contextmanager
    def _explaining(imports: list[Loaded]) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, CalledProcessError) as error:
            hints = filter(None, (each.workspace.what_it_lacks() for each in imports))
            if not hasattr(error, "__notes__") and (hint := next(hints, "")):
                error.add_note(f"({hint})")
            raise

    def _host(self, code: Code, loaded: Loaded, on_shared: Callable[[str], None]) -> Hosted:
        if not code.is_sealed:
            return _Watched(code, loaded, self, on_shared)
        sealed = Hosted(loaded.function(code.attribute), self.abort)  # it can read nothing
        sealed.record = record_of(code, replace(loaded.seen, named={}), loaded.workspace)
        return sealed

    @contextmanager
    def hosting(
        self, function: Code | None, algorithm: Code | None, seed: int, alone: bool
    ) -> Iterator[list[Hosted | None]]:
        """Gives the objective and the algorithm. Unless `alone`, it may raise SharedFile."""
        locks: dict[str, FileLock] = {}

        def on_shared(path: str) -> None:
            if path not in locks and len(locks) < _MOST_LOCKS:
                locks[path] = FileLock(path)
                stack.callback(locks[path].release)
            if not alone:
                self.abort.now(SharedFile(path))

        with ExitStack() as stack:
            imports = self._imports_for(function, algorithm)
            hosted: list[Hosted | None] = []
            for code in (function, algorithm):
                if code is None:
                    hosted.append(None)
                elif code in imports:
                    hosted.append(self._host(code, imports[code], on_shared))
                else:
                    hosted.append(Hosted(code.live, self.abort))
            stack.enter_context(seeded(seed, all_threads=bool(self.interpreter)))
            for loaded in set(imports.values()):
                reseed(loaded.unseeded, seed)
                stack.callback(loaded.empty_caches)
            stack.enter_context(self._explaining(list(imports.values())))
            try:
                with self._watching([each for each in hosted if isinstance(each, _Watched)]):
                    yield hosted
            except Exception:  # the other command may have caused it
                _refuse_contested(locks)
                raise
            _refuse_contested(locks)

    def _imports_for(self, function: Code | None, algorithm: Code | None) -> dict[Any, Loaded]:
        if function and algorithm and function.entry and function.entry == algorithm.entry:
            return dict.fromkeys((function, algorithm), self.load(function))
        # The objective comes last, so that the process is left in its folder.
        return {code: self.load(code) for code in (algorithm, function) if code and code.snapshot}

    @contextmanager
    def _watching(self, watched: Sequence[_Watched]) -> Iterator[None]:
        with ExitStack() as stack:
            if watched:
                watched[0].is_behind_an_algorithm = len(watched) > 1
                if not self.interpreter:  # defarm's own paths may be relative
                    stack.callback(os.chdir, os.getcwd())
                stack.enter_context(events.EVENTS_PATCH)
                events.begin(watched[-1].watch)
            self.is_hosting = True
            failed = True
            try:
                yield
                failed = False
            finally:
                self.is_hosting = False
                if watched:
                    events.end(watched[-1].watch)
                self.abort.check()
                for each in watched:
                    each.conclude(failed)
