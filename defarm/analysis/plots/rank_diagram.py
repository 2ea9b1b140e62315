"""The critical difference diagram of Demsar (2006), figure 1a."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from defarm.analysis.data import Floats
from defarm.analysis.plots.style import Style, wrapped_text
from defarm.words import counted

_LINE = 0.15  # inches, for a line of text
_BAR = 0.07  # between thick bars
_ABOVE = 0.55  # above the axis
_MOST_RANKS_SHOWN = 8
_LONGEST = 22  # letters in a line


def cliques(means: Floats, difference: float) -> list[tuple[int, int]]:
    """Returns the two ends of each longest stretch of sorted means that do not differ."""
    found: list[tuple[int, int]] = []
    for first, mean in enumerate(means):
        last = first + int(np.sum(means[first + 1 :] - mean < difference))
        if last > first and not (found and found[-1][1] >= last):
            found.append((first, last))
    return found


class _Layout(NamedTuple):
    bars: list[tuple[int, int]]  # the places of each thick bar's ends, among the sorted means
    names: list[str]
    depths: list[float]  # of each name below the axis, in inches


def _layout(ranks: pd.DataFrame, letters: int) -> _Layout:
    """The better half is on the right. On each side, the outermost mean has the top name."""
    bars = cliques(ranks["mean_rank"].to_numpy(), ranks["critical_difference"].iloc[0])
    names = [wrapped_text(label, letters) for label in ranks["algorithm"]]
    heights = [_LINE * (0.85 * name.count("\n") + 1) for name in names]
    half = math.ceil(len(names) / 2)

    def depths(side: list[float]) -> list[float]:
        ends = zip(itertools.accumulate(side), side, strict=True)
        return [0.1 + _BAR * len(bars) + end - height / 2 for end, height in ends]

    right = depths(heights[:half])
    left_from_worst = depths(heights[half:][::-1])
    return _Layout(bars=bars, names=names, depths=right + left_from_worst[::-1])


def _letters(width: float) -> int:
    return max(min(int(4.4 * width), _LONGEST), 8)


def height_of(ranks: pd.DataFrame, width: float) -> float:
    _, names, depths = _layout(ranks, _letters(width))
    lines = (name.count("\n") + 1 for name in names)
    return _ABOVE + 0.3 + max(d + _LINE * n / 2 for d, n in zip(depths, lines, strict=True))


def _span(means: Floats, difference: float) -> tuple[int, int]:
    """Returns the ends of the axis. Of many ranks, it shows only those near the means."""
    if len(means) <= _MOST_RANKS_SHOWN or np.isnan(difference):
        return 1, len(means)
    more = max(difference - (means[-1] - means[0]), 0) / 2
    return max(math.floor(means[0] - more), 1), min(math.ceil(means[-1] + more), len(means))


def draw(axes: Axes, ranks: pd.DataFrame) -> None:
    means = ranks["mean_rank"].to_numpy()
    k = len(ranks)
    difference = ranks["critical_difference"].iloc[0]
    width = axes.figure.bbox.width / axes.figure.dpi
    bars, names, depths = _layout(ranks, _letters(width))
    low, high = _span(means, difference)
    margin = 0.04 * max(high - low, 1)
    every = 1 + int((high - low) * 0.16 / max(width - 2.7, 0.5))  # ranks to a label
    thin: Style = {"color": "black", "linewidth": 0.7, "clip_on": False}
    small: Style = {"size": 7.5, "annotation_clip": False, "textcoords": "offset points"}

    axes.plot([low, high], [0, 0], **thin)
    for rank in range(low, high + 1):
        axes.plot([rank, rank], [0, -0.05], **thin)
        if (rank - low) % every == 0:
            axes.annotate(str(rank), (rank, -0.05), (0, 2), ha="center", **small)
    for place, (mean, name, depth) in enumerate(zip(means, names, depths, strict=True)):
        is_right = place < math.ceil(k / 2)
        end = low - margin if is_right else high + margin  # rank 1 is on the right
        side = 1 if is_right else -1
        axes.plot([mean, mean, end], [0, depth, depth], **thin)
        ha = "left" if is_right else "right"
        figure = f"{mean:.2f}"
        axes.annotate(
            figure, (end, depth), (3 * side, 0), ha=ha, va="center", color="#666666", **small
        )
        offset = side * (7 + 4.6 * len(figure))
        axes.annotate(name, (end, depth), (offset, 0), ha=ha, va="center", **small)
    for row, (first, last) in enumerate(bars, 1):
        ends = [means[first] - margin / 4, means[last] + margin / 4]
        axes.plot(ends, [_BAR * row] * 2, color="black", linewidth=2.5, gid=f"clique-{row}")
    if not np.isnan(difference):
        axes.plot([high, high - difference], [-0.3, -0.3], marker="|", markersize=5, **thin)
        axes.annotate(
            f"CD = {difference:.2f}", (high - difference / 2, -0.3), (0, 3), ha="center", **small
        )

    lowest = min(low - margin, high - np.nan_to_num(difference))
    axes.set(xlim=(high + margin, lowest), ylim=(height_of(ranks, width) - _ABOVE - 0.3, -0.45))
    axes.set(frame_on=False, xticks=[], yticks=[])
    axes.set_xlabel(
        f"mean rank over {counted(ranks['cases'].iloc[0], 'problem')}; 1 is best", size=7.5
    )
