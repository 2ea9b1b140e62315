"""A file's rows of cells, whether it is text, a spreadsheet or MATLAB's. Its first bytes tell.

Nothing is interpreted here. A text is split at each separator that it might have, and the reader
of tables or of matrices takes the one split in which it finds what it looks for.
"""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from defarm.errors import DefarmError
from defarm.importing.input_files import LARGEST_FILE
from defarm.importing.numbers import Cell
from defarm.importing.options import flag
from defarm.text import decode

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
_TOO_LARGE = f"it unpacks to more than {LARGEST_FILE // 10**6} MB"


class FileRow(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]  # without the empty ones at its end

    def __str__(self) -> str:
        text = " ".join(" ".join(map(text_of, self.cells)).split())
        return f"row {self.number} ({text if len(text) <= 40 else text[:37] + '...'!r})"


@dataclass(frozen=True)
class CellGrid:
    """A sheet, a matrix, or a text as one separator splits it. It has no empty rows."""

    rows: list[FileRow]
    separator: str = ""
    sheet: str = ""

    @property
    def suggests_point(self) -> bool:
        """Programs write such text, or spreadsheets where the comma is not the decimal mark."""
        return self.separator in (",", " ")

    def describe(self, mark: str) -> str:
        if self.sheet:
            return f"Read the sheet {self.sheet!r}."
        if not self.separator:
            return "Read a MATLAB matrix."
        return f"Cells are separated by {_SEPARATORS[self.separator]}, with a decimal {mark}."


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def without_empty(numbered: Iterable[tuple[int, list[Cell]]]) -> list[FileRow]:
    rows = []
    for number, cells in numbered:
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append(FileRow(number, cells))
    return rows


def _split(text: str, separator: str) -> Iterator[tuple[int, list[Cell]]]:
    if separator == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [cell.strip() for cell in cells]


def _of_text(content: bytes) -> Iterator[CellGrid]:
    text = decode(content).rstrip("\x1a")  # DOS's mark for the end of a file
    text = re.sub(r"(?m)[,;] *$", "", text)  # such a separator has no cell after it
    for separator in _SEPARATORS:
        if separator == " " or separator in text:
            with suppress(csv.Error):  # a whole line, taken as one cell, may be too long
                yield CellGrid(without_empty(_split(text, separator)), separator=separator)


def _spreadsheet_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def _of_a_spreadsheet(content: bytes) -> Iterator[CellGrid]:
    import openpyxl

    members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    if sum(member.file_size for member in members) > LARGEST_FILE:
        raise DefarmError(_TOO_LARGE)
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the stated ones may be wrong, or huge
        cells = (list(map(_spreadsheet_cell, row)) for row in sheet.values)
        yield CellGrid(without_empty(enumerate(cells, 1)), sheet=sheet.title)


def _of_matlab(content: bytes) -> Iterator[CellGrid]:
    from scipy.io import loadmat, whosmat

    if content.startswith(b"MATLAB 7.3"):
        raise DefarmError("it has MATLAB's format 7.3; save it with -v7")
    shapes = {
        name: shape
        for name, shape, kind in whosmat(io.BytesIO(content))
        if kind in ("double", "single") and len(shape) == 2
    }
    # Beside a true matrix, vectors and single numbers are passed over.
    names = [name for name, shape in shapes.items() if min(shape) > 1] or list(shapes)
    if len(names) != 1:
        listed = ", ".join(names) or "none"
        raise DefarmError(f"it must hold one matrix of numbers, and has {listed}")
    (name,) = names
    if 8 * np.prod(shapes[name], dtype=float) > LARGEST_FILE:
        raise DefarmError(_TOO_LARGE)
    matrix = loadmat(io.BytesIO(content), variable_names=[name])[name]
    if np.iscomplexobj(matrix):
        raise DefarmError("its numbers are complex")
    # A single's shortest text has the digits that it really holds.
    cells: list[list[Cell]] = [[float(str(each)) for each in row] for row in matrix]
    yield CellGrid(without_empty(enumerate(cells, 1)))


def grids_of(content: bytes) -> list[CellGrid]:
    """Returns a workbook's sheets, MATLAB's matrix, or a text's splits. None of them is empty."""
    read = _of_text
    if content.startswith(b"PK\3\4"):  # an xlsx file is a zip
        read = _of_a_spreadsheet
    elif re.match(rb"MATLAB \d\.\d MAT-file", content):
        read = _of_matlab
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DefarmError("it has Excel's old format; save it as xlsx or CSV")
    try:
        with warnings.catch_warnings(action="ignore"):
            return [grid for grid in read(content) if grid.rows]
    except DefarmError:
        raise
    except Exception as error:  # these readers raise many kinds
        raise DefarmError(f"it is damaged: {error or type(error).__name__}") from None


def one_sheet(
    sheets: list[CellGrid], with_runs: list[CellGrid], wanted: str | None
) -> tuple[CellGrid, list[str]]:
    """Returns the sheet to read, and a note that names the others, if there are any."""
    chosen = [grid for grid in with_runs if wanted in (None, grid.sheet)]
    if len(chosen) != 1:
        names = ", ".join(repr(grid.sheet) for grid in with_runs)
        raise DefarmError(
            f"its sheets with runs are {names}; choose one, as with "
            f"{flag('only', 'sheet', with_runs[0].sheet)}. To have several under one label, import "
            "each into a folder of its own, and merge those"
        )
    (sheet,) = chosen
    others = ", ".join(repr(grid.sheet) for grid in sheets if grid is not sheet)
    notes = [f"Passed over the other sheets: {others}."] if others else []
    return sheet, notes
