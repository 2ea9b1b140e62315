"""The pictures of a tuning: how each race thinned out, and where each parameter was sampled."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from defarm.analysis.data import Floats
from defarm.analysis.plots.style import (
    GOLDEN,
    PANEL,
    figure_style,
    log_scale,
    new_figure,
    nth_style,
    wrapped_text,
)
from defarm.analysis.tables.races import shown
from defarm.store.races import DEFAULT, Race


def _whole_numbers(axes: Axes, label: str) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_xlabel(label)


def _legend(figure: Figure, columns: int) -> None:
    figure.legend(loc="outside lower center", ncols=columns, columnspacing=1.0, handletextpad=0.3)


def race_figure(race: Race) -> Figure:
    with figure_style():
        figure = new_figure((1.6 * PANEL[0], 1.15 * PANEL[1]), for_pyplot=False)
        axes = figure.add_subplot()
        for k, each in enumerate(race.iterations):
            ends = sorted({0, *each.lasted})
            running = [sum(lasted >= end for lasted in each.lasted) for end in ends]
            (line,) = axes.step(ends, running, where="pre", label=f"iteration {k + 1}")
            line.set(**nth_style(k) | {"marker": ""})
        _whole_numbers(axes, "instances")
        axes.set(ylabel="candidates in the race", ylim=(0, None), xlim=(0, None))
        _legend(figure, 4)
    return figure


def _is_drawable_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e200


def _x_and_y(points: list[tuple[float, float]]) -> Floats:
    return np.reshape(points, (-1, 2)).T  # also if there are none


def parameter_figure(race: Race, name: str) -> Figure:
    values = {number: each[name] for number, each in enumerate(race.values) if name in each}
    drawn = [value for number, value in values.items() if number != DEFAULT]
    is_numeric = all(map(_is_drawable_number, drawn))
    if is_numeric:  # the default may still be None
        heights = {number: value for number, value in values.items() if _is_drawable_number(value)}
    else:
        levels = sorted(set(map(shown, values.values())))
        heights = {number: levels.index(shown(value)) for number, value in values.items()}
    elites: list[tuple[float, float]] = []
    others: list[tuple[float, float]] = []
    for k, each in enumerate(race.iterations, 1):
        for place, number in enumerate(each.candidates):
            if number in heights:
                x = k + 0.6 * (GOLDEN * number % 1 - 0.5)
                points = elites if place < each.elites else others
                points.append((x, heights[number]))
    with figure_style():
        figure = new_figure(PANEL, for_pyplot=False)
        axes = figure.add_subplot()
        axes.plot(*_x_and_y(others), "o", color="#999999", markersize=2.5, label="candidates")
        axes.plot(*_x_and_y(elites), "D", color="#D55E00", label="elites")
        if DEFAULT in heights:
            axes.axhline(heights[DEFAULT], linestyle="--", linewidth=0.9, label="default")
        if not is_numeric:
            axes.set_yticks(range(len(levels)), [wrapped_text(level, 22) for level in levels])
        elif name in race.log_scales and min(heights.values(), default=0) > 0:
            log_scale(axes, "y", list(heights.values()))
        axes.set(title=wrapped_text(name), xlim=(0.5, len(race.iterations) + 0.5))
        _whole_numbers(axes, "iteration")
        _legend(figure, 3)
    return figure
