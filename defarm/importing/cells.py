"""A file's cells, whether it is text, a spreadsheet or MATLAB's. Its first bytes tell which."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from defarm.errors import DefarmError
from defarm.importing.sources import LARGEST_FILE

Cell = float | str
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?|inf(inity)?|nan)", re.I | re.A)
_WITH_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")


def text_of(content: bytes) -> str:
    for mark, encoding in ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16")):
        if content.startswith((mark, mark[::-1])):
            return content.decode(encoding, "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _cell(text: str, has_decimal_comma: bool = False) -> Cell:
    text = text.strip()
    number = text.replace("\N{MINUS SIGN}", "-")
    if has_decimal_comma and "." not in number:
        number = number.replace(",", ".")
    return float(number.lower().replace("d", "e")) if _NUMBER.fullmatch(number) else text


def _separator(last_line: str, has_texts: bool) -> str | None:
    """Returns None for white space. Within its words, a comma is a decimal one."""
    if ";" in last_line.rstrip("; \t"):
        return ";"
    if has_texts and "\t" in last_line.strip() and not re.search(r",\s", last_line):
        return "\t"
    words = last_line.split()
    with_commas = [word for word in words if "," in word]
    if not with_commas or (len(words) > 1 and all(map(_WITH_DECIMAL_COMMA.fullmatch, with_commas))):
        return None
    return ","


def _of_text(content: bytes, has_texts: bool) -> list[list[Cell]]:
    lines = [line for line in text_of(content).splitlines() if line.strip(",; \t\x1a")]
    lines = [line for line in lines if not line.lstrip().startswith(("#", "%"))]
    separator = _separator(lines[-1], has_texts) if lines else None
    if separator is None:
        rows: Any = (line.split() for line in lines)
    else:
        rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return [[_cell(text, text.count(",") == 1) for text in row] for row in rows]


def _of_a_spreadsheet(content: bytes) -> list[list[Cell]]:
    import openpyxl

    if (
        sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(content)).infolist())
        > LARGEST_FILE
    ):
        raise DefarmError(f"it unpacks to more than {LARGEST_FILE // 10**6} MB")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = []
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the stated ones may be wrong, or huge
        rows = (["" if each is None else _cell(str(each)) for each in row] for row in sheet.values)
        if filled := [row for row in rows if any(cell != "" for cell in row)]:
            sheets.append(filled)
    if len(sheets) > 1:
        raise DefarmError(f"it has {len(sheets)} sheets with data; save the right one by itself")
    return sheets[0] if sheets else []


def _of_matlab(content: bytes) -> list[list[Cell]]:
    from scipy.io import loadmat, whosmat

    if content.startswith(b"MATLAB 7.3"):
        raise DefarmError("it has MATLAB's format 7.3; save it with -v7")
    listed = whosmat(io.BytesIO(content))
    numeric = {
        n: size for n, size, kind in listed if kind in ("double", "single") and len(size) == 2
    }
    names = [name for name, size in numeric.items() if min(size) > 1] or list(numeric)
    if len(names) != 1:
        raise DefarmError(
            f"it must hold one matrix of numbers, and has {', '.join(names) or 'none'}"
        )
    if 8 * np.prod(numeric[names[0]], dtype=float) > LARGEST_FILE:
        raise DefarmError(f"it unpacks to more than {LARGEST_FILE // 10**6} MB")
    matrix = loadmat(io.BytesIO(content), variable_names=names)[names[0]]
    if np.iscomplexobj(matrix):
        raise DefarmError("its numbers are complex")
    # A single's shortest text has the digits that it really holds.
    return [[float(str(each)) for each in row] for row in matrix]


def cells_of(content: bytes, has_texts: bool = False) -> list[list[Cell]]:
    """Returns the rows, without empty cells at their ends. A cell is a number if it can be.

    With `has_texts`, a space does not end a cell in a file with tabs.
    """
    read: Callable[[bytes], list[list[Cell]]] = partial(_of_text, has_texts=has_texts)
    if content.startswith((b"MATLAB", b"PK")):
        read = _of_a_spreadsheet if content.startswith(b"PK") else _of_matlab
    try:
        with warnings.catch_warnings(action="ignore"):
            rows = read(content)
    except DefarmError:
        raise
    except Exception as error:  # these readers raise many kinds
        raise DefarmError(f"it is damaged: {error or type(error).__name__}") from None
    for row in rows:
        while row and row[-1] == "":
            row.pop()
    return rows


def _is_heading(row: list[Cell]) -> bool:
    is_pandas_header = row[:1] == [""] and row[1:] == list(range(len(row) - 1))
    return is_pandas_header or 2 * sum(isinstance(cell, str) and cell != "" for cell in row) >= len(
        row
    )


def matrix_of(content: bytes) -> Any:
    """Returns the block of numbers, without a heading or labels that have words in them."""
    rows = cells_of(content)
    while rows and _is_heading(rows[0]):
        rows.pop(0)
    if not rows:
        raise DefarmError("it has no rows of numbers")
    labels = max((k + 1 for k, cell in enumerate(rows[-1][:8]) if isinstance(cell, str)), default=0)
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise DefarmError(
                f"its row {number} of numbers has {len(row)} cells, and the first has "
                f"{len(rows[0])}; it may be cut short"
            )
        if words := [cell for cell in row[labels:] if isinstance(cell, str)]:
            raise DefarmError(f"its row {number} of numbers has {words[0][:30]!r} in it")
    if labels and not all(isinstance(row[labels - 1], str) for row in rows[1:]):
        raise DefarmError(f"its last row has {str(rows[-1][labels - 1])[:30]!r} among the numbers")
    return np.array([row[labels:] for row in rows], np.float64)
