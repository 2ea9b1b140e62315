"""A trial's use of own code: each finds it as new, is watched, and leaves nothing running."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from defarm.kit.definition import Algorithm
from defarm.patching import replaced
from defarm.usercode.calling.seeding import reseed, seed_compiled, seeded_globals
from defarm.usercode.code import Code
from defarm.usercode.process import interpreter
from defarm.usercode.process.claims import Claim
from defarm.usercode.process.loading import Loaded
from defarm.usercode.process.processes import FAMILY, end_marked
from defarm.usercode.process.rooms import leave_rooms
from defarm.usercode.process.stopping import Edited, SharedFile, pending, stop
from defarm.usercode.provenance import events
from defarm.usercode.provenance.record import Record
from defarm.usercode.provenance.survey import LOOKS
from defarm.usercode.provenance.watch import Seen

_CHECK_SECONDS = 1.0
_loaded: dict[tuple[Any, ...], Loaded] = {}
_edited: set[tuple[Any, ...]] = set()


class FileInUse(Exception):
    """Another command's trial has passed data through the same file."""


def _key(code: Code) -> tuple[Any, ...]:
    assert code.snapshot
    place = (code.working_folder, code.scratch, code.search_path, code.companion_files)
    return code.snapshot.digest, code.module, *place, *map(id, code.live)


def _discard(loaded: Loaded) -> None:
    if _loaded.pop(_key(loaded.code), None):
        loaded.close()


def _load(code: Code) -> Loaded:
    key = _key(code)
    if (loaded := _loaded.get(key)) and (
        loaded.is_edited(loaded.seen) or not loaded.has_current_data()
    ):
        _discard(loaded)
    if key not in _loaded:
        loaded = _loaded[key] = Loaded(code, key in _edited)
        try:
            loaded.load()
        except BaseException:
            _discard(loaded)
            if pending or not loaded.is_edited(Seen(), failed=True):
                raise
            _edited.add(key)
            raise Edited from None
    return _loaded[key]


def is_hosting() -> bool:
    return events.listener[0] is not None


def unload_all() -> None:
    """Ends what the imports have started, and removes this machine's copies of their files."""
    for loaded in list(_loaded.values()):
        _discard(loaded)
    _edited.clear()
    FAMILY.dismiss_guard()
    leave_rooms()


class Guest:
    """An objective or an algorithm during one trial. This one is not watched."""

    calls_to_watch = 0  # `called` must follow each of this many calls, and then each batch
    may_share_files = False  # for all that is known yet

    def __init__(self, function: Any) -> None:
        self.function = function
        self.record: Record | None = None
        self.companions: dict[str, Any] = {}  # the constraints that the job names
        self.generators: list[Any] = []  # of random numbers, which its modules keep

    def record_so_far(self) -> Record | None:
        """Raises Edited if its latest values may have come from another version of a file."""
        return None

    def end_processes(self) -> None:
        """Those that the trial has started."""

    def step_in(self) -> None:
        """Around an objective's calls."""

    def step_out(self) -> None:
        pass

    def called(self) -> None:
        pass


class _Watched(Guest):
    def __init__(self, code: Code, loaded: Loaded, on_shared: Any) -> None:
        super().__init__(loaded.function(code.attribute))
        self.code, self.loaded, self.calls_to_watch = code, loaded, LOOKS
        self.host: _Watched | None = None  # the own algorithm that calls it
        self._on_shared, self._sources = on_shared, len(loaded.modules.sources)
        self._changes: tuple[interpreter.Settings, interpreter.Settings] = ({}, {})
        self._check_at = 0.0
        self.companions = {each.name: loaded.companion(each) for each in code.companions}
        self.generators, self.mark = loaded.generators, range(0)

    @property
    def may_share_files(self) -> bool:  # type: ignore[override]
        return self.watch.is_surveying and not self.code.scratch

    def record_so_far(self) -> Record:
        with events.unheard():
            self._check_edits()
            return self.loaded.record(self.code, self.watch.so_far())

    def end_processes(self) -> None:
        end_marked(self.mark)

    def _check_edits(self) -> None:
        if self.loaded.is_edited(self.watch.seen):
            _edited.add(_key(self.loaded.code))
            stop(Edited())

    def arrive(self) -> None:
        interpreter.restore(self.loaded.settings)
        earlier = self.loaded.seen | self.loaded.seen_in_trials.get(self.code.attribute, Seen())
        self.watch = self.loaded.watch(earlier, self._on_shared)
        for path in self.loaded.shared:
            self._on_shared(path)

    def serve(self, host: "_Watched", usual: interpreter.Settings) -> None:
        mine, theirs = usual | self.loaded.settings, usual | host.loaded.settings
        self.host = host
        self._changes = interpreter.differing(mine, theirs), interpreter.differing(theirs, mine)

    def _take_over(self, other: "_Watched", changes: interpreter.Settings) -> None:
        if other.loaded is not self.loaded:
            if not other.code.live:
                other.loaded.modules.step_out()
            if not self.code.live:
                self.loaded.modules.step_in()
            interpreter.apply(changes)
        events.listener[0] = self.watch

    def step_in(self) -> None:
        if self.host:
            self._take_over(self.host, self._changes[0])

    def step_out(self) -> None:
        if self.host:
            self.host._take_over(self, self._changes[1])

    def called(self) -> None:
        if self.calls_to_watch:
            self.calls_to_watch -= 1
            self.watch.called()
        elif time.monotonic() > self._check_at:
            self._check_at = time.monotonic() + _CHECK_SECONDS
            self._check_edits()

    def conclude(self, failed: bool) -> None:
        loaded, seen = self.loaded, self.watch.conclude(failed)
        if loaded.is_edited(seen, failed):
            _edited.add(_key(loaded.code))
            stop(Edited())
        loaded.seen_in_trials[self.code.attribute] = seen
        if len(loaded.modules.sources) > self._sources:  # a late import serves every function
            loaded.seen = seen
        self.record = loaded.record(self.code, seen)


class _Visit:
    def __init__(self, alone: bool) -> None:
        self.guests: list[_Watched] = []
        self.is_sealed = True  # no Python of the user's runs
        self._alone = alone
        self._claims: dict[str, Claim] = {}

    def _on_shared(self, path: str) -> None:
        if path not in self._claims and len(self._claims) < 20:
            self._claims[path] = Claim(path)
        if not self._alone:
            stop(SharedFile(path))

    def invite(self, code: Code) -> Guest:
        if not code.snapshot:
            self.is_sealed = False
            return Guest(code.live[0])
        same_file = [each for each in self.guests if code.entry and each.code.entry == code.entry]
        loaded = same_file[0].loaded if same_file else _load(code)
        if (
            isinstance(function := loaded.function(code.attribute), Algorithm)
            and function.is_sealed
        ):
            sealed = Guest(function)  # it can reach nothing that would need watching
            sealed.record = loaded.record_of_import(code)
            return sealed
        self.is_sealed = False
        self.guests.append(_Watched(code, loaded, self._on_shared))
        return self.guests[-1]

    @contextmanager
    def running(self, seed: int) -> Iterator[None]:
        front, mark, failed = self.guests[-1], FAMILY.new_mark(), True
        imports = list(dict.fromkeys(guest.loaded for guest in self.guests))
        with ExitStack() as stack:
            stack.callback(lambda: self._tidy(imports, mark, failed))
            for loaded in imports:
                stack.enter_context(loaded.running())
            usual = interpreter.current() if len(imports) > 1 else {}
            for guest in self.guests:
                interpreter.restore(usual)
                guest.arrive()
                guest.mark = mark
            if len(self.guests) > 1:
                self.guests[0].serve(front, usual or interpreter.current())
            with FAMILY.marking(mark), seeded_globals(seed):
                try:
                    with self._in_front(front, imports, seed):
                        yield
                    failed = False
                finally:
                    self._conclude(failed)

    @contextmanager
    def _in_front(self, front: _Watched, imports: list[Loaded], seed: int) -> Iterator[None]:
        def urandom(size: int) -> bytes:
            return getattr(events.listener[0], "urandom", usual_urandom)(size)

        usual_urandom = os.urandom
        with ExitStack() as stack:
            for loaded in imports:
                stack.enter_context(reseed(loaded.unseeded, seed))
            if not front.code.live:
                front.loaded.modules.step_in()
                stack.callback(front.loaded.modules.step_out)
            stack.enter_context(replaced(os, "urandom", urandom))
            stack.callback(events.listener.__setitem__, 0, None)
            events.listener[0] = front.watch
            yield

    def _conclude(self, failed: bool) -> None:
        for guest in [] if pending else self.guests:
            guest.conclude(failed)
        if pending:
            raise pending[0]
        for path, claim in self._claims.items():
            if claim.is_contested():
                raise FileInUse(
                    f"another defarm command passes data through {path} too; set scratch = true"
                )

    def _tidy(self, imports: list[Loaded], mark: range, failed: bool) -> None:
        for claim in self._claims.values():
            claim.release()
        if failed or not all(loaded.code.live for loaded in imports):
            has_ended = sum(loaded.end_pools() for loaded in imports) + end_marked(mark) > 0
        else:  # the calling program may keep a pool for its callable
            has_ended = False
        for loaded in imports:
            if not loaded.is_untouched() or loaded.code.scratch or has_ended or pending:
                _discard(loaded)


@contextmanager
def hosting(codes: Sequence[Code | None], seed: int, alone: bool) -> Iterator[list[Guest | None]]:
    """For an objective and an algorithm. Unless the trial runs `alone`, it may raise SharedFile."""
    visit = _Visit(alone)
    try:
        guests = [visit.invite(code) if code else None for code in codes]
        if visit.is_sealed:
            seed_compiled(seed)
            yield guests
        else:
            with visit.running(seed) if visit.guests else seeded_globals(seed):
                yield guests
    finally:
        if not is_hosting():  # a model may itself call defarm.minimize
            pending.clear()
