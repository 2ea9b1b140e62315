"""Whole figures: how the panels from kinds.py are laid out on pages, and written to files."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.artist import getp
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from defarm.analysis.plots import panels, rank_diagram
from defarm.analysis.plots.kinds import Panel, PanelChooser
from defarm.analysis.plots.legends import add_legend
from defarm.analysis.plots.style import (
    IMAGE_FORMATS,
    PANEL,
    Style,
    figure_style,
    image_of,
    new_figure,
)
from defarm.analysis.render.file_names import file_name
from defarm.errors import DefarmError, choose
from defarm.store.layout import write_output

_PANELS_ON_A_PAGE = 12
_MOST_PANELS = 120

Size = str | float | Sequence[float] | None


class _Shape(NamedTuple):
    """A figure's panels, and its inches without its legend."""

    down: int
    across: int
    width: float
    height: float


def _inches(size: Size) -> list[float]:
    """Parses a size into [width] or [width, height], or [] if none is given."""
    if size is None:
        return []
    try:
        parts = size.lower().split("x") if isinstance(size, str) else np.atleast_1d(size)
        inches = list(map(float, parts))
    except (TypeError, ValueError):
        inches = []
    if len(inches) not in (1, 2) or not all(1 <= each <= 100 for each in inches):
        raise DefarmError(
            f"the size must be a width or WIDTHxHEIGHT, from 1 to 100 inches; got {size!r}"
        )
    return inches


def _panels_across(count: int) -> int:
    if count <= 3:
        return count
    if count == 4:
        return 2
    return 3 if count <= 9 else 4


class Plotter:
    """Makes figures of one size from a study's panels."""

    def __init__(self, chooser: PanelChooser, size: Size = None) -> None:
        self._chooser = chooser
        self._study = chooser.view.study
        self._size = _inches(size)

    def _shape(self, kind: str, count: int) -> _Shape:
        if kind == "cd":
            width = self._size[0] if self._size else 5.6
            height = rank_diagram.height_of(self._chooser.ranks, width)
            return _Shape(down=1, across=1, width=width, height=height)
        across = _panels_across(count)
        width = PANEL[0] * (across if count > 1 else 1.3)
        if self._size:
            width = self._size[0]
            across = min(across, max(int(width / 2.3), 1))
        down = math.ceil(count / across)
        height = min(PANEL[1], 0.8 * width / across)
        if kind == "box":
            lines = sum(panels.lines_beside_boxes(self._study.algorithms))
            height = max(height, 0.8 + 0.135 * lines)
        return _Shape(down=down, across=across, width=width, height=down * height)

    def _styles(self, kind: str, all_axes: list[Axes]) -> dict[str, Style]:
        """Returns the line style of each entry in the legend."""
        lines = {str(line.get_label()): line for axes in all_axes for line in axes.lines}
        if kind in ("sweep", "calls"):
            keys = ("color", "linestyle", "marker")
            # matplotlib calls the lines that have no label "_child0" and so on.
            named = {name: line for name, line in lines.items() if not name.startswith("_child")}
            return {name: {key: getp(line, key) for key in keys} for name, line in named.items()}
        view = self._chooser.view_for(kind)
        present = lines if kind == "trace" else {a for c in view.study.cases for a in c.runs}
        styles = {a: view.style(a) for a in view.study.algorithms if a in present}
        for label, line in lines.items():
            if label in styles and line.get_linestyle() == "None":  # imported runs have only marks
                styles[label] = styles[label] | {"linestyle": "none"}
        return styles

    def figure(
        self, kind: str, chosen: list[Panel], legend: bool = True, for_pyplot: bool = False
    ) -> Figure:
        down, across, width, height = self._shape(kind, len(chosen))
        with figure_style():
            figure = new_figure((width, height), for_pyplot)
            all_axes = [figure.add_subplot(down, across, k + 1) for k in range(len(chosen))]
            for axes, panel in zip(all_axes, chosen, strict=True):
                panel.draw(axes)
            if legend and kind not in ("box", "cd", "heatmap"):
                height += add_legend(figure, self._styles(kind, all_axes))
            figure.set_figheight(self._size[1] if len(self._size) > 1 else height)
        return figure

    def write(self, kind: str | None, out: Path, form: str, each: bool) -> Iterator[Path]:
        """Writes one kind, or every kind that applies, into the folder `out`."""
        form = choose("format", form, IMAGE_FORMATS)
        on_a_page = 1 if each else _PANELS_ON_A_PAGE
        for name, found in self._chooser.panels_by_kind(kind):
            for first in range(0, len(found), on_a_page):
                page = f"-{first // on_a_page + 1}" if len(found) > on_a_page else ""
                suffix = f"-{file_name(found[first].title)}" if each else page
                path = out / f"{name}{suffix}.{form}"
                figure = self.figure(name, found[first : first + on_a_page])
                write_output(self._study.folder, path, image_of(figure, form))
                yield path

    def single_figure(self, kind: str | None, for_pyplot: bool = False) -> Figure:
        kind = self._chooser.one_kind(kind)
        found = self._chooser.required_panels(kind)
        if len(found) > _MOST_PANELS:
            raise DefarmError(
                f"{len(found)} panels are too many for one figure; narrow it with only"
            )
        return self.figure(kind, found, for_pyplot=for_pyplot)
