"""How a file writes its numbers. Its decimal mark is decided once, from all of them.

Only then is any of them converted, and strictly: thousands come in groups of three. pandas' reader
is not used for this, as it takes "1,5" for 15 once it is told that commas mark thousands.
"""

import re
from collections.abc import Iterable

from defarm.errors import DefarmError

Cell = float | str  # a spreadsheet's numbers need no reading

_OTHER_THOUSANDS = " \xa0\u2009\u202f'\u2019_"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Fortran writes its exponent with a d, and a typeset minus is U+2212."""
    plain = rf"(\d+[{decimal}]?\d*|[{decimal}]\d+)([ed][-+\u2212]?\d+)?"
    first_mark = f"(?P<mark>[{thousands}{_OTHER_THOUSANDS}])"
    groups = r"(\d{3}(?P=mark))*|(\d\d(?P=mark))+"  # in India, all but the last have two digits
    grouped = rf"[1-9]\d?\d?{first_mark}({groups})\d\d\d([{decimal}]\d+)?"
    return re.compile(rf"[-+\u2212]?({plain}|{grouped}|inf|infinity|nan)", re.IGNORECASE | re.ASCII)


def _to_python(decimal: str, thousands: str) -> dict[int, str | None]:
    spelling: dict[str, str | None] = dict.fromkeys(thousands + _OTHER_THOUSANDS)
    return str.maketrans(spelling | {decimal: ".", "\u2212": "-", "d": "e", "D": "e"})


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_TO_PYTHON = {"point": _to_python(".", ","), "comma": _to_python(",", ".")}
DECIMAL_MARKS = tuple(_PATTERNS)
ASK_FOR_THE_MARK = "say --decimal point or --decimal comma"


def number_in(cell: Cell, mark: str) -> float | None:
    if isinstance(cell, float):
        return cell
    return float(cell.translate(_TO_PYTHON[mark])) if _PATTERNS[mark].fullmatch(cell) else None


def is_number(cell: Cell) -> bool:
    """Says whether it is a number with either decimal mark."""
    if isinstance(cell, float):
        return True
    return bool(_PATTERNS["point"].fullmatch(cell) or _PATTERNS["comma"].fullmatch(cell))


def decimal_mark(cells: Iterable[tuple[int, Cell]], may_assume_point: bool) -> str:
    """Returns the one mark that fits all these cells, each of which comes with its row's number.

    If both fit, as with nothing but 1.234 and 950, only `may_assume_point` settles it.
    """
    examples: dict[str, str] = {}  # by the mark that they need, or "either"
    for row, cell in cells:
        if isinstance(cell, float) or not ("." in cell or "," in cell):
            continue
        fitting = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(fitting) == 1:
            examples.setdefault(fitting[0], f"row {row} has {cell}")
        elif fitting and ("," in cell or not may_assume_point):
            examples.setdefault("either", f"row {row} has {cell}")
    if "point" in examples and "comma" in examples:
        raise DefarmError(
            f"{examples['point']}, but {examples['comma']}; write all with one decimal mark"
        )
    if list(examples) == ["either"]:
        raise DefarmError(
            f"{examples['either']}, whose mark may be for decimals or for thousands; "
            f"{ASK_FOR_THE_MARK}"
        )
    return "comma" if "comma" in examples else "point"
