"""Tables as HTML, for the report and for notebooks."""

import re
import weakref
from collections.abc import Callable, Iterable, Sequence
from html import escape

import pandas as pd

from defarm.analysis.render.grid import Best, Grid

_MOST_SIDE_BY_SIDE = 4  # with more columns, a cell's sd and counts go under its mean

STYLE = """
.defarm .scroll { width: fit-content; max-width: 100%; max-height: 85vh; overflow: auto; }
.defarm table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums; }
.defarm th, .defarm td { padding: .2rem .5rem; text-align: left; vertical-align: top; }
.defarm th { vertical-align: bottom; line-height: 1.2; }
.defarm .stacked { font-size: .8rem; line-height: 1.3; }
.defarm .name { display: inline-block; width: max-content; max-width: min(16rem, 36vw); overflow-wrap: anywhere; white-space: normal; }
.defarm .figure { text-align: right; white-space: nowrap; }
.defarm .figure .name { max-width: 11rem; }
.defarm .stacked .figure .name { max-width: 6rem; }
.defarm small { display: block; font-weight: normal; opacity: .7; }
.defarm .best { font-weight: 700; }
.defarm .caption { max-width: 52rem; font-size: .9rem; opacity: .8; overflow-wrap: anywhere; }
"""  # noqa: E501


def _cell(tag: str, text: str, is_figure: bool, is_stacked: bool, marks: str) -> str:
    content = escape(text)
    if text and (tag == "th" or not is_figure):
        content = f'<span class="name">{content}</span>'
    elif is_stacked:
        first, *others = re.split(r" (?=[±(])", content)
        content = " ".join([first, *(f"<small>{part}</small>" for part in others)])
    classes = []
    if is_figure:
        classes.append("figure")
    if isinstance(text, Best):
        classes.append("best")
    attribute = f" class='{' '.join(classes)}'" if classes else ""
    return f"<{tag}{attribute}{marks}>{content}</{tag}>"


def _is_stacked(grid: Grid) -> bool:
    columns = len(grid.header) - grid.labels
    if columns > 2 * _MOST_SIDE_BY_SIDE:
        return True
    return columns > _MOST_SIDE_BY_SIDE and any(" ± " in cell for row in grid.rows for cell in row)


def as_html(grid: Grid, algorithms: Sequence[str] = ()) -> str:
    """Returns the table. The columns and rows of these algorithms are marked with their numbers."""
    numbers = {label: f' data-a="{k}"' for k, label in enumerate(algorithms)}
    marks = [
        numbers.get(name, "") if k >= grid.labels else "" for k, name in enumerate(grid.header)
    ]
    is_stacked = _is_stacked(grid)
    leading = enumerate(grid.header[: grid.labels])
    label_column = next((k for k, name in leading if name in ("label", "algorithm")), None)

    def line(tag: str, row: list[str]) -> str:
        cells = (
            _cell(tag, text, is_figure=k >= grid.labels, is_stacked=is_stacked, marks=marks[k])
            for k, text in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    def section(kind: str, tag: str, rows: list[list[str]]) -> str:
        lines = "".join(line(tag, row) for row in rows)
        mark = ""
        if kind == "tbody" and label_column is not None:
            mark = numbers.get(rows[0][label_column], "")
        return f"<{kind}{mark}>{lines}</{kind}>\n"

    caption = f'<p class="caption">{escape(grid.caption)}</p>\n' if grid.caption else ""
    if not grid.rows:
        return caption
    end = len(grid.rows) - grid.footer
    parts = [section("thead", "th", [grid.header])]
    parts += [
        section("tbody", "td", grid.rows[k : k + grid.depth]) for k in range(0, end, grid.depth)
    ]
    if grid.footer:
        parts.append(section("tfoot", "td", grid.rows[end:]))
    kind = ' class="stacked"' if is_stacked else ""
    return f'{caption}<div class="scroll"><table{kind}>\n{"".join(parts)}</table></div>\n'


def for_a_notebook(grids: Iterable[Grid], notes: Iterable[str]) -> str:
    said = "".join(f'<p class="caption">{escape(note)}</p>' for note in notes)
    return f'<style>{STYLE}</style><div class="defarm">{"".join(map(as_html, grids))}{said}</div>'


def with_notebook_view(
    frame: pd.DataFrame, grids: Callable[[pd.DataFrame], list[Grid]]
) -> pd.DataFrame:
    """Makes a notebook show the frame as the command does, until it is changed.

    It stays a plain DataFrame.
    """
    original = frame.copy()
    itself = weakref.ref(frame)  # a strong reference would be a cycle, and keep the frame alive

    def html() -> str | None:
        now = itself()
        if now is not None and not original.equals(now):
            return pd.DataFrame._repr_html_(now)
        warnings = original.attrs.get("warnings", ())
        return for_a_notebook(grids(original), (f"Warning: {text}" for text in warnings))

    object.__setattr__(frame, "_repr_html_", html)  # past pandas, which looks for a column first
    return frame
