"""How every figure looks, and how it is saved."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from defarm.analysis.study import Study

IMAGE_FORMATS = ("png", "svg", "pdf")

# Okabe and Ito's colour-blind-safe palette, without its yellow. Dashes and markers survive grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^DvPX<>"
_PANEL = (3.5, 2.6)  # inches: a journal's column
_LOOK = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "axes.formatter.useoffset": False,
    "pdf.fonttype": 42,
    "svg.hashsalt": "defarm",
    "text.usetex": False,
}


class Plot(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        save(self, image, "png", dpi=110)
        return image.getvalue()


@contextmanager
def look() -> Iterator[None]:
    with matplotlib.rc_context(_LOOK), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def save(figure: Figure, where: Path | IO[bytes], form: str, dpi: int = 200) -> None:
    with look():
        figure.savefig(where, format=form, dpi=min(dpi, 20_000 / figure.get_figheight()))


def literal(text: str, width: int = 44) -> str:
    """Text that matplotlib will not read as mathematics, in lines that fit a panel."""
    return textwrap.fill(text, width).replace("$", r"\$")


def line_style(study: Study, label: str) -> dict[str, Any]:
    return nth_style(study.all_algorithms.index(label))


def nth_style(k: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[k % len(_COLOURS)],
        "linestyle": _DASHES[k % len(_DASHES)],
        "marker": _MARKERS[k % len(_MARKERS)],
    }


def _legend_columns(labels: list[str], width: float) -> int:
    longest = min(max(map(len, labels)), 44)
    return max(1, min(len(labels), int(width / (0.7 + 0.075 * longest))))


def add_legend(figure: Figure, study: Study, labels: list[str]) -> None:
    handles = [Line2D([], [], **line_style(study, label)) for label in labels]
    names, columns = map(literal, labels), _legend_columns(labels, figure.get_figwidth())
    figure.legend(handles, list(names), loc="outside upper center", ncols=columns, handlelength=3)


def panels(study: Study, count: int, legend: bool = True) -> tuple[Figure, list[Axes]]:
    across = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    down, width = math.ceil(count / across), _PANEL[0] * (across if count > 1 else 1.3)
    shown = [label for label in study.algorithms if any(label in c.runs for c in study.cases)]
    extra = 0.22 * math.ceil(len(shown) / _legend_columns(shown, width)) if legend else 0.4
    figure = Plot(figsize=(width, _PANEL[1] * down + extra), layout="constrained")
    axes = [figure.add_subplot(down, across, k + 1) for k in range(count)]
    if legend:
        add_legend(figure, study, shown)
    return figure, axes


def vertical_scale(axes: Axes, measure: str, values: Any) -> float:
    """Sets a log scale for errors. Returns the level at which to draw zeros, which it labels 0."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    if measure != "error":
        return -np.inf
    positive = np.log10(np.clip(values[values > 0], 1e-280, 1e280))
    low, high = (positive.min(), positive.max()) if len(positive) else (-1.0, 0.0)
    if len(positive) == len(values) and high - low < 1.5:
        return -np.inf  # within a decade or so, a linear scale has the better ticks
    step = next(s for s in (1, 2, 3, 4, 5, 10, 20, 25, 50, 100, 200) if (high - low) / s <= 6)
    zero = low - max(0.15 * (high - low), 0.7) if len(positive) < len(values) else None
    powers = [k for k in range(-300, 301) if k % step == 0 and low - 0.3 <= k <= high + 0.3]
    ticks = {10.0**k: f"$10^{{{k}}}$" for k in powers if len(positive)}
    bottom = low if zero is None else max(zero, -295)
    if zero is not None:
        ticks[10.0**bottom] = "0"
        axes.axhline(10.0**bottom, color="#999999", linewidth=0.6, linestyle=":")
    margin = min(max(0.04 * (high - bottom), 0.1), 10)
    axes.set_yscale("log")
    axes.set_ylim(10.0 ** (bottom - margin), 10.0 ** (high + margin))
    axes.yaxis.set_major_locator(FixedLocator(sorted(ticks)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: ticks.get(value, "")))
    axes.yaxis.set_minor_locator(NullLocator())
    return float(10.0**bottom)


def runs_note(counts: list[int]) -> str:
    fewest, most = min(counts), max(counts)
    return f"{fewest}{(f' to {most}' if most > fewest else '')} run{('s' if most > 1 else '')}"
