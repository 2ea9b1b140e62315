"""One import of users' code, kept from trial to trial for as long as it is as good as new."""

import atexit
import ctypes
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial, reduce
from subprocess import CalledProcessError
from types import ModuleType
from typing import Any

import numpy as np

from defarm.errors import unknown
from defarm.locality import is_local, is_under
from defarm.patching import replaced
from defarm.usercode.calling.seeding import seeded_globals
from defarm.usercode.code import Code, Companion
from defarm.usercode.process import interpreter
from defarm.usercode.process.libraries import digest_as_loaded, open_anew
from defarm.usercode.process.modules import Modules, importing_as_submitted, without_local_modules
from defarm.usercode.process.place import Place
from defarm.usercode.process.processes import FAMILY, end_marked
from defarm.usercode.provenance import events
from defarm.usercode.provenance.digests import content_digest, file_digest, stamp_of
from defarm.usercode.provenance.listings import listing_digest
from defarm.usercode.provenance.record import Record, name_of
from defarm.usercode.provenance.state import State
from defarm.usercode.provenance.watch import Seen, Watch

_REGISTER = atexit.register
_MOST_OUTPUTS = 200
_POOL_PRIORITY = 15  # that of a multiprocessing.Pool's finaliser


def _finalisers() -> dict[Any, Any]:
    return dict(getattr(sys.modules.get("multiprocessing.util"), "_finalizer_registry", {}))


def _reusable() -> set[Any]:
    """joblib keeps its workers for the next call."""
    homes = (sys.modules.get(f"{top}loky.reusable_executor") for top in ("", "joblib.externals."))
    return set(filter(None, (getattr(home, "_executor", None) for home in homes)))


def _contents(module: ModuleType) -> list[tuple[str, Any]]:
    named = list(vars(module).items())
    return [(n, v) for n, v in named if not (n.startswith("__") or isinstance(v, ModuleType))]


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) or type(value).__name__ in ("DataFrame", "Series")


def _attribute_of(module: Any, attribute: str) -> Any:
    first = attribute.partition(".")[0]
    if not hasattr(module, first):
        raise unknown(
            "function", first, [n for n, value in vars(module).items() if callable(value)]
        )
    return reduce(getattr, attribute.split("."), module)


class Loaded:
    """Making one imports nothing yet."""

    def __init__(self, code: Code, mirrored: bool = False) -> None:
        assert code.snapshot
        self.code, self.index, self.place = code, code.snapshot.index, Place(code, mirrored)
        self.modules = Modules(code, self.place, self._note_state)
        self.seen = Seen()  # during the import
        self.seen_in_trials: dict[str, Seen] = {}  # by attribute; a library may keep what it read
        self.shared: list[str] = []  # the files that the import passes data through
        self.settings: interpreter.Settings = {}
        self.added_to_path: list[str] = []
        self.unseeded: list[Any] = []  # the generators that it has made with no seed
        self.generators: list[Any] = []  # all that it keeps
        self._others: dict[tuple[str, str], ModuleType] = {}
        self.strangers = set(threading.enumerate())
        self._subject: Any = code.live[0] if code.live else None
        self._states: list[tuple[Callable[[], list[Any]], str]] = []
        self._empty_caches: list[Any] = []
        self._arrays: dict[str, str] = {}
        self._imported = False
        self._records: dict[str, Record] = {}
        self._mark = FAMILY.new_mark()
        self._at_exit: list[Callable[[], Any]] = []
        self._pools: list[Callable[[], Any]] = []
        self._declared = {path: stamp_of(path) for path in self.index.declared}

    def watch(self, earlier: Seen, on_shared: Callable[[str], None]) -> Watch:
        strangers = self.strangers - {threading.current_thread()}
        return Watch(self.code, self.place, earlier, strangers, on_shared)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Whatever its code does to this process meanwhile is undone afterwards."""
        events.listen()
        usual, finalisers, reusable = interpreter.current(), _finalisers(), _reusable()
        with ExitStack() as stack:
            stack.enter_context(importing_as_submitted())
            stack.enter_context(events.reporting_probes())
            stack.callback(events.listener.__setitem__, 0, None)
            if self.code.live:  # it is part of the calling program, and has its ways
                stack.callback(interpreter.restore, {"folder": usual["folder"]})
                yield
                return
            stack.callback(interpreter.restore, usual)
            stack.enter_context(without_local_modules())
            stack.enter_context(replaced(atexit, "register", self._register))
            stack.enter_context(replaced(ctypes, "_dlopen", open_anew))
            try:
                yield
            except (FileNotFoundError, CalledProcessError) as error:
                if not hasattr(error, "__notes__") and (hint := self.place.what_it_lacks()):
                    error.add_note(f"({hint})")
                raise
            finally:
                new = _finalisers().items() - finalisers.items()
                self._pools += [end for (priority, _), end in new if priority == _POOL_PRIORITY]
                self._pools += [
                    partial(pool.shutdown, kill_workers=True) for pool in _reusable() - reusable
                ]

    def _register(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
        if not is_local(sys._getframe(1).f_code.co_filename):
            return _REGISTER(function, *arguments, **named)
        self._at_exit.append(partial(function, *arguments, **named))
        return function

    def load(self) -> None:
        if self.code.live:
            state = State(self.code.live)
            self._empty_caches = [each for each in state.caches if not each.cache_info().currsize]
            self.generators = list({id(each): each for each in state.generators}.values())
            return
        with self.running(), FAMILY.marking(self._mark), seeded_globals(0) as entropy:
            usual, code, place = interpreter.current(), self.code, self.place
            search_path = list(map(place.local, code.search_path))
            start = interpreter.of_a_script(place.local(code.entry), search_path, place.start)
            interpreter.apply(start)
            watch = self.watch(Seen(), self.shared.append)
            self.modules.step_in()
            try:
                with replaced(os, "urandom", watch.urandom):
                    events.listener[0] = watch
                    self._subject = (
                        self.modules.import_file(code.module, code.entry)
                        if code.module
                        else pickle.loads(self.index.pickled)
                    )
                    self._others = {
                        each: self.modules.import_file(*each) for each in code.companion_files
                    }
                events.listener[0] = None
                self._take_stock(entropy.has_seeded)
            finally:
                events.listener[0] = None
                self.modules.step_out()
            self.seen, now = watch.conclude(failed=False), interpreter.current()
            self.added_to_path = [os.path.abspath(e) for e in sys.path if e not in start["path"]]
            self.settings = {name: now[name] for name in start} | interpreter.differing(now, usual)
            self.settings["folder"] = place.working_folder(now["folder"])
            self._at_exit[:0] = [log.close for log in interpreter.new_log_files(now, usual)]
            for name in ("SIGINT", "SIGTERM"):  # these stay defarm's
                self.settings.pop(name, None)

    def _take_stock(self, has_seeded: Callable[[Any], bool]) -> None:
        self._imported = True
        modules = self.modules.executed
        holders: list[Callable[[], list[Any]]] = [partial(_contents, each) for each in modules]
        holders += [] if self.code.module else [lambda: [self._subject]]
        states = [State(contents()) for contents in holders]
        self._states = list(zip(holders, (state.digest for state in states), strict=True))
        generators = {id(each): each for state in states for each in state.generators}
        self.generators = list(generators.values())
        self.unseeded = list(filter(has_seeded, self.generators))
        for module in modules:
            arrays = (item for item in _contents(module) if _is_array(item[1]))
            self._arrays |= {name: State([array]).digest for name, array in arrays}

    def _note_state(self, module: ModuleType) -> None:
        if self._imported:
            with events.unheard():
                self._states.append((partial(_contents, module), State(_contents(module)).digest))

    def function(self, attribute: str) -> Any:
        return _attribute_of(self._subject, attribute) if attribute else self._subject

    def companion(self, which: Companion) -> Any:
        module = self._others.get((which.module, which.entry), self._subject)
        return _attribute_of(module, which.attribute)

    def is_untouched(self) -> bool:
        """Whether the next trial would find all as the first did."""
        for cache in self._empty_caches:
            cache.cache_clear()
        if not self._states:
            return True
        with without_local_modules():
            self.modules.step_in()  # or its classes could pass for a library's of the same name
            try:
                states = ((State(contents()), digest) for contents, digest in self._states)
                return all(state.digest == digest and not state.hidden for state, digest in states)
            finally:
                self.modules.step_out()

    def has_current_data(self) -> bool:
        seen = (self.seen, *self.seen_in_trials.values())
        return all(file_digest(path) == d for each in seen for path, d in each.inputs.items())

    def is_edited(self, seen: Seen, failed: bool = False) -> bool:
        """Whether it may have met a submitted file in another version than the submitted one."""
        if self.place.mirror or self.code.live:
            return False
        if any(stamp_of(p) != old and p not in seen.outputs for p, old in self._declared.items()):
            return True
        sources = self.index.sources
        # Other processes import from the disk.
        met = {
            *seen.inputs,
            *([*self.index.used, *self.modules.sources] if failed or seen.unseen else []),
        }
        return any(
            file_digest(path) != content_digest(path, sources[path])
            for path in met & sources.keys() - seen.outputs
        )

    def record_of_import(self, code: Code) -> Record:
        key = repr((code.attribute, code.defaults))
        if key not in self._records:
            self._records[key] = self.record(code, self.seen)
        return self._records[key]

    def record(self, code: Code, seen: Seen) -> Record:
        """`code` is one of the functions in it."""
        assert code.snapshot
        index, original = code.snapshot.index, self.place.original

        def name(path: str) -> str:
            return name_of(original(path), code.job_folder)

        sources = {path: index.sources[path] for path in index.used} | self.modules.sources
        compiled = [path for path in self.modules.files().values() if path not in sources]
        compiled += [code.entry] if code.entry and not is_local(code.entry) else []
        outputs = set(map(original, seen.outputs))
        files: dict[str, str | None] = {
            **{path: digest for path, digest in index.declared.items() if path not in outputs},
            **{
                path: digest
                for path in compiled
                if (digest := digest_as_loaded(self.place.local(path)) or digest_as_loaded(path))
            },
            **{original(path): digest for path, digest in seen.inputs.items()},
            **{path: content_digest(path, source) for path, source in sources.items()},
        }
        declared = [*index.folders, *index.declared]
        folder = self.settings.get("folder", code.working_folder)
        return Record(
            entry=code.entry and name(code.entry),
            files={name(path): files[path] for path in sorted(files)},
            listings={
                p: listing_digest(p, self.place.local(code.job_folder))
                for p in map(name, seen.patterns)
            },
            unsure=sorted(map(name, seen.unsure))[:_MOST_OUTPUTS],
            declared=None if code.declared is None else list(map(name, code.declared)),
            outputs=list(
                map(
                    name,
                    sorted(outputs, key=lambda p: (not is_under(p, declared), p))[:_MOST_OUTPUTS],
                )
            ),
            scratch=code.scratch,
            folder=name(folder) if seen.reads_relative and not self.code.scratch else "",
            unseen=seen.unseen if code.declared is None else "",
            arrays=self._arrays,
            defaults=code.defaults,
            state=code.state,
            hidden=code.hidden,
        )

    def end_pools(self) -> bool:
        """Gently: a pool whose workers were killed starts others, or hangs the exit."""
        ending = [threading.Thread(target=end, daemon=True) for end in self._pools]
        self._pools = []
        for thread in ending:
            thread.start()
            thread.join(2)
        return bool(ending)

    def close(self) -> None:
        if self._at_exit:
            with self.running(), FAMILY.marking(self._mark):
                with suppress(OSError):
                    interpreter.apply(self.settings)
                while self._at_exit:
                    with suppress(Exception, SystemExit):
                        self._at_exit.pop()()
        self.end_pools()
        end_marked(self._mark)
        self.modules.close()
        self.place.close()
