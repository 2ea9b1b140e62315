"""TOML text as a document, in a time that even a very large file keeps short."""

import json
import re
import secrets
import tomllib
from typing import Any

from defarm.errors import DefarmError
from defarm.job.limits import MAX_CELLS, MAX_DEPTH

_STRING = r'"""(?:[^\\]|\\.)*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:[^"\\\n]|\\.)*+"?|\'[^\'\n]*+\'?'
_NAME = r"[\w .:/+*-]++"
_LONG_LIST = rf"""=[ \t]*(\[(?:[-+0-9eE.,\[\] \t\n]|"{_NAME}"|'{_NAME}'){{200,}}+)"""
_PIECES = re.compile(rf"{_STRING}|#[^\n]*+|{_LONG_LIST}", re.DOTALL)
_DOTTED = re.compile(rf"(?<![\w-])(?:[\w-]++[ \t]*+\.[ \t]*+){{{MAX_DEPTH}}}")
_TOO_DEEP = f"its keys or lists are nested more than {MAX_DEPTH} deep"


def _check_outline(text: str) -> None:
    """Refuses a text that tomllib would be slow on.

    It takes minutes for a key with very many dots, and seconds for very many tables.
    """
    if text.count('"') + text.count("'") > 20 * MAX_CELLS:
        raise DefarmError(f"a job may have at most {10 * MAX_CELLS:,} names and texts")
    outline = _PIECES.sub(lambda piece: "x" if piece[0][0] in "\"'" else "", text)
    if _DOTTED.search(outline):
        raise DefarmError(_TOO_DEEP)
    if len(re.findall(r"(?m)^[ \t]*\[\[?[ \t]*(?:algorithms|problems)", outline)) > MAX_CELLS + 1:
        raise DefarmError(f"a job may have at most {MAX_CELLS:,} algorithms and problems")


def _put_back(value: Any, lists: dict[str, Any], depth: int = 0) -> Any:
    """Replaces each placeholder by the long list that was taken out for it."""
    if depth > MAX_DEPTH:
        raise DefarmError(_TOO_DEEP)
    if isinstance(value, dict):
        return {key: _put_back(item, lists, depth + 1) for key, item in value.items()}
    if isinstance(value, list):
        return [_put_back(item, lists, depth + 1) for item in value]
    return lists.get(value, value) if isinstance(value, str) else value


def parse(text: str) -> dict[str, Any]:
    """Parses TOML.

    Long lists of plain numbers and names go to the JSON reader, which is thirty times faster.
    """
    lists: dict[str, Any] = {}
    token, decoder = secrets.token_hex(8), json.JSONDecoder()

    def take_out(piece: re.Match[str]) -> str:
        written = piece[1]
        if not written or re.search(r"\[\s*+\[\s*+\[|,\s*+\[\s*+\[", written):
            return piece[0]
        try:
            # TOML allows a comma at the end.
            as_json = re.sub(r',(?<=[\d"\]],)(?=\s*+\])', " ", written.replace("'", '"'))
            values, end = decoder.raw_decode(as_json)
        except (ValueError, RecursionError):
            return piece[0]
        name = f"{token}{len(lists)}"
        lists[name] = values
        return f'= "{name}"{written[end:]}'

    _check_outline(text)
    try:
        try:
            return dict(_put_back(tomllib.loads(_PIECES.sub(take_out, text)), lists))
        except ValueError:
            tomllib.loads(text)  # for the right line in the message
            raise
    except RecursionError:
        raise DefarmError(_TOO_DEEP) from None
    except ValueError as error:
        hint = ""
        if set(text) & set("\u201c\u201d\u2018\u2019\u00a0"):
            hint = "; the file has curly quotes or no-break spaces, which TOML does not allow"
        raise DefarmError(f"not valid TOML: {error}{hint}") from None
