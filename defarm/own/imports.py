"""Finding a user's code, and the local modules that it imports."""

import ast
import hashlib
import os
import site
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from pathlib import Path

from defarm.errors import DefarmError
from defarm.own.code import Code

_LIBRARIES = [
    Path(str(folder)).resolve()
    for folder in (
        sysconfig.get_path("stdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
        Path(__file__).parent.parent,
    )
]


def is_local(path: Path) -> bool:
    return not any(path.resolve().is_relative_to(library) for library in _LIBRARIES)


def digest_of(parts: list[bytes]) -> str:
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


def from_reference(reference: str, job_folder: Path, extra: Sequence[Path] = ()) -> Code:
    """For "model.py:loss" or "package.module:name". Imports are also looked for in `extra`."""
    target, _, attribute = (part.strip() for part in reference.rpartition(":"))
    if not target or not attribute:
        raise DefarmError('write own code as "file.py:function" or "package.module:function"')
    module, entries, folders = _entry(target, job_folder.resolve())
    name = f"{target}:{attribute}"
    if not entries or not (target.endswith(".py") or is_local(entries[-1])):
        # Installed packages do not travel: workers need them installed too.
        return Code(name, digest_of([path.read_bytes() for path in entries]), module, attribute)

    found, folders = list(entries), list(dict.fromkeys([*extra, *folders]))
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
        digest_of(sorted(content.replace(b"\r\n", b"\n") for content in files.values())),
        module,
        attribute,
        next(iter(files)) if is_script else "",
        str(root),
        files,
        tuple(folder.relative_to(root).as_posix() for folder in folders),
        frozenset(tops),
    )
