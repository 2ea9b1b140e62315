"""The files of a folder or an archive. Archives are read in memory, and never unpacked."""

import io
import posixpath
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from defarm.errors import DefarmError

MOST_FILES = 20_000
LARGEST_FILE = 200 * 10**6
MOST_BYTES = 2 * 10**9
_DEEPEST = 3
_TARS = (".tar", ".tgz", ".tar.gz")
_DATA = (".txt", ".dat", ".tdat", ".csv", ".tsv", ".mat", ".xlsx", ".json", ".info", ".out", "")
_BROKEN = (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError, OSError, RuntimeError)


def is_archive(name: str) -> bool:
    return name.lower().endswith((".zip", *_TARS))


def _is_wanted(name: str) -> bool:
    path = PurePosixPath(name)
    is_hidden = path.name.startswith((".", "~$")) or "__MACOSX" in path.parts
    return not is_hidden and (is_archive(name) or path.suffix.lower() in _DATA)


# Opens a file only once it is wanted. A tar gives None for a member without content.
_Opener = Callable[[], IO[bytes] | None]


class _Collector:
    """Gathers files, also from archives within archives, and holds them all to the limits."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self._bytes = 0
        self._count = 0

    def add(self, name: str, open_it: _Opener, depth: int = 0) -> None:
        with open_it() or io.BytesIO() as file:
            content = file.read(LARGEST_FILE + 1)  # a zip may understate its sizes
        self._bytes += len(content)
        self._count += 1
        if len(content) > LARGEST_FILE or self._bytes > MOST_BYTES or self._count > MOST_FILES:
            raise DefarmError(
                f"{name} is past the limits: {LARGEST_FILE // 10**6} MB for a file, and "
                f"{MOST_BYTES // 10**9} GB and {MOST_FILES:,} files in all, unpacked. "
                "Import a folder with one algorithm's files"
            )
        if not is_archive(name):
            if self.files.setdefault(name, content) != content:
                raise DefarmError(f"{name} is there twice, with different contents")
        elif depth == _DEEPEST:
            raise DefarmError(f"{name} lies within {_DEEPEST} archives; unpack it first")
        else:
            try:
                for inner, opener in _members(name, content):
                    # From a root, so that ".." cannot lead to another file's name.
                    inner = posixpath.normpath("/" + inner.replace("\\", "/")).lstrip("/")
                    if _is_wanted(inner):
                        self.add(f"{name}/{inner}", opener, depth + 1)
            except _BROKEN as error:
                raise DefarmError(f"{name} cannot be read as an archive: {error}") from None


def _members(name: str, content: bytes) -> Iterator[tuple[str, _Opener]]:
    if name.lower().endswith(_TARS):
        with tarfile.open(fileobj=io.BytesIO(content)) as tar:
            for member in filter(tarfile.TarInfo.isfile, tar):
                yield member.name, partial(tar.extractfile, member)
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for entry in archive.infolist():
            if not entry.is_dir():
                yield entry.filename, partial(archive.open, entry)


def _open(path: Path) -> IO[bytes]:
    return path.open("rb")


def read_source(source: Path) -> dict[str, bytes]:
    """Returns the contents of the files that may hold data, by their names within the source."""
    collector = _Collector()
    if source.is_file():
        if source.suffix.lower() in (".rar", ".7z"):
            raise DefarmError(f"{source}: unpack this archive first, and import the folder")
        collector.add(source.name, partial(_open, source))
    elif source.is_dir():
        for path in sorted(source.rglob("*")):
            name = path.relative_to(source).as_posix()
            if _is_wanted(name) and path.is_file():
                collector.add(name, partial(_open, path))
    else:
        raise DefarmError(f"{source}: there is no such file or folder")
    if not collector.files:
        raise DefarmError(f"{source} has no text, CSV, xlsx or MATLAB files")
    return dict(sorted(collector.files.items()))
