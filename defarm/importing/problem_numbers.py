"""Which number in the entrants' file names is the function, and which the dimension.

One algorithm's names differ only in their numbers, as in "jSO_7_30.txt". Each way to read them is
tried on the whole set, and exactly one must fit.
"""

import re
from collections.abc import Collection
from pathlib import PurePosixPath
from typing import NamedTuple

from defarm.errors import DefarmError

ORDERS = ("function,dimension", "dimension,function")
_FIELD = re.compile(r"([^\W\d_]*)#?([0-9]{1,12})(d(?![a-z]))?", re.IGNORECASE)
_TAGS = dict.fromkeys(("f", "fn", "fun", "func", "function", "s", "p", "prob"), "function")
_TAGS |= dict.fromkeys(("d", "dim", "dimension"), "dimension")


class ProblemNumbers(NamedTuple):
    function: int
    dimension: int


class _Field(NamedTuple):
    """A number in a name."""

    role: str  # "function", "dimension", "name" as in "DE2", or "" if no letters tell
    number: int


class _Pattern(NamedTuple):
    """A way to read the names: which of their fields is which."""

    function: int
    dimension: int | None  # None if the names have none

    def has_order(self, order: str) -> bool:
        if self.dimension is None:
            return True
        return order == (ORDERS[0] if self.function < self.dimension else ORDERS[1])


def template(name: str) -> str:
    """Returns what one algorithm's file names share."""
    return re.sub(r"[0-9]+", "#", PurePosixPath(name).name.lower())


def _fields(name: str) -> list[_Field]:
    found = []
    for letters, digits, unit in _FIELD.findall(PurePosixPath(name).stem):
        role = ""
        if unit:  # as in "30D"
            role = "dimension"
        elif letters:
            role = _TAGS.get(letters.lower(), "name")
        found.append(_Field(role=role, number=int(digits)))
    return found


def _patterns(
    names: list[str], numbers: Collection[int], dimensions: Collection[int], has_one_dimension: bool
) -> list[_Pattern]:
    """Returns those that fit all the names, and leave no number that varies unexplained."""
    all_fields = [_fields(name) for name in names]
    roles = [field.role for field in all_fields[0]]
    columns = [{fields[k].number for fields in all_fields} for k in range(len(roles))]
    varying = {k for k, column in enumerate(columns) if len(column) > 1}

    def places(role: str, allowed: Collection[int]) -> list[int]:
        tagged = [k for k, each in enumerate(roles) if each == role]
        free = [k for k, each in enumerate(roles) if not each or k in varying]
        return [k for k in tagged or free if columns[k].issubset(allowed)]

    functions = places("function", numbers)
    found = [
        _Pattern(function=function, dimension=dimension)
        for function in functions
        for dimension in places("dimension", dimensions)
        if function != dimension and varying <= {function, dimension}
    ]
    if not found and has_one_dimension and "dimension" not in roles:
        return [_Pattern(function=k, dimension=None) for k in functions if varying <= {k}]
    return found


def problems_in(
    names: list[str],
    numbers: Collection[int],
    dimensions: Collection[int],
    only_dimension: int | None,
    order: str | None,
) -> dict[str, ProblemNumbers]:
    """Returns each file's function and dimension. Only the whole set can tell, and not always."""
    patterns = _patterns(names, numbers, dimensions, only_dimension is not None)
    if order:
        patterns = [each for each in patterns if each.has_order(order)]
    example = PurePosixPath(names[0]).name
    if not patterns:
        raise DefarmError(
            f"the names, such as {example}, do not all hold a function from 1 to {max(numbers)} "
            f"and a dimension of {', '.join(map(str, dimensions))}"
            f"{f', in the order {order}' if order else ''}. Check --protocol, and that the source "
            "has one algorithm's files; or name them like NAME_F5_D10.txt"
        )
    if len(patterns) > 1:
        remedy = "name the files like NAME_F5_D10.txt"
        if len({each.has_order(ORDERS[0]) for each in patterns}) > 1:
            remedy = f"say --order {ORDERS[0]} or --order {ORDERS[1]}"
        raise DefarmError(f"in {example}, which number is the function is ambiguous; {remedy}")
    (pattern,) = patterns
    found = {}
    for name in names:
        fields = _fields(name)
        dimension = only_dimension
        if pattern.dimension is not None:
            dimension = fields[pattern.dimension].number
        assert dimension is not None
        found[name] = ProblemNumbers(function=fields[pattern.function].number, dimension=dimension)
    return found
