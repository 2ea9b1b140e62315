"""The sizes of a swept population can be compared, as the values of a parameter can."""

import numpy as np
import pytest
from helpers import command
from made_up import study
from scipy import stats

import defarm

SPREAD = np.arange(1.0, 8)
LEVELS = {10: 20, 30: 1, 100: 300}
SWEEP = {("DE", f, 2, size): level * SPREAD for f in "fg" for size, level in LEVELS.items()}
LABELS = [f"DE population={size}" for size in LEVELS]


def test_a_lone_sweep_has_one_best_size_and_keeps_its_columns(here):
    study("s", SWEEP)
    for frame in (defarm.table("s"), defarm.table("s", baseline="DE")):
        assert set(frame["algorithm"]) == {"DE"}
        assert frame["population"].tolist() == [10, 30, 100] * 2
        assert frame["is_best_mean"].tolist() == [False, True, False] * 2


def test_the_sizes_of_a_lone_sweep_are_tested_and_ranked(here):
    study("s", SWEEP)
    tests = defarm.compare("s", test="ranksum")
    assert tests["algorithm"].tolist() == LABELS[1:] * 2
    assert tests["verdict"].tolist() == ["+", "-"] * 2
    assert tests["p"][0] == pytest.approx(stats.mannwhitneyu(20 * SPREAD, SPREAD).pvalue)
    in_order = [LABELS[1], LABELS[0], LABELS[2]]
    assert defarm.rank("s")["algorithm"].tolist() == in_order
    assert defarm.score("s", "cec2022")["algorithm"].tolist() == in_order


def test_plots_set_the_sizes_side_by_side_or_along_an_axis(here):
    study("s", SWEEP)
    assert [text.get_text() for text in defarm.plot("s").legends[0].texts] == LABELS
    assert list(defarm.plot("s", "population").axes[0].lines[0].get_xdata()) == [10, 30, 100]


def test_beside_a_rival_the_sizes_are_compared_on_request(here):
    study("s", SWEEP | {("B", f, 2, 50): 5 * SPREAD for f in "fg"})
    assert set(defarm.compare("s")["algorithm"]) == {"B"}
    assert set(defarm.compare("s", only={"algorithm": "DE"})["algorithm"]) == set(LABELS[1:])
    tests = defarm.compare("s", "DE population=30")
    assert tests["algorithm"].tolist() == [LABELS[0], LABELS[2], "B"] * 2
    assert "DE population=30" in command("compare", "s", "--baseline", "DE population=31").err


def test_sweeps_that_share_no_size_are_compared_size_by_size(here):
    sizes = {"A": [10, 20], "B": [30, 40]}
    study("s", {(a, "f", 2, size): size * SPREAD for a in sizes for size in sizes[a]})
    assert defarm.table("s")["is_best_mean"].tolist() == [True, False, False, False]


def test_a_size_without_a_rival_is_not_marked_as_the_best(here):
    sizes = {"A": [10, 20], "B": [20, 40]}
    study("s", {(a, "f", 2, size): [size + ord(a)] for a in sizes for size in sizes[a]})
    assert defarm.table("s")["is_best_mean"].tolist() == [False, True, False, False]


def test_a_size_that_follows_the_dimension_is_ranked_across_dimensions(here):
    runs = {}
    for dimension in (10, 30):
        for rank, size in enumerate([dimension, 3 * dimension, 50, dimension + 5], 1):
            runs["DE", "f", dimension, size] = [rank]
    study("s", runs)
    labels = [f"DE population={name}" for name in ("dim", "3*dim", "50", "15/35")]
    ranks = defarm.rank("s")
    assert ranks["algorithm"].tolist() == labels
    assert ranks["mean_rank"].tolist() == [1, 2, 3, 4]
    assert set(ranks["cases"]) == {2}
    assert defarm.rank("s", only={"dimension": 10})["algorithm"].tolist() == labels


@pytest.mark.slow
def test_the_report_compares_the_sizes(here):
    study("s", SWEEP)
    page = defarm.report("s", baseline="DE population=30").read_text(encoding="utf-8")
    assert "against DE population=30" in page
    assert "With the population" in page
