"""A table for people to read, and its forms. Whatever is in a cell stays text in each."""

import json
import math
import os
import re
import sys
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import pandas as pd
from rich.cells import cell_len

from defarm.errors import choose

FORMATS = ("text", "markdown", "latex", "csv", "json")
ABSENT = "-"


class Best(str):
    """A cell to be marked."""


@dataclass
class Grid:
    caption: str
    header: list[str]
    rows: list[list[str]]
    labels: int  # how many leading columns name the row


def number(value: float) -> str:
    return ABSENT if math.isnan(value) else "0" if value == 0 else f"{value:.2e}"


def count(value: float) -> str:
    return ABSENT if math.isnan(value) else f"{value:,.0f}"


def as_text(grid: Grid) -> str:
    marks = any(isinstance(cell, Best) for row in grid.rows for cell in row)
    lines = [
        [
            cell + (" *" if isinstance(cell, Best) else "  " if marks and k >= grid.labels else "")
            for k, cell in enumerate(row)
        ]
        for row in [grid.header, *grid.rows]
    ]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])

    def padded(k: int, cell: str) -> str:
        space = " " * (widths[k] - cell_len(cell))
        return cell + space if k < grid.labels else space + cell

    body = ["  ".join(padded(k, cell) for k, cell in enumerate(line)).rstrip() for line in lines]
    return "\n".join([*body, "", grid.caption + (" * marks the best of a row." if marks else "")])


def markdown_text(text: str) -> str:
    escaped = re.sub(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _cells(row: list[str], escape: Callable[[str], str], mark: str) -> list[str]:
    return [mark % escape(cell) if isinstance(cell, Best) else escape(cell) for cell in row]


def _markdown(grid: Grid) -> str:
    lines = [_cells(row, markdown_text, "**%s**") for row in [grid.header, *grid.rows]]
    lines.insert(1, ["---" if k < grid.labels else "--:" for k in range(len(grid.header))])
    return "\n".join(
        [*(f"| {' | '.join(line)} |" for line in lines), "", markdown_text(grid.caption)]
    )


_LATEX = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "[": "{[}",  # after a line break, [ and * would be read as its options
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "\u00b5": r"$\mu$",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi".split()
_GREEK += "_ pi rho varsigma sigma tau upsilon phi chi psi omega".split()
_LATEX |= {chr(0x3B1 + k): f"$\\{name}$" for k, name in enumerate(_GREEK) if name != "_"}
_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0308": '"'}
_ACCENTS |= {
    "\u0304": "=",
    "\u0306": "u",
    "\u0307": ".",
    "\u030a": "r",
    "\u030c": "v",
    "\u0327": "c",
}


def _latex_letter(letter: str) -> str:
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if letter in _LATEX or letter.isascii() or letter in "ßøØæÆœŒłŁ\u2013\u2014\u00d7°":
        return _LATEX.get(letter, letter)
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(letter):04X}{{]}}"  # pdflatex has no such letter


def latex_text(text: str) -> str:
    return "".join(map(_latex_letter, unicodedata.normalize("NFC", text))).replace("--", "-{}-")


def _latex(grid: Grid) -> str:
    header, *rows = (
        " & ".join(_cells(row, latex_text, r"\textbf{%s}")) + r" \\"
        for row in [grid.header, *grid.rows]
    )
    columns = "l" * grid.labels + "r" * (len(grid.header) - grid.labels)
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs}",
            r"\begin{table}\centering\small",
            rf"\caption{{{latex_text(grid.caption)}}}",
            rf"\begin{{tabular}}{{{columns}}}",
            *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
            r"\end{tabular}",
            r"\end{table}",
        ]
    )


def _csv(frame: pd.DataFrame) -> str:
    """A spreadsheet would run a label that starts like a formula, so it gets an apostrophe."""
    safe = frame.copy()
    for name in {"algorithm", "baseline", "function"} & set(frame.columns):
        safe[name] = frame[name].str.replace(r"^(?=\s*[=+\-@])", "'", regex=True)
    return str(safe.to_csv(index=False, lineterminator="\n")).rstrip("\n")


def _json(frame: pd.DataFrame) -> str:
    def plain(value: object) -> object:
        absent = pd.isna(value) or (isinstance(value, float) and math.isinf(value))
        return None if absent else value

    rows = [{key: plain(value) for key, value in row.items()} for row in frame.to_dict("records")]
    return json.dumps(rows, indent=1, ensure_ascii=False)


def _shows_stderr_too() -> bool:
    """As a terminal does, where the warnings then stand already."""
    with suppress(OSError, ValueError):
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    return False


def render(form: str, frame: pd.DataFrame, *grids: Grid, warnings: Sequence[str] = ()) -> str:
    """csv and json give the frame, at full precision. The other forms give the grids."""
    form = choose("format", form, FORMATS)
    said = " ".join(f"Warning: {warning}" for warning in warnings)
    if form in ("csv", "json"):
        frame = frame.assign(warnings=said) if said else frame
        return _csv(frame) if form == "csv" else _json(frame)
    if form == "latex":  # a table may be cut out and pasted alone
        return "\n\n".join(_latex(replace(g, caption=f"{g.caption} {said}".strip())) for g in grids)
    if form == "markdown":
        notes = (markdown_text(f"Warning: {warning}") for warning in warnings)
        return "\n\n".join([*map(_markdown, grids), *notes])
    notes = (f"Warning: {warning}" for warning in warnings if not _shows_stderr_too())
    return "\n".join(["\n\n".join(map(as_text, grids)), *notes])


def by_case(
    frame: pd.DataFrame, cells: Callable[[pd.DataFrame], list[list[str]]], extra: int = 0
) -> tuple[list[str], list[list[str]]]:
    """The header for the cases' names, and the rows that `cells` makes for each case."""
    swept = bool(frame["population"].notna().any())
    rows = []
    for key, case in frame.groupby(
        ["function", "dimension", "population"], sort=False, dropna=False
    ):
        name = [key[0], str(key[1]), *["" if pd.isna(key[2]) else str(key[2])] * swept]
        rows += [[*name, *row] for row in cells(case.set_index("algorithm"))]
    return ["function", "D", *["P"] * swept, *[""] * extra], rows
