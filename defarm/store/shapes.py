"""Reading the JSON in a results folder, which may be damaged or made up, in the shape it must have.

Each check raises ValueError. Keys that it does not know pass, as a later release may add some.
"""

import inspect
import json
import math
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_type_hints

from pydantic import Field, TypeAdapter

from defarm.errors import DefarmError
from defarm.job.limits import MAX_BUDGET
from defarm.store.layout import PART
from defarm.store.schema import SCHEMAS
from defarm.system.files import patiently
from defarm.trial.cell import Settings
from defarm.usercode.provenance.record import Record

Whole = Annotated[int, Field(ge=0, lt=2**63)]
Text = Annotated[str, Field(pattern=r"^[^\x00]*$")]  # a pattern also refuses what is not Unicode
# The only names that a folder's own files may give for others. None can lead out, on any system.
PartName = Annotated[str, Field(pattern=f"^({'|'.join(SCHEMAS)})/{PART.pattern}$", max_length=99)]
JsonObject = dict[str, Any]  # kept as it was stored, with any keys that a later release has added

_MOST_BYTES = 500_000_000
_LONGEST_PATH = 4096

T = TypeVar("T")


def damaged(path: Path, fix: str) -> DefarmError:
    return DefarmError(f"{path} is damaged, or was not written by defarm; {fix}")


def parse(text: str | bytes) -> Any:
    try:
        return json.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def read_json(path: Path, check: Callable[[Any], T], fix: str) -> T | None:
    """Returns what `check` makes of the file's content, or None if there is no such file."""
    try:
        require(path.stat().st_size <= _MOST_BYTES)
        return check(parse(patiently("read", path, path.read_bytes)))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValueError:
        raise damaged(path, fix) from None


def require(condition: object) -> None:
    if not condition:
        raise ValueError("it has another shape")


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def converted(kind: Any, value: Any) -> Any:
    """Returns the value as this type. Lists become tuples, and dicts become dataclasses."""
    return _adapter(kind).validate_python(value)


def checked(kind: Any, value: Any) -> Any:
    """Returns the value itself, which must have this type already."""
    _adapter(kind).validate_python(value, strict=True)
    return value


@cache
def _fields(kind: type) -> list[tuple[str, Any, bool]]:
    hints = get_type_hints(kind, include_extras=True)
    parameters = inspect.signature(kind).parameters.values()
    return [(each.name, hints[each.name], each.default is each.empty) for each in parameters]


def checked_fields(kind: type, plain: Any) -> dict[str, Any]:
    """Returns a dict itself, which must have the fields of this dataclass or named tuple."""
    require(isinstance(plain, dict))
    for name, hint, is_required in _fields(kind):
        if name in plain:
            checked(hint, plain[name])
        else:
            require(not is_required)
    return plain


def checked_record(plain: Any) -> JsonObject:
    """Returns a record as it is stored. Its paths may lie anywhere, but must be paths."""
    record = Record.of(checked_fields(Record, plain))
    named = [*record.files, *record.listings, *(record.declared or ())]
    require(all(named))
    check_paths([record.entry, record.folder, *named])
    return plain


def check_paths(paths: list[str]) -> None:
    for path in paths:
        require(len(path) <= _LONGEST_PATH and b"\0" not in path.encode(errors="surrogateescape"))


@lru_cache(maxsize=1024)
def check_params(text: str) -> None:
    checked(Text, checked(dict[str, Any], parse(text)).get("use"))


def _check_box(box: list[Any]) -> None:
    pairs = box if box and isinstance(box[0], list) else [box]
    checked(list[Annotated[list[float], Field(min_length=2, max_length=2)]], pairs)


@lru_cache(maxsize=1024)
def check_settings(text: str) -> None:
    settings = checked_fields(Settings, parse(text))
    require(0 < settings["budget"] <= MAX_BUDGET)
    require(settings["target"] is not None or not settings["stop_at_target"])
    require(math.isfinite(settings["optimum"] or 0))
    _check_box(settings["init_bounds"])
    if settings["bounds"] is not None:
        _check_box(settings["bounds"])
    checked(list[Whole], settings.get("instances") or [])
    for variable in settings.get("variables") or ():
        checked(str, variable.get("name"))
        checked(list[Any], variable.get("choices", []))


def check_variables(text: str) -> None:
    checked(dict[str, Any], parse(text))


def settings_of(text: str) -> Settings:
    """Returns a stored trial's settings."""
    stored = parse(text)
    if unknown := stored.keys() - {name for name, _, _ in _fields(Settings)}:
        raise DefarmError(
            f"a stored trial has the unknown setting {min(unknown)!r}; upgrade defarm"
        )
    return Settings(**stored)
