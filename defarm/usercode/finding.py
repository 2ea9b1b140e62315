"""Bringing a user's code into a job: found, imported once and copied, before any work starts."""

import os
import sys
import traceback
from collections.abc import Iterable, Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Any

from defarm.errors import DefarmError
from defarm.locality import is_local, nearby
from defarm.usercode import legacy
from defarm.usercode.callables import pickled, state_of
from defarm.usercode.calling.tracebacks import describe, is_users
from defarm.usercode.code import Code, Companion
from defarm.usercode.declaring import declared
from defarm.usercode.imports import Target, find_target, follow
from defarm.usercode.process.hosting import unload_all
from defarm.usercode.process.loading import Loaded
from defarm.usercode.provenance.digests import file_digest
from defarm.usercode.provenance.hints import hints_from, hints_in
from defarm.usercode.provenance.record import name_of
from defarm.usercode.provenance.watch import Seen
from defarm.usercode.snapshot import Snapshot, expand, read_declared

_SPARE_BYTES = 5_000_000

Files = tuple[str, ...] | None  # None if the user has not said


def _declared_paths(written: Sequence[str] | None, folder: Path) -> Files:
    if written is None:
        return None
    paths = [
        os.path.abspath(folder / Path(each.replace("\\", "/")).expanduser()) for each in written
    ]
    for path in paths:
        if not any(expand([path])):
            raise DefarmError(f"files: there is no {path}")
    return tuple(sorted(set(paths)))


def _spare_sources(folders: Iterable[Path]) -> dict[str, bytes]:
    """The Python files that code may import by a computed name. They count only once it does."""
    spare, size = {}, 0
    for entry in nearby(map(str, folders)):
        with suppress(OSError):
            if (
                entry.name.endswith(".py")
                and entry.name[0] != "."
                and size + entry.stat().st_size <= _SPARE_BYTES
            ):
                spare[entry.path] = Path(entry.path).read_bytes()
                size += len(spare[entry.path])
    return spare


def _with_sources(
    code: Code, sources: dict[Path, bytes], folders: list[Path], as_pickle: bytes = b""
) -> Code:
    """With a snapshot of these files, of those that they import, and of the declared ones."""
    follow(sources, folders)
    hints = reduce(or_, map(hints_in, sources.values()), code.hints)
    used = {str(path): source for path, source in sources.items()}
    spare = (
        _spare_sources(dict.fromkeys(path.parent for path in sources)) if hints.is_dynamic else {}
    )
    needed = used if code.module else ()  # a callable's state stands for its files
    tops = {
        path.relative_to(folder).parts[0].removesuffix(".py")
        for path in sources
        for folder in folders
        if path.is_relative_to(folder)
    }
    return replace(
        code,
        snapshot=Snapshot(spare | used, needed, read_declared(code.declared or ()), as_pickle),
        search_path=tuple(map(str, folders)),
        top_names=frozenset(tops),
        hints=hints._replace(unseen="") if hints.unseen in tops else hints,
    )


def _roots(modules: dict[str, str]) -> list[Path]:
    """The folders from which these modules are found by their names."""
    roots = []
    for name, file in sorted(modules.items()):
        path = Path(file).parent if Path(file).stem == "__init__" else Path(file)
        if "." not in name and path.name.partition(".")[0] == name:
            roots.append(path.parent)
    return roots


class OwnCode:
    """The own code of one job. Use it in a `with`, which ends what the imports have started."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self._imports: dict[tuple[Any, ...], Loaded] = {}
        self._found: dict[tuple[Any, ...], Code] = {}
        self.companions: dict[str, Any] = {}  # the constraints that were found, by name

    def __enter__(self) -> "OwnCode":
        return self

    def __exit__(self, *_: object) -> None:
        if self._imports:
            with redirect_stdout(sys.stderr):
                while self._imports:
                    self._imports.popitem()[1].close()
            unload_all()

    def find(
        self,
        use: Any,
        name: str,
        files: Sequence[str] | None = None,
        scratch: bool | None = None,
        constraints: Sequence[str] = (),
    ) -> tuple[Code, Any]:
        """The code and the function, for a callable or a reference to one.

        `files` and `scratch` are the job's, which win over the decorator's. `constraints` are
        references, whose files become part of the function's code.
        """
        code = Code(name, None, str(self.folder), os.getcwd())
        code = replace(code, declared=_declared_paths(files, self.folder), scratch=bool(scratch))
        if callable(use):
            return self._from_callable(_as_decorated(code, use, self.folder, scratch), use), use
        target, others = (
            find_target(use, self.folder),
            [find_target(c, self.folder) for c in constraints],
        )
        entry = str(target.files[-1]) if target.files else ""
        companions = tuple(
            Companion(
                each.name, each.module, each.attribute, str(each.files[-1]) if each.files else ""
            )
            for each in others
        )
        code = replace(
            code, name=target.name, module=target.module, entry=entry, companions=companions
        )
        loaded, function = self._import(code, target, others)
        code = _as_decorated(code, function, Path(entry).parent, scratch)
        if code.scratch != loaded.code.scratch:
            loaded, function = self._import(code, target, others)
        key = (id(loaded), code.declared)
        if key not in self._found:
            self._found[key] = self._as_imported(code, target, loaded)
        own = {"attribute": target.attribute, "companions": companions, "is_batch": code.is_batch}
        self.companions |= {each.name: loaded.companion(each) for each in companions}
        return replace(self._found[key], name=target.name, **own), function  # type: ignore[arg-type]

    def _import(self, code: Code, target: Target, others: list[Target]) -> tuple[Loaded, Any]:
        key = (code.entry, code.module, code.declared, code.scratch, code.companion_files)
        try:
            if key not in self._imports:
                targets = [target, *others]
                sources = {p: p.read_bytes() for each in targets if each.is_own for p in each.files}
                folders = dict.fromkeys(folder for each in targets for folder in each.folders)
                first = _with_sources(code, sources, list(folders))
                with redirect_stdout(sys.stderr):
                    loaded = self._imports[key] = Loaded(first)
                    loaded.load()
                    if loaded.seen.overwritten:  # such as a cache, which later imports read
                        loaded.close()
                        loaded = self._imports[key] = Loaded(first)
                        loaded.load()
            function = self._imports[key].function(target.attribute)
        except DefarmError:
            raise
        except (Exception, SystemExit) as error:
            frames = [f for f in traceback.extract_tb(error.__traceback__) if is_users(f.filename)]
            place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
            raise DefarmError(f"it does not import: {describe(error)[0]}{place}") from None
        if not callable(function):
            raise DefarmError(f"{target.attribute} is a {type(function).__name__}, not a function")
        return self._imports[key], function

    @staticmethod
    def _as_imported(code: Code, target: Target, loaded: Loaded) -> Code:
        """With all that the import has turned out to need."""
        index = loaded.index
        executed = {
            p: Path(p).read_bytes()
            for p, d in loaded.seen.inputs.items()
            if d and p.endswith(".py")
        }
        found = {path: index.sources[path] for path in index.used} | loaded.modules.sources
        added = [Path(path).resolve() for path in loaded.added_to_path if is_local(path)]
        folders = [*map(Path, loaded.code.search_path), *added, *_roots(loaded.modules.files())]
        sources = {Path(path): source for path, source in (executed | found).items()}
        code = _with_sources(code, sources, list(dict.fromkeys(folders)))
        record = loaded.record(code, loaded.seen | Seen(reads_relative=True))
        return replace(code, record=record, legacy_hash=legacy.file_hash(target, added))

    def _from_callable(self, code: Code, function: Any) -> Code:
        legacy_hash = legacy.callable_hash(function)
        state, modules = state_of(function)
        try:
            as_pickle, unsendable = pickled(function), ""
        except Exception as error:
            as_pickle, unsendable = b"", describe(error)[0]
        hints = hints_from(
            {*state.names, *(name.partition(".")[0] for name in state.imports)} - {"tables"},
            state.strings,
        )
        sources = {path: path.read_bytes() for path in modules}
        code = replace(code, state=state.digest, hidden=min(state.hidden, default=""), hints=hints)
        code = _with_sources(code, sources, list(dict.fromkeys(modules.values())), as_pickle)
        code = replace(code, live=[function], unsendable=unsendable, legacy_hash=legacy_hash)
        loaded = Loaded(replace(code, scratch=False))
        defined_in = {
            name_of(path, code.job_folder): file_digest(path) for path in sorted(state.files)
        }
        defined_in = {name: each for name, each in defined_in.items() if not os.path.isabs(name)}
        return replace(
            code, record=loaded.record(code, Seen(reads_relative=True)), defined_in=defined_in
        )


def _as_decorated(code: Code, function: Any, folder: Path, scratch: bool | None) -> Code:
    said = declared(function)
    if (files := _declared_paths(said.files, folder)) is not None:
        code = replace(code, declared=tuple(sorted({*files, *(code.declared or ())})))
    return replace(code, scratch=said.scratch if scratch is None else scratch, is_batch=said.batch)
