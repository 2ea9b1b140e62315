"""A table for people to read, and its forms. Whatever is in a cell stays text in each."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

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
    footer: int = 0  # how many last rows sum up. Such a table is fitted to the page in LaTeX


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
    for place in [-grid.footer] * bool(grid.footer) + [1]:
        lines.insert(place, ["-" * width for width in widths])

    def padded(k: int, cell: str) -> str:
        space = " " * (widths[k] - cell_len(cell))
        return cell + space if k < grid.labels else space + cell

    body = ["  ".join(padded(k, cell) for k, cell in enumerate(line)).rstrip() for line in lines]
    return "\n".join([*body, "", grid.caption + (" * marks the best of a row." if marks else "")])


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
