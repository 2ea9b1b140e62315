"""The names under which functions and algorithms are stored: checked, or made for a callable."""

import unicodedata
from collections.abc import Callable, Hashable

from defarm.errors import DefarmError
from defarm.usercode.declaring import declared

# The names given to a job's own functions so far: a callable's by its id, and a reference's by its
# file and attribute. So one function has one name, in however many blocks it stands.
FunctionNames = dict[Hashable, str]


def check_name(name: object) -> None:
    if not isinstance(name, str) or not name.strip() or len(name) > 200:
        raise DefarmError("a label must be text of 1 to 200 characters")
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
        raise DefarmError("a label cannot hold line breaks or control characters")


def name_of(function: Callable[..., object], taken: set[str]) -> str:
    """Returns a callable's name, numbered if it is taken already, and adds it to `taken`."""
    inner = declared(function).function
    inner = getattr(inner, "func", inner)  # of a functools.partial
    stem = getattr(inner, "__name__", type(inner).__name__).strip("<>")  # as in "<lambda>"
    name = stem
    number = 1
    while name in taken:
        number += 1
        name = f"{stem}_{number}"
    taken.add(name)
    return name
