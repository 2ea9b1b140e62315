"""Lending a user's code to one trial: it is seeded and tracked, and its record is made.

A process has one `Host`, which keeps what it has imported. For each trial, `Host.hosting` gives a
`Hosted` objective and algorithm. When that block ends, each has the `record` of what it has read.
"""

import os
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from subprocess import CalledProcessError

from defarm.usercode.calling.randomness import RandomGenerator, reseed, seeded
from defarm.usercode.code import Code, ImportKey
from defarm.usercode.declaring import UserObject
from defarm.usercode.errors import Abort, Edited, Restart
from defarm.usercode.process.loading import Interpreter, Loaded
from defarm.usercode.provenance import audit_hook
from defarm.usercode.provenance.claims import TrialClaims
from defarm.usercode.provenance.file_tracker import FileTracker, Seen
from defarm.usercode.provenance.folder_diff import COMPARISONS
from defarm.usercode.provenance.record import Record
from defarm.usercode.provenance.recording import record_of

_CHECK_SECONDS = 1.0


@contextmanager
def _explaining_missing_files(imports: list[Loaded]) -> Iterator[None]:
    """A file may be missing only because the code runs in a scratch folder, or on another host."""
    try:
        yield
    except (FileNotFoundError, CalledProcessError) as error:
        causes = filter(None, (each.workspace.what_it_lacks() for each in imports))
        if not hasattr(error, "__notes__") and (cause := next(causes, "")):
            error.add_note(f"({cause})")
        raise


class Hosted:
    """An objective or an algorithm during one trial. This one is not tracked."""

    calls_to_watch = 0  # `called` must follow each of this many calls, and then each batch
    may_share_files = False  # for all that is known yet
    input_count = 0

    def __init__(self, function: UserObject, abort: Abort) -> None:
        self.function = function
        self.abort = abort
        self.record: Record | None = None
        self.companions: dict[str, UserObject] = {}  # the constraints that the job names
        self.generators: list[RandomGenerator] = []  # those that its modules keep

    def record_so_far(self) -> Record | None:
        """Raises Edited if its latest values may have come from another version of a file."""
        return None

    def step_in(self) -> None:
        """An objective's calls begin. Until `step_out`, what is read is not the algorithm's."""

    def step_out(self) -> None:
        pass

    def called(self) -> None:
        """A call, or a batch of them, has returned."""


class _Tracked(Hosted):
    """One whose use of files is tracked."""

    def __init__(
        self, code: Code, loaded: Loaded, host: "Host", claims: TrialClaims, is_objective: bool
    ) -> None:
        super().__init__(loaded.function(code.attribute), host.abort)
        self.code = code
        self.loaded = loaded
        self._interpreter = host.interpreter
        self.companions = {each.name: loaded.companion(each) for each in code.companions}
        self.generators = loaded.generators
        self.calls_to_watch = COMPARISONS
        self._claims = claims
        self._check_at = 0.0
        self.is_behind_an_algorithm = False
        earlier = loaded.seen | loaded.seen_in_trials.get(code.attribute, Seen())
        # In the caller's process, the threads that run already are none of the model's.
        others = set() if host.interpreter else set(threading.enumerate())
        self.tracker = FileTracker(
            code=code,
            workspace=loaded.workspace,
            earlier=earlier,
            loaded_at=loaded.loaded_at,
            named=code.named_files,
            on_overwrite=claims.before_overwriting,
            # An algorithm's own model may hold files from another process.
            on_program=claims.before_program if is_objective else None,
            on_shared=claims.passes_through,
            other_threads=others - {threading.current_thread()},
        )
        for path in loaded.shared_files:
            claims.passes_through(path)

    @property
    def may_share_files(self) -> bool:  # type: ignore[override]
        return self.tracker.is_comparing_folders and not self.code.scratch

    @property
    def input_count(self) -> int:  # type: ignore[override]
        return len(self.tracker.seen.inputs) + len(self.tracker.seen.sources)

    def record_so_far(self) -> Record:
        with audit_hook.not_tracked():
            self._check_edits()
            return record_of(self.code, self.tracker.so_far(), self.loaded.workspace)

    def _check_edits(self, failed: bool = False) -> None:
        if self.loaded.is_edited(self.tracker.seen, failed):
            self.abort.now(Edited())

    def step_in(self) -> None:
        if self.is_behind_an_algorithm:
            audit_hook.begin(self.tracker)

    def step_out(self) -> None:
        if self.is_behind_an_algorithm:
            audit_hook.end(self.tracker)

    def called(self) -> None:
        if self.calls_to_watch:
            self.calls_to_watch -= 1
            self.tracker.called()
        elif time.monotonic() > self._check_at:
            self._check_at = time.monotonic() + _CHECK_SECONDS
            self._check_edits()
        self._claims.after_calls()

    def conclude(self, failed: bool) -> None:
        loaded = self.loaded
        seen = loaded.conclude(self.tracker, self._interpreter, failed)
        self._check_edits(failed=failed)
        is_as_before = seen == loaded.seen_in_trials.get(self.code.attribute) and not seen.patterns
        loaded.seen_in_trials[self.code.attribute] = seen
        if len(seen.sources) > len(loaded.seen.sources):  # a late import serves every function
            loaded.seen = seen | loaded.seen
        # Making a record takes longer than a quick trial, so the last one serves if it can.
        if not is_as_before or loaded.latest_code is not self.code:
            loaded.latest_code = self.code
            loaded.latest_record = record_of(self.code, seen, loaded.workspace)
        self.record = loaded.latest_record


class Host:
    """The user's code in one process. Without an interpreter, that is the caller's process."""

    def __init__(self, interpreter: Interpreter | None = None) -> None:
        self.interpreter = interpreter
        self.abort = Abort()
        self.is_edited = False  # a file has changed, so the submitted copy is to run
        self.is_hosting = False
        self._loaded: dict[ImportKey | int, Loaded] = {}

    def load(self, code: Code) -> Loaded:
        """Imports the code, once. Raises Restart if only a new process can run it rightly."""
        key = code.import_key if self.interpreter else id(code.live)
        if key not in self._loaded:
            self._loaded[key] = self._load_anew(code)
        elif not self._loaded[key].has_current_data():
            if self.interpreter:
                raise Restart
            self._loaded[key].seen_in_trials.clear()
        return self._loaded[key]

    def _load_anew(self, code: Code) -> Loaded:
        loaded = Loaded(code)
        if not self.interpreter:
            loaded.note_state([])
            return loaded
        with _explaining_missing_files([loaded]):
            try:
                loaded.load(self.interpreter, self.is_edited, self.abort)
            except BaseException:
                if not self.abort.reason and loaded.is_edited(Seen(), failed=True):
                    raise Edited from None
                raise
        return loaded

    def is_as_new(self) -> bool:
        if self.interpreter and not self.interpreter.is_as_new():
            return False
        return all(each.is_as_new() for each in self._loaded.values())

    def _host(self, code: Code, loaded: Loaded, claims: TrialClaims, is_objective: bool) -> Hosted:
        if not code.is_sealed:
            return _Tracked(code, loaded, self, claims, is_objective)
        sealed = Hosted(loaded.function(code.attribute), self.abort)  # it can read nothing
        sealed.record = record_of(code, replace(loaded.seen, named={}), loaded.workspace)
        return sealed

    @contextmanager
    def hosting(
        self, function: Code | None, algorithm: Code | None, seed: int, alone: bool
    ) -> Iterator[list[Hosted | None]]:
        """Gives the objective and the algorithm. Unless `alone`, it may raise SharedFile."""
        self.abort = Abort()  # the caller's process goes on after a trial that was stopped
        with ExitStack() as stack:
            claims = TrialClaims(self.abort, alone)
            stack.callback(claims.release)
            imports = self._imports_for(function, algorithm)
            hosted: list[Hosted | None] = []
            for code in (function, algorithm):
                if code is None:
                    hosted.append(None)
                elif code in imports:
                    is_objective = code is function
                    hosted.append(self._host(code, imports[code], claims, is_objective))
                else:
                    hosted.append(Hosted(code.live, self.abort))
            stack.enter_context(seeded(seed, all_threads=bool(self.interpreter)))
            for loaded in set(imports.values()):
                reseed(loaded.unseeded, seed)
                stack.callback(loaded.empty_caches)
            stack.enter_context(_explaining_missing_files(list(imports.values())))
            try:
                with self._tracking([each for each in hosted if isinstance(each, _Tracked)]):
                    yield hosted
            except Exception:  # the other command may have caused it
                claims.refuse_contested()
                raise
            claims.refuse_contested()

    def _imports_for(self, function: Code | None, algorithm: Code | None) -> dict[Code, Loaded]:
        if function and algorithm and function.entry and function.entry == algorithm.entry:
            return dict.fromkeys((function, algorithm), self.load(function))
        # The objective comes last, so that the process is left in its folder.
        return {code: self.load(code) for code in (algorithm, function) if code and code.snapshot}

    @contextmanager
    def _tracking(self, tracked: Sequence[_Tracked]) -> Iterator[None]:
        """With an objective and an algorithm, the algorithm is tracked, except within a call."""
        with ExitStack() as stack:
            if tracked:
                tracked[0].is_behind_an_algorithm = len(tracked) > 1
                if not self.interpreter:  # defarm's own paths may be relative
                    stack.callback(os.chdir, os.getcwd())
                stack.enter_context(audit_hook.REPORTING_PATCH)
                audit_hook.begin(tracked[-1].tracker)
            self.is_hosting = True
            failed = True
            try:
                yield
                failed = False
            finally:
                self.is_hosting = False
                if tracked:
                    audit_hook.end(tracked[-1].tracker)
                self.abort.check()
                for each in tracked:
                    each.conclude(failed)
