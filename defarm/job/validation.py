"""Checking a table of a job against a model, with one plain message for what is wrong."""

import reprlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from defarm.errors import DefarmError, InvalidValue, choose

Model = TypeVar("Model", bound=BaseModel)


@contextmanager
def within(place: str) -> Iterator[None]:
    """Says where in the job an error arose."""
    try:
        yield
    except DefarmError as error:
        raise type(error)(f"{place}: {error}") from None


def spelling(key: str, table: Iterable[Any]) -> str | None:
    """Returns the key as the table spells it, or None if it is not there."""
    return next((each for each in table if str(each).strip().lower() == key.lower()), None)


def with_known_keys(
    table: Any, known: Iterable[str], elsewhere: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """Returns the table with its keys spelled as known.

    `elsewhere` says where misplaced keys belong.
    """
    if not isinstance(table, Mapping):
        raise DefarmError(f"must be a table of keys and values, not {reprlib.repr(table)}")
    known = list(known)
    spelled = {}
    for written, value in table.items():
        try:
            key = choose("key", str(written), known)
        except DefarmError:
            if place := (elsewhere or {}).get(str(written).lower()):
                raise DefarmError(f"unknown key {written!r} here; it belongs {place}") from None
            raise
        if key in spelled:
            raise DefarmError(f"{key} is given twice")
        spelled[key] = value
    return spelled


def _choices(annotation: Any) -> tuple[str, ...]:
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return tuple(choice for part in get_args(annotation) for choice in _choices(part))


def checked(model: type[Model], table: Mapping[str, Any]) -> Model:
    """Validates a table whose keys are known. Names among the values ignore letter case."""
    values = dict(table)
    for key, value in table.items():
        if isinstance(value, str) and (choices := _choices(model.model_fields[key].annotation)):
            values[key] = choose(key, value, choices)
    try:
        return model.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        key, message = str(first["loc"][0]), first["msg"].replace("Input should", "must")
        if first["type"] == "missing":
            raise InvalidValue(f"{key} is missing") from None
        if first["type"] == "value_error":
            raise InvalidValue(f"{key}: {message.removeprefix('Value error, ')}") from None
        raise InvalidValue(f"{key}: {message}; got {reprlib.repr(first['input'])}") from None
