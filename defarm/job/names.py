"""The names under which functions and algorithms are stored."""

import unicodedata
from typing import Any

from defarm.errors import DefarmError
from defarm.usercode.declaring import declared


def check_name(name: Any) -> None:
    if not isinstance(name, str) or not name.strip() or len(name) > 200:
        raise DefarmError("a label must be text of 1 to 200 characters")
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
        raise DefarmError("a label cannot hold line breaks or control characters")


def name_of(function: Any, taken: set[str]) -> str:
    """Returns a callable's name, numbered if it is taken already."""
    inner = declared(function).function
    inner = getattr(inner, "func", inner)
    name = stem = getattr(inner, "__name__", type(inner).__name__).strip("<>")
    number = 1
    while name in taken:
        number += 1
        name = f"{stem}_{number}"
    taken.add(name)
    return name
