"""A job file's text as a document. What tomllib would take minutes for is refused first."""

import re
import tomllib

from defarm.errors import DefarmError
from defarm.job.limits import MAX_CELLS, MAX_DEPTH
from defarm.job.validation import Document

_STRING = r'"""(?:[^\\]|\\.)*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:[^"\\\n]|\\.)*+"?|\'[^\'\n]*+\'?'
_STRINGS_AND_COMMENTS = re.compile(rf"{_STRING}|#[^\n]*+", re.DOTALL)
_DOTTED = re.compile(rf"(?<![\w-])(?:[\w-]++[ \t]*+\.[ \t]*+){{{MAX_DEPTH}}}")
_TOO_DEEP = f"its keys or lists are nested more than {MAX_DEPTH} deep"


def _check_outline(text: str) -> None:
    """Refuses a text that tomllib would be slow on.

    It takes minutes for a key with very many dots, and seconds for very many tables.
    """
    if text.count('"') + text.count("'") > 20 * MAX_CELLS:
        raise DefarmError(f"a job may have at most {10 * MAX_CELLS:,} names and texts")
    outline = _STRINGS_AND_COMMENTS.sub("x", text)  # dots and brackets within those do not count
    if _DOTTED.search(outline):
        raise DefarmError(_TOO_DEEP)
    if len(re.findall(r"(?m)^[ \t]*\[\[?[ \t]*(?:algorithms|problems)", outline)) > MAX_CELLS + 1:
        raise DefarmError(f"a job may have at most {MAX_CELLS:,} algorithms and problems")


def _check_depth(value: object, depth: int = 0) -> None:
    if depth > MAX_DEPTH:
        raise DefarmError(_TOO_DEEP)
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            _check_depth(item, depth + 1)


def parse(text: str) -> Document:
    _check_outline(text)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise DefarmError(_TOO_DEEP) from None
    except ValueError as error:
        hint = ""
        if set(text) & set("\u201c\u201d\u2018\u2019\u00a0"):
            hint = "; the file has curly quotes or no-break spaces, which TOML does not allow"
        raise DefarmError(f"not valid TOML: {error}{hint}") from None
    _check_depth(document)
    return document
