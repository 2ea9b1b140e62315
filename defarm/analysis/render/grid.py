"""A table for people to read, and its forms. Whatever is in a cell stays text in each."""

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
    """A cell to be marked."""


@dataclass
class Grid:
    caption: str
    header: list[str]
    rows: list[list[str]]
    labels: int  # how many leading columns name the row
    footer: int = 0  # how many last rows sum up
    depth: int = 1  # how many rows belong together
    fits_a_page: bool = False  # in LaTeX, it is scaled to


def number(value: float) -> str:
    return ABSENT if math.isnan(value) else "0" if value == 0 else f"{value:.2e}"


def count(value: float) -> str:
    return ABSENT if math.isnan(value) else f"{value:,.0f}"


def screen_width() -> int:
    return shutil.get_terminal_size((120, 24)).columns


def _lines(grid: Grid) -> list[str]:
    marks = any(isinstance(cell, Best) for row in grid.rows for cell in row)
    names = [name.split("\n") for name in grid.header]
    height = max(map(len, names))
    header = zip(*([""] * (height - len(name)) + name for name in names), strict=True)
    lines = [
        [
            cell + (" *" if isinstance(cell, Best) else "  " if marks and k >= grid.labels else "")
            for k, cell in enumerate(row)
        ]
        for row in [*header, *grid.rows]
    ]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for place in [-grid.footer] * bool(grid.footer) + [height]:
        lines.insert(place, ["-" * width for width in widths])

    def padded(k: int, cell: str) -> str:
        space = " " * (widths[k] - cell_len(cell))
        return cell + space if k < grid.labels else space + cell

    return ["  ".join(padded(k, cell) for k, cell in enumerate(line)).rstrip() for line in lines]


def text_width(grid: Grid) -> int:
    return max(map(cell_len, _lines(grid)))


def _blocks(grid: Grid, width: float) -> Iterator[Grid]:
    """Some of the columns at a time, each time with the rows' names."""
    columns = list(zip(grid.header, *grid.rows, strict=True))
    widths = [max(map(cell_len, cells), default=0) for _, *cells in columns]
    header = [textwrap.fill(name, max(n, 16)) for name, n in zip(grid.header, widths, strict=True)]
    widths = [
        max(n, *map(cell_len, name.split("\n"))) for name, n in zip(header, widths, strict=True)
    ]
    names, blocks = list(range(grid.labels)), [list[int]()]
    for k in range(grid.labels, len(header)):
        needed = sum(widths[j] + 2 for j in names) + sum(widths[j] + 4 for j in [*blocks[-1], k])
        blocks += [[]] * (needed - 2 > width and bool(blocks[-1]))
        blocks[-1].append(k)
    for block in blocks:
        lines = [[row[k] for k in names + block] for row in [header, *grid.rows]]
        yield replace(grid, header=lines[0], rows=lines[1:])


def as_text(grid: Grid, width: float = math.inf) -> str:
    has_marks = any(isinstance(cell, Best) for row in grid.rows for cell in row)
    best = "best of a row" if grid.header[0] != "algorithm" else "best"
    caption, parts = grid.caption + f" * marks the {best}." * has_marks, [grid]
    if width < math.inf:
        caption = textwrap.fill(caption, int(width), break_on_hyphens=False)
        parts = list(_blocks(grid, width)) if text_width(grid) > width else parts
    return "\n\n".join([*("\n".join(_lines(part)) for part in parts), caption])


def markdown_text(text: str) -> str:
    escaped = re.sub(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def as_markdown(grid: Grid) -> str:
    lines = [
        [f"**{markdown_text(c)}**" if isinstance(c, Best) else markdown_text(c) for c in row]
        for row in [grid.header, *grid.rows]
    ]
    lines.insert(1, ["---" if k < grid.labels else "--:" for k in range(len(grid.header))])
    return "\n".join(
        [*(f"| {' | '.join(line)} |" for line in lines), "", markdown_text(grid.caption)]
    )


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
