"""Finding a user's code, and the local modules that it imports."""

import ast
import hashlib
import inspect
import os
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

from defarm.errors import DefarmError
from defarm.study.code import Code

_LIBRARIES = [
    Path(str(folder)).resolve()
    for folder in (
        sysconfig.get_path("stdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
        Path(__file__).parent.parent,
    )
]


def _is_local(path: Path) -> bool:
    return not any(path.resolve().is_relative_to(library) for library in _LIBRARIES)


def _digest(parts: list[bytes]) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:12]


def _module_files(name: str, folders: list[Path]) -> list[Path]:
    """The files that importing this dotted name runs, as far as they are in these folders."""
    for folder in folders:
        files = []
        for part in name.split("."):
            candidates = (folder / part / "__init__.py", folder / f"{part}.py")
            files += [path for path in candidates if path.is_file()][:1]
            folder = folder / part
        if files:
            return files
    return []


def _imported_files(path: Path, folders: list[Path]) -> Iterator[Path]:
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):
        return  # importing it will say what is wrong
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _module_files(alias.name, folders)
        elif isinstance(node, ast.ImportFrom):
            origins = list(path.parents)[node.level - 1 : node.level] if node.level else folders
            for alias in node.names:
                yield from _module_files(f"{node.module or ''}.{alias.name}".lstrip("."), origins)


def _entry(target: str, job_folder: Path) -> tuple[str, list[Path], list[Path]]:
    """The module's name, the files that importing it runs, and the folders to import from."""
    if not target.endswith(".py"):
        for folder in (job_folder, *(Path(entry).resolve() for entry in sys.path)):
            if files := _module_files(target, [folder]):
                return target, files, [folder]
        return target, [], [job_folder]
    path = (job_folder / Path(target.replace("\\", "/")).expanduser()).resolve()
    if not path.is_file():
        raise DefarmError(f"there is no file {path}")
    folder, module = path.parent, path.stem
    while (folder / "__init__.py").is_file():
        folder, module = folder.parent, f"{folder.name}.{module}"
    files = [path] if folder == path.parent else _module_files(module, [folder])
    return module, files, list(dict.fromkeys([folder, path.parent, job_folder]))


def from_reference(reference: str, job_folder: Path) -> Code:
    """For "model.py:loss" or "package.module:name"."""
    target, _, attribute = (part.strip() for part in reference.rpartition(":"))
    if not target or not attribute:
        raise DefarmError('write own code as "file.py:function" or "package.module:function"')
    module, entries, folders = _entry(target, job_folder.resolve())
    name = f"{target}:{attribute}"
    if not entries or not (target.endswith(".py") or _is_local(entries[-1])):
        # Installed packages do not travel: workers need them installed too.
        return Code(name, _digest([path.read_bytes() for path in entries]), module, attribute)

    found = list(entries)
    for path in found:
        found += sorted(set(_imported_files(path, folders)) - set(found))
    root = Path(os.path.commonpath([*folders, *(path.parent for path in found)]))
    files = {path.relative_to(root).as_posix(): path.read_bytes() for path in found}
    tops = {
        path.relative_to(folder).parts[0].removesuffix(".py")
        for path in found
        for folder in folders
        if path.is_relative_to(folder)
    }
    is_script = target.endswith(".py") and module == entries[-1].stem
    return Code(
        name,
        _digest(sorted(content.replace(b"\r\n", b"\n") for content in files.values())),
        module,
        attribute,
        next(iter(files)) if is_script else "",
        str(root),
        files,
        tuple(folder.relative_to(root).as_posix() for folder in folders),
        frozenset(tops),
    )


def _is_local_module(module: ModuleType | None) -> bool:
    file = getattr(module, "__file__", None)
    return isinstance(file, str) and file.endswith(".py") and _is_local(Path(file))


def _essence(value: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    """What decides a callable's behaviour, without the addresses and line numbers of a pickle."""
    if isinstance(value, str | bytes | int | float | complex | None):
        yield repr(value).encode()
        return
    if id(value) in seen:
        return
    seen[id(value)] = value
    parts: Any = ()
    if hasattr(value, "py_func"):  # compiled by numba
        parts = [value.py_func]
    elif isinstance(value, CodeType):
        parts = [value.co_code, value.co_names, value.co_consts]
    elif inspect.isfunction(value):
        module = sys.modules.get(value.__module__)
        if value.__module__ == "__main__" or module is None or _is_local_module(module):
            used = inspect.getclosurevars(value)
            parts = [value.__code__, value.__defaults__, used.nonlocals, used.globals]
    elif isinstance(value, partial):
        parts = [value.func, value.args, value.keywords]
    elif inspect.ismethod(value):
        parts = [value.__func__, value.__self__]
    elif isinstance(value, list | tuple | dict):
        parts = list(value.items()) if isinstance(value, dict) else value
    elif hasattr(value, "__array_interface__") and not isinstance(value, type):
        yield value.tobytes()
    elif not isinstance(value, ModuleType | type) and hasattr(value, "__dict__"):
        parts = [vars(value), inspect.getattr_static(type(value), "__call__", None)]
    for part in parts:
        yield from _essence(part, seen)


def from_callable(function: Callable[..., Any], name: str) -> Code:
    """Local modules are pickled by value, since workers may not have them."""
    registered = cloudpickle.list_registry_pickle_by_value()
    local = [
        module
        for key, module in list(sys.modules.items())
        if key not in registered and key != "__main__" and _is_local_module(module)
    ]
    try:
        for module in local:
            with suppress(ValueError):
                cloudpickle.register_pickle_by_value(module)
        pickled = cloudpickle.dumps(function)
    except Exception as error:
        raise DefarmError(f"{name} cannot be sent to workers: {error}") from None
    finally:
        for module in local:
            with suppress(ValueError):
                cloudpickle.unregister_pickle_by_value(module)
    return Code(name, _digest(list(_essence(function, {}))), pickled=pickled, live=[function])
