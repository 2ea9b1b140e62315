"""What a model's source tells of the reading that Python will not see it do."""

import ast
import fnmatch
import glob
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from defarm.usercode.provenance.digests import parse

# These open files in compiled code, or in other processes.
_UNSEEN = {
    *("h5py", "h5netcdf", "tables", "read_hdf", "HDFStore", "netCDF4", "xarray", "pyarrow"),
    *("polars", "duckdb", "cv2", "rasterio", "osgeo", "fitsio", "onnxruntime", "cffi"),
    *("read_parquet", "read_orc", "mmread", "tifffile", "pygrib", "geopandas"),
    *("multiprocessing", "ProcessPoolExecutor", "joblib", "dask", "mpi4py"),
}
_DYNAMIC = {"importlib", "__import__", "runpy", "pkgutil", "exec", "subprocess", "system"}


class Hints(NamedTuple):
    unseen: str = ""  # something that it uses, whose reading is hidden
    is_dynamic: bool = False  # it may run code that no import statement names
    patterns: frozenset[str] = frozenset()  # the words in its strings that look like file names

    def __or__(self, other: "Hints") -> "Hints":
        dynamic = self.is_dynamic or other.is_dynamic
        return Hints(self.unseen or other.unseen, dynamic, self.patterns | other.patterns)

    def named(self, paths: Iterable[str]) -> list[str]:
        if not self.patterns:
            return []
        names = re.compile("|".join(fnmatch.translate(os.path.basename(p)) for p in self.patterns))
        # A dataset may be a folder of files.
        found = [p for p in paths if any(map(names.match, p.split(os.sep)[-2:]))]
        afar = [p for p in self.patterns if os.path.dirname(p) and not p.startswith("*")]
        return found + [os.path.abspath(path) for p in afar for path in glob.glob(p)]


def _without_main(tree: ast.Module) -> Iterator[ast.AST]:
    for statement in tree.body:
        if not (isinstance(statement, ast.If) and "'__main__'" in ast.unparse(statement.test)):
            yield from ast.walk(statement)


def script_words(path: str) -> list[str]:
    """The words of a short shell script that could be paths."""
    with suppress(OSError, ValueError):
        if os.path.isfile(path) and os.path.getsize(path) < 20_000:
            text = Path(path).read_text()
            if text.startswith("#!") or path.endswith(".sh"):
                words = re.findall(
                    r"[\w./~+-]+", re.sub(r"(?m)(^|\s)#.*|\$\{?\w+\}?\S*", " ", text)
                )
                return [os.path.expanduser(word) for word in words if word.strip("./")]
    return []


def hints_from(names: Iterable[str], strings: Iterable[str]) -> Hints:
    words = {word for text in strings if len(text) < 500 for word in (text, *text.split())}
    files = {word for word in words if re.fullmatch(r".*[^.]\.[A-Za-z]\w{0,7}", word)}
    names = set(names)
    if "read_parquet" in names:  # it takes a folder too
        files.update(word.rstrip("/") for word in words if re.fullmatch(r"[\w/-]+", word))
    unseen = min(names & _UNSEEN, default="")
    return Hints(unseen, bool(unseen or names & _DYNAMIC), frozenset(files))


@lru_cache(maxsize=1024)
def hints_in(source: bytes) -> Hints:
    names: list[str] = []
    strings, left_out = [], set()
    for node in _without_main(parse(source) or ast.Module([], [])):
        if isinstance(node, ast.alias | ast.ImportFrom):
            names += (getattr(node, "name", "") or getattr(node, "module", "") or "").split(".")
        elif isinstance(node, ast.Name | ast.Attribute):
            name = node.id if isinstance(node, ast.Name) else node.attr
            names += (
                [name] if name[0].isupper() or "_" in name or name in (*_DYNAMIC, "mmread") else []
            )
        elif isinstance(node, ast.Expr):
            left_out.add(node.value)  # a docstring
        elif isinstance(node, ast.JoinedStr):
            left_out.update(node.values)
            parts = (part.value if isinstance(part, ast.Constant) else "*" for part in node.values)
            strings.append("".join(map(str, parts)))
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            strings += [] if node in left_out else [re.sub(r"\{[^}]*\}|%\d*[sd]", "*", node.value)]
    return hints_from(names, strings)
