"""Which installed packages a user's code imports, and their versions, for an archive's readers.

They are noted in study.json, and are no part of a record: an upgrade makes no result stale.
"""

import re
import sys
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import metadata
from pathlib import Path

from defarm.usercode.code import Code
from defarm.usercode.imports import imported_names

# study.json has these versions already.
_ALWAYS_NOTED = {"defarm", "numpy", "numba", "llvmlite", "scipy", "pyarrow", "ray"}
_BY_NAME = re.compile(rb"""(?:import_module|__import__)\(\s*["'](\w[\w.]*)["']""")


def absolute_imports(sources: Mapping[str, bytes]) -> set[str]:
    """Returns the dotted names that these files import, also inside their functions."""
    names: set[str] = set()
    for path, source in sources.items():
        statements = imported_names(Path(path), source, with_main=False)
        names.update(name for name, relative_to in statements if relative_to is None)
        names.update(name.decode() for name in _BY_NAME.findall(source))
    return names


def third_party(names: Iterable[str]) -> set[str]:
    """Returns the top modules of these dotted names, less those that come with Python or defarm."""
    tops = {name.partition(".")[0] for name in names}
    return tops - _ALWAYS_NOTED - sys.stdlib_module_names - {"", "__main__"}


def modules_used_by(code: Code) -> set[str]:
    """Returns the third-party modules that the code imports, or is a part of."""
    if not (code.snapshot and code.module):
        return set()
    index = code.snapshot.index
    names = absolute_imports({path: index.sources[path] for path in index.used})
    names |= {code.module, *(companion.module for companion in code.companions)}
    return third_party(names) - code.top_names


@cache
def _distributions() -> Mapping[str, list[str]]:
    """Reads every installed package's list of files, which takes a moment."""
    return metadata.packages_distributions()


def requirements_for(module: str) -> list[str]:
    """Returns what provides this top module here, such as ["scikit-learn==1.5.0"] for sklearn."""
    names = filter(None, _distributions().get(module, ()))
    return sorted({f"{name}=={metadata.version(name)}" for name in names})
