"""`--format`: a command's frame and grids, with its warnings, as the text that it prints."""

import json
import math
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from defarm.analysis.data.caveats import Aside
from defarm.analysis.render.grid import Grid, as_markdown, as_text, markdown_text, screen_width
from defarm.analysis.render.latex import as_latex, latex_comment
from defarm.errors import choose

FORMATS = ("text", "markdown", "latex", "csv", "json")


def _csv(frame: pd.DataFrame) -> str:
    """Returns CSV.

    A label that starts like a formula gets an apostrophe, or a spreadsheet would run it.
    """
    safe = frame.copy()
    for name in {"x", "constraints"} & set(frame.columns):
        # These hold lists and dicts, or NaN, which alone differs from itself.
        safe[name] = [json.dumps(x, ensure_ascii=False) if x == x else "" for x in frame[name]]
    for name in {"algorithm", "baseline", "function"} & set(frame.columns):
        safe[name] = frame[name].str.replace(r"^(?=\s*[=+\-@])", "'", regex=True)
    return str(safe.to_csv(index=False, lineterminator="\n")).rstrip("\n")


def _json(frame: pd.DataFrame) -> str:
    def plain(value: object) -> object:
        if isinstance(value, list | dict):
            return value
        absent = pd.isna(value) or (isinstance(value, float) and math.isinf(value))
        return None if absent else value

    rows = [{key: plain(value) for key, value in row.items()} for row in frame.to_dict("records")]
    return json.dumps(rows, indent=1, ensure_ascii=False)


def _latex(grids: Sequence[Grid], warnings: Sequence[str]) -> str:
    """Each caption has the warnings, as a table may be cut out and pasted alone."""
    comments = [latex_comment(f"Warning: {text}") for text in warnings if isinstance(text, Aside)]
    said = " ".join(f"Warning: {text}" for text in warnings if not isinstance(text, Aside))
    tables = (as_latex(replace(grid, caption=f"{grid.caption} {said}".strip())) for grid in grids)
    return "\n".join([*comments, "\n\n".join(tables)])


def _shows_stderr_too() -> bool:
    """Says whether stdout and stderr are one, as on a terminal, where the warnings show already."""
    with suppress(OSError, ValueError):
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    return False


def render(form: str, frame: pd.DataFrame, *grids: Grid, warnings: Sequence[str] = ()) -> str:
    """Returns the frame at full precision for csv and json, and the grids for the other forms."""
    form = choose("format", form, FORMATS)
    said = " ".join(f"Warning: {warning}" for warning in warnings)
    if form in ("csv", "json"):
        if said:
            frame = frame.assign(warnings=said)
        return _csv(frame) if form == "csv" else _json(frame)
    if form == "latex":
        return _latex(grids, warnings)
    if form == "markdown":
        notes = (markdown_text(f"Warning: {warning}") for warning in warnings)
        return "\n\n".join([*map(as_markdown, grids), *notes])
    notes = (f"Warning: {warning}" for warning in warnings if not _shows_stderr_too())
    width = screen_width() if sys.stdout.isatty() else math.inf
    tables = "\n\n".join(as_text(grid, width) for grid in grids)
    return "\n".join([tables, *notes])
