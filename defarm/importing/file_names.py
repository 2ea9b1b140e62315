"""Which number in the entrants' file names is the function, and which the dimension."""

import re
from collections.abc import Collection, Iterator
from pathlib import PurePosixPath

from defarm.errors import DefarmError

ORDERS = ("function,dimension", "dimension,function")
_FIELD = re.compile(r"([^\W\d_]*)#?([0-9]{1,12})(d(?![a-z]))?", re.IGNORECASE)
_TAGS = dict.fromkeys(("f", "fn", "fun", "func", "function", "s", "p", "prob"), "function")
_TAGS |= dict.fromkeys(("d", "dim", "dimension"), "dimension")


def _stem(name: str) -> str:
    return PurePosixPath(name).stem


def template(name: str) -> str:
    """Returns what one algorithm's file names share."""
    return re.sub(r"[0-9]+", "#", PurePosixPath(name).name.lower())


def _fields(name: str) -> list[tuple[str, int]]:
    """Returns each number with its role: "function", "dimension", "" if unknown, or "name"."""
    found = []
    for letters, digits, unit in _FIELD.findall(_stem(name)):
        role = "dimension" if unit else _TAGS.get(letters.lower(), "name") if letters else ""
        found.append((role, int(digits)))
    return found


def _readings(
    names: list[str], numbers: Collection[int], dimensions: Collection[int], has_one_dimension: bool
) -> Iterator[tuple[int, int | None]]:
    """Yields the places of the function and the dimension that fit all the names."""
    roles = [role for role, _ in _fields(names[0])]
    columns = [{fields[k][1] for fields in map(_fields, names)} for k in range(len(roles))]

    def places(role: str, allowed: Collection[int]) -> list[int]:
        tagged = [k for k, each in enumerate(roles) if each == role]
        free = [k for k, each in enumerate(roles) if not each or len(columns[k]) > 1]
        return [k for k in tagged or free if columns[k].issubset(allowed)]

    varying = {k for k, column in enumerate(columns) if len(column) > 1}
    functions = places("function", numbers)
    pairs = [(f, d) for f in functions for d in places("dimension", dimensions) if f != d]
    found: list[tuple[int, int | None]] = [pair for pair in pairs if varying.issubset(pair)]
    if not found and has_one_dimension and "dimension" not in roles:
        found = [(f, None) for f in functions if varying <= {f}]
    yield from found


def problems_in(
    names: list[str],
    numbers: Collection[int],
    dimensions: Collection[int],
    only_dimension: int | None,
    order: str | None,
) -> dict[str, tuple[int, int]]:
    """Returns each file's function and dimension. Only the whole set can tell, and not always."""
    readings = list(_readings(names, numbers, dimensions, only_dimension is not None))
    if order:
        readings = [(f, d) for f, d in readings if d is None or (f < d) == (order == ORDERS[0])]
    example = PurePosixPath(names[0]).name
    if not readings:
        raise DefarmError(
            f"the names, such as {example}, do not all hold a function from 1 to {max(numbers)} "
            f"and a dimension of {', '.join(map(str, dimensions))}"
            f"{f', in the order {order}' if order else ''}. Check --protocol, and that the source "
            "has one algorithm's files; or name them like NAME_F5_D10.txt"
        )
    if len(readings) > 1:
        remedy = f"say --order {ORDERS[0]} or --order {ORDERS[1]}"
        if order or len({d is None or f < d for f, d in readings}) == 1:
            remedy = "name the files like NAME_F5_D10.txt"
        raise DefarmError(f"in {example}, which number is the function is ambiguous; {remedy}")
    ((f, d),) = readings
    found = {name: _fields(name) for name in names}
    return {
        name: (fields[f][1], only_dimension or 0 if d is None else fields[d][1])
        for name, fields in found.items()
    }
