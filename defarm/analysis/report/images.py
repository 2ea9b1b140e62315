"""Figures as SVG within `data:` addresses, so that the report is one file.

Most of a report's time goes into laying out its figures, so those that are alike share a layout.
"""

import base64
import re
from collections.abc import Hashable

from matplotlib.axis import Axis, XAxis
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from defarm.analysis.plots.style import figure_style, image_of


def _outline(axis: Axis) -> Hashable:
    """Returns what decides the room for an axis's texts. All digits are equally wide."""
    low, high = sorted(axis.get_view_interval())
    places = axis.get_majorticklocs()
    labels = zip(places, axis.get_major_formatter().format_ticks(list(places)), strict=True)
    shown = {place: label for place, label in labels if low <= place <= high}
    shapes = {re.sub("[⁰¹²³⁴-⁹]", "⁰", re.sub("[0-9]", "0", label)) for label in shown.values()}
    start, last, end = axis.get_transform().transform([low, max(shown, default=low), high])
    # A label near the right end sticks out, and needs a margin.
    reach = None
    if isinstance(axis, XAxis):
        reach = round(max((last - start) / (end - start), 0.9), 2)
    offset = axis.get_major_formatter().get_offset()
    return axis.get_label_text(), frozenset(shapes), reach, offset


class Images:
    """Lays out only the first of those figures whose texts need the same room."""

    def __init__(self) -> None:
        self._places: dict[Hashable, Bbox] = {}

    def _lay_out(self, figure: Figure) -> None:
        engine = figure.get_layout_engine()
        assert engine
        axes, *others = figure.axes
        key = None  # for a figure that is more than one plain panel
        if not (others or figure.legends) and axes.axison:
            title_lines = axes.get_title().count("\n")
            size = tuple(figure.get_size_inches())
            key = size, title_lines, _outline(axes.xaxis), _outline(axes.yaxis)
        if key in self._places:
            axes.set_position(self._places[key])
        else:
            FigureCanvasSVG(figure)  # attaches itself, so that texts are measured as in an SVG
            engine.execute(figure)
            if key:
                self._places[key] = axes.get_position().frozen()
        figure.set_layout_engine(None)  # or saving would lay it out again

    def address(self, figure: Figure) -> str:
        if figure.axes:
            with figure_style():
                self._lay_out(figure)
        encoded = base64.b64encode(image_of(figure, "svg")).decode()
        return f"data:image/svg+xml;base64,{encoded}"
