"""A table for people to read, and its forms as text and as Markdown.

Every command builds a `Grid` of texts, and knows of no format. `latex.py` and `html_tables.py` have
the other forms. Whatever is in a cell stays text in each.
"""

import math
import re
import shutil
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import pandas as pd
from rich.cells import cell_len

ABSENT = "-"


class Best(str):
    """A cell that is the best of its row. Each format marks it in its own way."""


@dataclass
class Grid:
    caption: str
    header: list[str]
    rows: list[list[str]]
    labels: int  # how many leading columns name the row
    footer: int = 0  # how many last rows sum up
    depth: int = 1  # how many rows belong together
    fits_a_page: bool = False  # whether LaTeX scales it down to fit one


def marked(text: str, is_best: bool) -> str:
    return Best(text) if is_best else text


def number(value: float) -> str:
    if math.isnan(value):
        return ABSENT
    return "0" if value == 0 else f"{value:.2e}"


def count(value: float) -> str:
    return ABSENT if math.isnan(value) else f"{value:,.0f}"


def screen_width() -> int:
    return shutil.get_terminal_size((120, 24)).columns


def _has_marks(grid: Grid) -> bool:
    return any(isinstance(cell, Best) for row in grid.rows for cell in row)


def _lines(grid: Grid) -> list[str]:
    has_marks = _has_marks(grid)
    names = [name.split("\n") for name in grid.header]
    height = max(map(len, names))
    padded_names = [[""] * (height - len(name)) + name for name in names]
    header = zip(*padded_names, strict=True)  # a row for each line of the names

    def with_mark(k: int, cell: str) -> str:
        if isinstance(cell, Best):
            return f"{cell} *"
        return f"{cell}  " if has_marks and k >= grid.labels else cell

    lines = [[with_mark(k, cell) for k, cell in enumerate(row)] for row in [*header, *grid.rows]]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    rule = ["-" * width for width in widths]
    if grid.footer:
        lines.insert(-grid.footer, rule)
    lines.insert(height, rule)

    def padded(k: int, cell: str) -> str:
        space = " " * (widths[k] - cell_len(cell))
        return cell + space if k < grid.labels else space + cell

    return ["  ".join(padded(k, cell) for k, cell in enumerate(line)).rstrip() for line in lines]


def text_width(grid: Grid) -> int:
    return max(map(cell_len, _lines(grid)))


def _blocks(grid: Grid, width: float) -> Iterator[Grid]:
    """Splits the columns into grids that fit the width. Each repeats the rows' names."""
    columns = list(zip(grid.header, *grid.rows, strict=True))
    widths = [max(map(cell_len, cells), default=0) for _, *cells in columns]
    header = [textwrap.fill(name, max(n, 16)) for name, n in zip(grid.header, widths, strict=True)]
    widths = [
        max(n, *map(cell_len, name.split("\n"))) for name, n in zip(header, widths, strict=True)
    ]
    names = list(range(grid.labels))
    blocks: list[list[int]] = [[]]
    for k in range(grid.labels, len(header)):
        # Two spaces follow each column, and a column of figures has two more for its mark.
        needed = sum(widths[j] + 2 for j in names) + sum(widths[j] + 4 for j in [*blocks[-1], k])
        if blocks[-1] and needed - 2 > width:
            blocks.append([])
        blocks[-1].append(k)
    for block in blocks:
        lines = [[row[k] for k in names + block] for row in [header, *grid.rows]]
        yield replace(grid, header=lines[0], rows=lines[1:])


def as_text(grid: Grid, width: float = math.inf) -> str:
    caption = grid.caption
    parts = [grid]
    if _has_marks(grid):
        best = "best" if grid.header[0] == "algorithm" else "best of a row"
        caption += f" * marks the {best}."
    if width < math.inf:
        caption = textwrap.fill(caption, int(width), break_on_hyphens=False)
        if text_width(grid) > width:
            parts = list(_blocks(grid, width))
    blocks = ["\n".join(_lines(part)) for part in parts]
    return "\n\n".join([*blocks, caption])


def markdown_text(text: str) -> str:
    """Escapes what Markdown would take for markup. An underscore within a word is none."""
    escaped = re.sub(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def as_markdown(grid: Grid) -> str:
    lines = [
        [f"**{markdown_text(c)}**" if isinstance(c, Best) else markdown_text(c) for c in row]
        for row in [grid.header, *grid.rows]
    ]
    lines.insert(1, ["---" if k < grid.labels else "--:" for k in range(len(grid.header))])
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return f"{table}\n\n{markdown_text(grid.caption)}"


def by_case(
    frame: pd.DataFrame, cells: Callable[[pd.DataFrame], list[list[str]]], extra: int = 0
) -> tuple[list[str], list[list[str]]]:
    """Returns the header for the cases' names, and the rows that `cells` makes for each case.

    The header ends with `extra` empty columns.
    """
    is_swept = frame["population"].notna().any()
    cases = frame.groupby(["function", "dimension", "population"], sort=False, dropna=False)
    rows = []
    for (function, dimension, population), case in cases:
        name = [function, str(dimension)]
        if is_swept:
            name.append("" if pd.isna(population) else str(population))
        rows += [[*name, *row] for row in cells(case.set_index("algorithm"))]
    header = ["function", "D", "P"] if is_swept else ["function", "D"]
    return header + [""] * extra, rows
