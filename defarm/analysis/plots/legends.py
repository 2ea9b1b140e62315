"""A legend that takes few lines, even if one label is very long.

matplotlib makes all columns as wide as their widest label. So it only builds the entries here, in
one column, and they are then packed into rows anew.
"""

import math

from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.offsetbox import HPacker, VPacker
from matplotlib.transforms import Bbox

from defarm.analysis.plots.style import Style, wrapped_text

# In points, of which an inch has 72.
_SIZE = 7.5
_GAP = 6.0
_LINE_GAP = 2.0


def _rows(widths: list[float], room: float, cell: float) -> list[list[tuple[int, float]]]:
    """Packs the entries into rows. Each is given as its number and its width, in whole cells."""
    rows: list[list[tuple[int, float]]] = [[]]
    for number, width in enumerate(widths):
        width = min(math.ceil(width / cell) * cell, room)
        if rows[-1] and sum(used for _, used in rows[-1]) + width > room + 1e-6:
            rows.append([])
        rows[-1].append((number, width))
    return rows


def add_legend(figure: Figure, styles: dict[str, Style]) -> float:
    """Adds a legend above the panels, and returns its height in inches.

    It has columns, of which a long label spans several.
    """
    room = figure.get_figwidth() * 72 - 12
    letters = max(int((room - 24) / (0.54 * _SIZE)), 8)
    legend = figure.legend(
        [Line2D([], [], **style) for style in styles.values()],
        [wrapped_text(label, letters) for label in styles],
        loc="outside upper center",
        fontsize=_SIZE,
        handlelength=2.2,
        handletextpad=0.4,
        borderpad=0,
    )
    column = legend.findobj(VPacker)[0]
    entries = list(column.get_children())
    widths = [entry.get_window_extent().width * 72 / figure.dpi + _GAP for entry in entries]
    if sum(widths) <= room:
        rows = [list(enumerate(widths))]
    else:
        most_columns = int(room / min(widths)) + 1
        layouts = [_rows(widths, room, room / count) for count in range(1, most_columns + 1)]
        rows = min(layouts, key=len)
    column.get_children()[:] = [
        HPacker(0, 0, align="center", children=[_Cell(entries[k], width) for k, width in row])
        for row in rows
    ]
    column.sep = _LINE_GAP
    column.set_figure(figure)
    return float(legend.get_window_extent().height / figure.dpi) + 0.08


class _Cell(HPacker):
    """A box with a width in points. A packer's is in pixels, which depend on the resolution."""

    def __init__(self, entry: Artist, points: float) -> None:
        super().__init__(0, 0, children=[entry])
        self._points = points

    def get_bbox(self, renderer: RendererBase) -> Bbox:
        box = super().get_bbox(renderer).frozen()
        box.x1 = box.x0 + renderer.points_to_pixels(self._points)
        return box
