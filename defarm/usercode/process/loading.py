"""Importing a user's code into the process that belongs to it, and telling if that is as new.

The `Interpreter` changes how that process imports, and a `Loaded` is one import. A process may
serve another trial only while both are as new: else a trial's result would depend on the last one.
"""

import decimal
import importlib.util
import linecache
import logging
import os
import pickle
import sys
import threading
import warnings
from functools import partial, reduce
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType

import numpy as np

from defarm.compiler.runtime import ignore_cache_option
from defarm.errors import unknown
from defarm.internals import raw_environment
from defarm.locality import file_of, is_local, is_local_module
from defarm.system.descendants import helper_processes
from defarm.system.paths import file_time
from defarm.usercode.calling.randomness import ENTROPY_PATCH, RandomGenerator, seeded
from defarm.usercode.code import Code, Companion
from defarm.usercode.declaring import UserObject
from defarm.usercode.errors import Abort
from defarm.usercode.process.workspace import Workspace
from defarm.usercode.provenance import audit_hook
from defarm.usercode.provenance.claims import refuse_in_use
from defarm.usercode.provenance.digests import content_digest, file_digest, stamp_of
from defarm.usercode.provenance.file_tracker import FileTracker, Seen
from defarm.usercode.provenance.record import CHANGED, Record
from defarm.usercode.provenance.state import State


def _globals_of(module: ModuleType) -> list[tuple[str, object]]:
    named = list(vars(module).items())
    return [(n, v) for n, v in named if not (n.startswith("__") or isinstance(v, ModuleType))]


def _state_of(module: ModuleType) -> State:
    return State(_globals_of(module), reads_code=False)


def _process_settings() -> dict[str, object]:
    """Returns the settings that commonly decide what a model computes or logs, for comparing."""
    return {
        "folder": os.getcwd(),
        "environment": raw_environment(),
        "NumPy's errors": np.geterr(),
        "warnings that raise": [each for each in warnings.filters if each[0] == "error"],
        "decimal precision": decimal.getcontext().prec,
        "decimal rounding": decimal.getcontext().rounding,
        "logging level": logging.root.level,
        "logging handlers": tuple(logging.root.handlers),
    }


def _surroundings() -> dict[str, object]:
    """Returns all that a trial could leave changed, outside the user's own modules."""
    return _process_settings() | {
        "path": sys.path[:],
        "threads": set(threading.enumerate()),
        "processes": helper_processes(),
    }


class Interpreter:
    """The Python of a process that belongs to a user's code. Making one changes it for good."""

    def __init__(self) -> None:
        self.modules: dict[ModuleType, State] = {}  # the user's, as they were when imported
        self._names = set(sys.modules)
        self._as_new: dict[str, object] = {}
        execute = SourceFileLoader.exec_module

        def exec_module(loader: SourceFileLoader, module: ModuleType) -> None:
            if is_local(loader.path):
                self._execute(loader.path, module)
            else:
                execute(loader, module)

        SourceFileLoader.exec_module = exec_module  # type: ignore[method-assign,assignment]
        # numba's own cache would bring back the data and helpers of an earlier version.
        ignore_cache_option(is_local)
        ENTROPY_PATCH.__enter__()
        audit_hook.REPORTING_PATCH.__enter__()
        sys.dont_write_bytecode = True

    def _execute(self, path: str, module: ModuleType) -> None:
        """Runs the submitted source if there is one, and never a .pyc, which may be stale."""
        tracker = audit_hook.current_tracker()
        source = None
        if tracker and tracker.code.snapshot:
            source = tracker.code.snapshot.index.sources.get(tracker.workspace.original(path))
        source = Path(path).read_bytes() if source is None else source
        if tracker:
            tracker.seen.sources[path] = source
        program = compile(source, path, "exec", dont_inherit=True)
        lines = importlib.util.decode_source(source).splitlines(keepends=True)
        # Tracebacks must show this source too. With no time, the entry is never checked.
        linecache.cache[path] = (len(source), None, lines, path)
        exec(program, vars(module))
        with audit_hook.not_tracked():
            self.modules[module] = _state_of(module)

    def new_files(self) -> dict[str, str]:
        """Returns the file or folder of each of the user's modules that is new since last time."""
        if len(sys.modules) == len(self._names):
            return {}
        new = sys.modules.keys() - self._names
        self._names = set(sys.modules)
        local = (name for name in new if is_local_module(sys.modules[name]))
        return {name: str(file_of(sys.modules[name])) for name in local}

    def take_stock(self) -> None:
        self.modules = {module: _state_of(module) for module in self.modules}
        self._as_new = _surroundings()

    def is_as_new(self) -> bool:
        """Says whether the next trial would find all as the first did."""
        for module, old in self.modules.items():
            if old.hidden or _state_of(module).digest != old.digest:
                return False
        return _surroundings() == self._as_new


def _attribute_of(module: object, attribute: str) -> UserObject:
    first = attribute.partition(".")[0]
    if not hasattr(module, first):
        raise unknown("function", first, [n for n, v in vars(module).items() if callable(v)])
    return reduce(getattr, attribute.split("."), module)


class Loaded:
    """A user's code, ready to be called. A callable in the caller's process needs no `load`."""

    def __init__(self, code: Code) -> None:
        assert code.snapshot
        self.code = code
        self.index = code.snapshot.index
        self.workspace = Workspace(code)
        self.loaded_at = file_time()
        self.seen = Seen()  # during the import
        self.seen_in_trials: dict[str, Seen] = {}  # by attribute; a library may keep what it read
        self.latest_code: Code | None = None  # that of the last trial
        self.latest_record: Record | None = None
        self.shared_files: list[str] = []  # the import passes data through these
        self.generators: list[RandomGenerator] = []
        self.unseeded: list[RandomGenerator] = []  # those that it has made with no seed
        self.module_files: dict[str, str] = {}
        self.has_machine_code = False  # of the user's, whose state cannot be seen
        self.changes_settings = False
        self._subject: object = code.live  # the module, or the callable
        self._others: dict[tuple[str, str], ModuleType] = {}
        self._declared = {path: stamp_of(path) for path in self.index.declared}

    def _import_file(self, name: str, entry: str, interpreter: Interpreter) -> ModuleType:
        if Path(entry).stem != name or not is_local(entry):
            return importlib.import_module(name)
        path = self.workspace.local(entry)
        if found := [each for each in interpreter.modules if file_of(each) == path]:
            return found[0]
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    def _start_as_a_script(self) -> None:
        sys.argv[:] = [self.workspace.local(self.code.entry)]
        sys.path[:0] = map(self.workspace.local, self.code.search_path)
        # A sibling may have the name of a library that is imported already.
        for name in list(sys.modules):
            if name.partition(".")[0] in self.code.top_names:
                del sys.modules[name]
        importlib.invalidate_caches()

    def load(self, interpreter: Interpreter, is_edited: bool, abort: Abort) -> None:
        """Imports it, as if it were run with no arguments from the folder of the submission."""
        code = self.code
        earlier = set(interpreter.modules)
        self.workspace.enter(is_edited)
        self._start_as_a_script()
        usual = _process_settings()
        tracker = FileTracker(
            code=code,
            workspace=self.workspace,
            earlier=Seen(),
            loaded_at=self.loaded_at,
            named=code.named_by_module,
            on_shared=self.shared_files.append,
            on_overwrite=lambda path: refuse_in_use(abort, [path]),
            # The hook reports no program that a library starts while it is itself imported.
            on_program=partial(refuse_in_use, abort),
        )
        with seeded(0, all_threads=True) as entropy:
            audit_hook.begin(tracker)
            if code.module:
                self._subject = self._import_file(code.module, code.entry, interpreter)
            else:
                self._subject = pickle.loads(self.index.pickled)
            for name, entry in code.companion_files:
                self._others[name, entry] = self._import_file(name, entry, interpreter)
            audit_hook.end(tracker)
        abort.check()  # the file may have caught it
        self.workspace.stay_in_scratch()
        self.changes_settings = _process_settings() != usual
        self.seen = self.conclude(tracker, interpreter, failed=False)
        modules = [module for module in interpreter.modules if module not in earlier]
        self._note_import(modules)
        interpreter.take_stock()
        self.note_state([interpreter.modules[module] for module in modules])
        self.unseeded = list(filter(entropy.has_seeded, self.generators))

    def _note_import(self, modules: list[ModuleType]) -> None:
        """Adds to `seen` what only an import can show."""
        seen = self.seen
        entry = self.code.entry
        seen.outputs.update(path for path, digest in seen.named.items() if digest == CHANGED)
        seen.folder = os.getcwd()
        if entry and not is_local(entry) and (digest := file_digest(entry)):
            seen.inputs[entry] = digest  # an installed module is in no snapshot
        for module in modules:
            for name, value in _globals_of(module):
                if isinstance(value, np.ndarray) or type(value).__name__ in ("DataFrame", "Series"):
                    seen.arrays[name] = State([value]).digest

    def note_state(self, states: list[State]) -> None:
        """Finds the generators and caches in these states of modules, and in a callable."""
        self._state = None if self.code.module else State([self._subject])
        states = [*states, self._state] if self._state else states
        self.generators = list({id(g): g for state in states for g in state.generators}.values())
        caches = self._state.caches if self._state else []
        self._empty_caches = [each for each in caches if not each.cache_info().currsize]

    def empty_caches(self) -> None:
        """A callable's caches would keep old data, and would count as a change to it."""
        for cache in self._empty_caches:
            cache.cache_clear()

    def conclude(self, tracker: FileTracker, interpreter: Interpreter | None, failed: bool) -> Seen:
        """Returns what the tracker has seen, with the compiled modules that were imported."""
        files = interpreter.new_files() if interpreter else {}
        self.module_files |= files
        for path in files.values():
            if path not in tracker.seen.sources and (digest := file_digest(path)):
                tracker.seen.inputs[path] = digest
                self.has_machine_code = True
        self.has_machine_code |= tracker.has_loaded_a_library
        return tracker.conclude(failed)

    def function(self, attribute: str) -> UserObject:
        return _attribute_of(self._subject, attribute) if attribute else self._subject

    def companion(self, which: Companion) -> UserObject:
        module = self._others.get((which.module, which.entry), self._subject)
        return _attribute_of(module, which.attribute)

    def is_as_new(self) -> bool:
        if self.workspace.scratch or self.has_machine_code:
            return False
        old = self._state
        if old is None:  # the Interpreter looks at modules
            return True
        return not old.hidden and State([self._subject]).digest == old.digest

    def has_current_data(self) -> bool:
        """Says whether all that it has read, and may still hold in memory, is unchanged."""
        seen = reduce(Seen.__or__, self.seen_in_trials.values(), self.seen)
        read = seen.named | seen.inputs
        return all(file_digest(p) == digest for p, digest in read.items() if p not in seen.outputs)

    def is_edited(self, seen: Seen, failed: bool = False) -> bool:
        """Says whether it may have met a submitted file in another version."""
        if self.workspace.mirror or self.code.live is not None:
            return False
        if any(stamp_of(p) != old and p not in seen.outputs for p, old in self._declared.items()):
            return True
        met = set(seen.inputs)
        sources = self.index.sources
        if failed or seen.unseen:  # other processes import from the disk
            met.update(self.index.used, seen.sources)
        checked = (met & sources.keys()) - seen.outputs
        return any(file_digest(path) != content_digest(path, sources[path]) for path in checked)
