"""Reading the JSON in a results folder, which may be damaged or made up, in the shape it must have.

A shape is a type, usually a dataclass, and pydantic does the checking. There are two ways:

- `converted` builds the typed value. Use it wherever you can.
- `checked` and `checked_fields` give back the very JSON that they were given. They are for what is
  stored again or hashed as it is, and so they convert nothing, not even "1" to 1.

Each raises ValueError. Keys that a shape does not have pass, as a later release may add some.
"""

import inspect
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from functools import cache, lru_cache
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_type_hints

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, TypeAdapter, create_model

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
JsonObject = dict[str, Any]

_Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
_Box = _Pair | Annotated[list[_Pair], Field(min_length=1)]  # for all variables, or for each

_MOST_BYTES = 500_000_000
_LONGEST_PATH = 4096

T = TypeVar("T")


def damaged(path: Path, fix: str) -> DefarmError:
    return DefarmError(f"{path} is damaged, or was not written by defarm; {fix}")


def require(condition: object) -> None:
    if not condition:
        raise ValueError("it has another shape")


def parse(text: str | bytes) -> Any:
    # pydantic's own parser would refuse a stored file name that is not valid Unicode.
    try:
        return json.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def read_json(path: Path, check: Callable[[object], T], fix: str) -> T | None:
    """Returns what `check` makes of the file's content, or None if there is no such file.

    `fix` tells the user what to do if the file is damaged.
    """
    try:
        require(path.stat().st_size <= _MOST_BYTES)
        return check(parse(patiently("read", path, path.read_bytes)))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValueError:
        raise damaged(path, fix) from None


@cache
def _adapter(shape: Any) -> TypeAdapter[Any]:
    return TypeAdapter(shape)


def converted(shape: type[T], plain: object) -> T:
    """Returns the value as this type. Lists become tuples, and dicts become dataclasses."""
    return _adapter(shape).validate_python(plain)  # type: ignore[arg-type]  # a type is hashable


def checked(shape: Any, plain: object) -> Any:
    """Returns the value itself, which must have this type already."""
    _adapter(shape).validate_python(plain, strict=True)
    return plain


@cache
def _strict_model(shape: type) -> type[BaseModel]:
    """When it is strict, pydantic takes no dict for a dataclass. For a model it does."""
    hints = get_type_hints(shape, include_extras=True)
    definitions: dict[str, Any] = {}
    for name, parameter in inspect.signature(shape).parameters.items():
        is_required = parameter.default is parameter.empty
        definitions[name] = (hints[name], ... if is_required else None)
    return create_model(shape.__name__, __config__=ConfigDict(strict=True), **definitions)


def checked_fields(shape: type, plain: Any) -> JsonObject:
    """Returns a dict itself, which must have the fields of this dataclass or named tuple."""
    _strict_model(shape).model_validate(plain)
    return plain


def check_paths(paths: Iterable[str]) -> None:
    """Raises for a text that the system would refuse as a path, whatever it leads to."""
    for path in paths:
        require(len(path) <= _LONGEST_PATH)
        require(b"\0" not in path.encode(errors="surrogateescape"))


def checked_record(plain: object) -> JsonObject:
    """Returns a record as it is stored. Its paths may lie anywhere, but must be paths."""
    stored = checked_fields(Record, plain)
    record = Record.of(stored)
    named = [*record.files, *record.listings, *(record.declared or ())]
    require(all(named))
    check_paths([record.entry, record.folder, *named])
    return stored


@dataclass
class _Params:
    use: Text


@dataclass
class _Variable:
    name: str
    choices: list[object] = field(default_factory=list)


@dataclass
class _SettingsLimits:
    """What readers rely on, beyond the types that Settings gives its fields."""

    budget: Annotated[int, Field(gt=0, le=MAX_BUDGET)]
    optimum: FiniteFloat | None
    bounds: _Box | None
    init_bounds: _Box
    instances: list[Whole] | None = None


# The next two remember their answers, since all the trials of a cell have the same texts.
@lru_cache(maxsize=1024)
def check_params(text: str) -> None:
    checked_fields(_Params, parse(text))


@lru_cache(maxsize=1024)
def check_settings(text: str) -> None:
    settings = checked_fields(Settings, parse(text))
    checked_fields(_SettingsLimits, settings)
    if settings["stop_at_target"]:
        require(settings["target"] is not None)
    for variable in settings.get("variables") or ():
        checked_fields(_Variable, variable)


def check_object(text: str) -> None:
    checked(JsonObject, parse(text))


def settings_of(text: str) -> Settings:
    """Returns a stored trial's settings, which were checked as its file was read."""
    stored = parse(text)
    if unknown := stored.keys() - {each.name for each in fields(Settings)}:
        raise DefarmError(
            f"a stored trial has the unknown setting {min(unknown)!r}; upgrade defarm"
        )
    return Settings(**stored)
