"""Bringing a user's code into a job: found, imported once and copied, before any work starts."""

import os
import pickle
import sys
import traceback
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Any, NamedTuple

from defarm.errors import DefarmError
from defarm.locality import is_local, nearby
from defarm.system.temporary import holding_shared_folders
from defarm.usercode.callables import pickled, state_of
from defarm.usercode.code import Code, Companion
from defarm.usercode.declaring import declared
from defarm.usercode.errors import CodeFailed, Restart, describe, is_users
from defarm.usercode.imports import Target, find_target, follow
from defarm.usercode.process.child import ThisProcess
from defarm.usercode.process.model_process import ModelProcess, ProcessEnded
from defarm.usercode.process.workspace import Workspace
from defarm.usercode.provenance.digests import file_digest
from defarm.usercode.provenance.hints import files_named, hints_from, hints_in, reachable_strings
from defarm.usercode.provenance.record import name_of
from defarm.usercode.provenance.recording import record_of
from defarm.usercode.provenance.watch import Seen
from defarm.usercode.snapshot import Snapshot, expand, read_declared

_SPARE_BYTES = 5_000_000


def _declared_paths(written: Sequence[str] | None, folder: Path) -> tuple[str, ...] | None:
    """Returns None if the user has not said which files there are."""
    if written is None:
        return None
    paths = [
        os.path.abspath(folder / Path(each.replace("\\", "/")).expanduser()) for each in written
    ]
    for path in paths:
        if not any(expand([path])):
            raise DefarmError(f"files: there is no {path}")
    return tuple(sorted(set(paths)))


def _decorated(function: Any, _: Any = None) -> tuple[Any, ...]:
    said = declared(function)
    return said.files, said.scratch, said.batch, said.gradient is not None


def _as_decorated(code: Code, said: tuple[Any, ...], folder: Path, scratch: bool | None) -> Code:
    files, wants_scratch, is_batch, has_gradient = said
    if (files := _declared_paths(files, folder)) is not None:
        code = replace(code, declared=tuple(sorted({*files, *(code.declared or ())})))
    scratch = wants_scratch if scratch is None else scratch
    return replace(code, scratch=scratch, is_batch=is_batch, has_gradient=has_gradient)


def _spare_sources(folders: Iterable[Path]) -> dict[str, bytes]:
    """Returns the files that code may import by a computed name. They count only once it does."""
    spare = {}
    size = 0
    for entry in nearby(map(str, folders)):
        is_source = entry.name.endswith(".py") and not entry.name.startswith(".")
        with suppress(OSError):
            if is_source and size + entry.stat().st_size <= _SPARE_BYTES:
                spare[entry.path] = Path(entry.path).read_bytes()
                size += len(spare[entry.path])
    return spare


def _with_sources(
    code: Code, sources: dict[Path, bytes], folders: list[Path], as_pickle: bytes = b""
) -> Code:
    """Adds a snapshot of these files, of those that they import, and of the declared ones."""
    follow(sources, folders, with_main=False)
    may_run_scripts = any(hints_in(source).is_dynamic for source in sources.values())
    if may_run_scripts:
        follow(sources, folders, with_main=True)
    hints = reduce(or_, map(hints_in, sources.values()), code.hints)
    used = {str(path): source for path, source in sources.items()}
    spare = _spare_sources(dict.fromkeys(p.parent for p in sources)) if hints.is_dynamic else {}
    needed = used if code.module else ()  # a callable's state stands for its files
    inside = (p.relative_to(f) for p in sources for f in folders if p.is_relative_to(f))
    tops = {path.parts[0].removesuffix(".py") for path in inside}
    return replace(
        code,
        snapshot=Snapshot(spare | used, needed, read_declared(code.declared or ()), as_pickle),
        search_path=tuple(map(str, folders)),
        top_names=frozenset(tops),
        hints=hints._replace(unseen="") if hints.unseen in tops else hints,
    )


def _files_named(code: Code, seen: Seen, functions: list[str] | None) -> tuple[str, ...]:
    assert code.snapshot
    sources = {path: code.snapshot.index.sources[path] for path in code.snapshot.index.used}
    folders = [code.working_folder, code.job_folder, *map(os.path.dirname, sources)]
    if seen.folder and not code.scratch:
        folders.append(seen.folder)
    return files_named(reachable_strings(sources.values(), functions), folders)


class _Import(NamedTuple):
    """What importing the code has shown."""

    seen: Seen
    module_files: dict[str, str]
    added_paths: list[str]
    changes_settings: bool


def _import(process: ThisProcess, code: Code) -> _Import:
    known = [*code.search_path, *sys.path]
    try:
        loaded = process.session = process.host.load(code)
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if is_users(f.filename)]
        place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        raise DefarmError(f"it does not import: {describe(error)[0]}{place}") from None
    added = [os.path.abspath(entry) for entry in sys.path if entry not in known]
    return _Import(loaded.seen, loaded.module_files, added, loaded.changes_settings)


def _inspect(process: ThisProcess, code: Code, look: Callable[..., Any], arguments: Any) -> Any:
    function = process.session.function(code.attribute)
    if not callable(function):
        raise DefarmError(f"{code.attribute} is a {type(function).__name__}, not a function")
    companions = {each.name: process.session.companion(each) for each in code.companions}
    return look(function, companions, *arguments)


def _as_imported(code: Code, first: Code, found: _Import) -> Code:
    """Adds all that the import of `first` has turned out to need."""
    assert first.snapshot
    index = first.snapshot.index
    seen = found.seen
    scripts = {path for path, digest in seen.inputs.items() if digest and path.endswith(".py")}
    if not is_local(first.entry):  # its imports would lead through all the installed packages
        scripts.discard(first.entry)
    executed = {path: Path(path).read_bytes() for path in sorted(scripts)}
    sources = executed | {path: index.sources[path] for path in index.used} | seen.sources
    added = [Path(path).resolve() for path in found.added_paths if is_local(path)]
    folders = [*map(Path, first.search_path), *added]
    for name, file in sorted(found.module_files.items()):
        path = Path(file).parent if Path(file).stem == "__init__" else Path(file)
        if "." not in name and path.name.partition(".")[0] == name:
            folders.append(path.parent)
    code = _with_sources(
        code, {Path(p): s for p, s in sources.items()}, list(dict.fromkeys(folders))
    )
    return replace(
        code,
        record=record_of(code, replace(seen, reads_relative=not code.scratch), Workspace(code)),
        named_by_module=_files_named(code, seen, None),
        added_paths=tuple(map(str, added)),
        changes_settings=found.changes_settings,
    )


class CodeFinder:
    """Finds the own code of one job. Use it in a `with`, which ends its processes."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self._stack = ExitStack()
        self._imports: dict[tuple[Any, ...], tuple[ModelProcess, Code, _Import]] = {}
        self._found: dict[tuple[Any, ...], Code] = {}
        self._processes: dict[Any, ModelProcess] = {}  # by the import key of what `find` returns

    def __enter__(self) -> "CodeFinder":
        self._stack.enter_context(holding_shared_folders())
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def inspect(self, code: Code, look: Callable[..., Any], *arguments: Any) -> Any:
        """Returns `look(function, constraints by name, *arguments)`, run where the code is."""
        if code.live is not None:
            return look(code.live, {}, *arguments)
        try:
            pickle.dumps(arguments)
        except Exception as error:
            raise DefarmError(
                f"its settings must be plain numbers, text and tables: {error}"
            ) from None
        return self._call(self._processes[code.import_key], _inspect, code, look, arguments)

    @staticmethod
    def _call(process: ModelProcess, *request: Any) -> Any:
        try:
            return process.call(*request)
        except ProcessEnded as ended:
            raise DefarmError(f"it does not import: its process {ended}") from None
        except Restart:
            raise DefarmError("it was edited while it was imported; submit again") from None
        except CodeFailed as error:
            raise DefarmError(describe(error)[0]) from None

    def find(
        self,
        use: Any,
        name: str,
        files: Sequence[str] | None = None,
        scratch: bool | None = None,
        constraints: Sequence[str] = (),
    ) -> Code:
        """Returns the code of a callable, or of a reference to one.

        `files` and `scratch` are the job's, which win over the decorator's. `constraints` are
        references, whose files become part of the function's code.
        """
        code = Code(name, None, str(self.folder), os.getcwd())
        code = replace(code, declared=_declared_paths(files, self.folder), scratch=bool(scratch))
        if callable(use):
            return _from_callable(_as_decorated(code, _decorated(use), self.folder, scratch), use)
        targets = [find_target(each, self.folder) for each in (use, *constraints)]
        own, *companions = (Companion(t.name, t.module, t.attribute, t.entry) for t in targets)
        code = replace(code, companions=tuple(companions), **own._asdict())
        process, first, found = self._imported(code, targets)
        said = self._call(process, _inspect, code, _decorated, ())
        code = _as_decorated(code, said, Path(code.entry).parent, scratch)
        if code.scratch != first.scratch:
            process, first, found = self._imported(code, targets)
        if (key := (process, code.declared)) not in self._found:
            self._found[key] = _as_imported(code, first, found)
        whole = self._found[key]
        self._processes[whole.import_key] = process
        functions = [part for each in targets for part in each.attribute.split(".")]
        own_fields = ("name", "attribute", "companions", "is_batch", "has_gradient")
        whole = replace(whole, **{field: getattr(code, field) for field in own_fields})
        return replace(whole, named_files=_files_named(whole, found.seen, functions))

    def _imported(self, code: Code, targets: list[Target]) -> tuple[ModelProcess, Code, _Import]:
        key = (code.entry, code.module, code.declared, code.scratch, code.companion_files)
        if key not in self._imports or self._imports[key][0].is_closed:
            sources = {p: p.read_bytes() for each in targets if each.is_own for p in each.files}
            folders = dict.fromkeys(folder for each in targets for folder in each.folders)
            first = _with_sources(code, sources, list(folders))
            assert first.snapshot
            first.snapshot.deposit()
            process, found = self._import_in_a_new_process(first)
            if found.seen.overwritten:  # such as a cache, which later imports read
                process.close()
                process, found = self._import_in_a_new_process(first)
            self._imports[key] = process, first, found
        return self._imports[key]

    def _import_in_a_new_process(self, code: Code) -> tuple[ModelProcess, _Import]:
        process = ModelProcess({}, has_input=True)
        self._stack.callback(process.close)
        return process, self._call(process, _import, code)


def _from_callable(code: Code, function: Any) -> Code:
    state, modules = state_of(function)
    try:
        as_pickle = pickled(function)
        unsendable = ""
    except Exception as error:
        as_pickle, unsendable = b"", describe(error)[0]
    names = {*state.names, *(name.partition(".")[0] for name in state.imports)} - {"tables"}
    hints = hints_from(names, state.strings)
    sources = {path: path.read_bytes() for path in modules}
    code = replace(code, state=state.digest, hidden=min(state.hidden, default=""), hints=hints)
    code = _with_sources(code, sources, list(dict.fromkeys(modules.values())), as_pickle)
    named = files_named(state.strings, [code.working_folder, *map(os.path.dirname, state.files)])
    defined_in = {name_of(path, code.job_folder): file_digest(path) for path in sorted(state.files)}
    return replace(
        code,
        live=function,
        unsendable=unsendable,
        named_files=named,
        named_by_module=named,
        record=record_of(code, Seen(reads_relative=True), Workspace(code)),
        defined_in={name: each for name, each in defined_in.items() if not os.path.isabs(name)},
    )
