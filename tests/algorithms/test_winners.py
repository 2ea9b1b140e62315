"""The competition winners, and the parts of the kit that they brought."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest
from helpers import bare_run, bits, cells, command, trial
from scipy import stats

import defarm
from defarm import kit
from defarm.algorithms import lshade_cnepsin, nl_shade_lbc, rdex, sade
from defarm.core.view import view_of


def new_run(n=3, rule="none", edge=np.inf):
    return view_of(bare_run(n, rule, edge))


def test_elementary_functions_match_the_standard_librarys():
    for x in np.random.default_rng(0).normal(size=300) * np.geomspace(1e-9, 200, 300):
        assert kit.exp(x) == pytest.approx(math.exp(x), rel=1e-15)
        assert kit.tanh(x) == pytest.approx(math.tanh(x), rel=1e-14)
        assert kit.sin(x) == pytest.approx(math.sin(x), abs=1e-13)
        assert kit.power(abs(x), -1.7) == pytest.approx(abs(x) ** -1.7, rel=1e-13)
    for base in (5e-324, 1.7e308):
        assert kit.power(base, 0.5) == pytest.approx(math.sqrt(base), rel=1e-12, abs=0)
    assert [kit.power(0.0, e) for e in (2.0, 0.0, -0.5)] == [0, 1, np.inf]
    with pytest.raises(ValueError, match="negative"):
        kit.power(-1.0, 2.0)


@pytest.mark.parametrize("n", [1, 2, 3, 9, 30])
@pytest.mark.parametrize("count", [1, 2, 5, 100])
@pytest.mark.parametrize("size", [1e-200, 1.0, 1e100])
def test_principal_axes_diagonalise_the_covariance(n, count, size):
    rng = np.random.default_rng(n)
    points = rng.normal(size=(count, n)) * np.geomspace(1, 1e-5, n) @ rng.normal(size=(n, n))
    covariance = np.cov(points.T, bias=True).reshape(n, n)
    axes, spreads = kit.principal_axes(size * points), np.linalg.eigvalsh(covariance)[::-1]
    np.testing.assert_allclose(axes @ axes.T, np.eye(n), atol=1e-13)
    turned = kit.product(kit.product(axes, covariance), kit.transposed(axes))
    np.testing.assert_allclose(turned, np.diag(spreads), atol=1e-13 * spreads[0] + 1e-30)


def test_the_wheel_draws_in_proportion():
    run, weights = new_run(), np.array([0, 5, 0.1, 0.1, 0.1, 0.1, 0, 3, 1, 0.0])
    wheel = kit.roulette_wheel(weights)
    counts = np.bincount([kit.spin(run, wheel, 7) for _ in range(20_000)], minlength=10)
    weights[7] = 0
    assert not counts[weights == 0].any()
    expected = 20_000 * weights[weights > 0] / weights.sum()
    assert stats.chisquare(counts[weights > 0], expected).pvalue > 1e-3
    for wrong in ([], [0.0], [1.0, -1.0, 3.0], [np.nan], [np.inf]):
        with pytest.raises(ValueError, match="weights must be"):
            kit.roulette_wheel(np.array(wrong))


def test_jumps_normals_and_subsets_have_their_distributions():
    run, jumped = new_run(), np.empty(5001)
    kit.cauchy_jump(run, jumped, np.full(5001, 2.0), 0.1)
    assert stats.kstest(jumped, "cauchy", (2, 0.1)).pvalue > 1e-3
    assert stats.kstest(kit.normals(run, 5001), "norm").pvalue > 1e-3
    kept = [kit.random_subset(run, np.arange(7.0)[:, None], 3)[:, 0] for _ in range(3000)]
    assert all(len(set(each)) == 3 for each in kept)
    assert stats.chisquare(np.bincount(np.ravel(kept).astype(int))).pvalue > 1e-3


@pytest.mark.parametrize("n", [1, 7, 32, 45, 70])
def test_crossover_counts_the_donors_coordinates_and_may_leave_them_outside(n):
    run, made = new_run(n, "clip", 1), np.empty(n)
    for CR in np.linspace(0, 1, 40):
        for exponential in (False, True):
            taken = kit.crossover(run, made, np.zeros(n), np.full(n, 3.0), CR, exponential, False)
            assert made.sum() == 3 * taken >= 3 and not kit.is_inside(run, made)


@pytest.mark.parametrize("count", [0, 1, 33, 128, 129, 700])
def test_ranking_is_stable(count):
    values = np.random.default_rng(count).choice([-np.inf, -0.0, 0.0, *range(40), np.inf], count)
    np.testing.assert_array_equal(kit.ranked(values), np.argsort(values, kind="stable"))


def test_shrinking_can_keep_the_order():
    x, fitness = kit.shrink(np.arange(5.0)[:, None], np.array([3, 9, 1, 8, 2.0]), 3, True)
    assert x[:, 0].tolist() == [0, 2, 4] and fitness.tolist() == [3, 1, 2]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lsrtde", "rde26"])
def test_evaluating_trials_together_changes_no_bit(here, name):
    command("new", "variant", "--from", name)
    source = Path("variant.py").read_text()
    test = "places_ahead < waiting"
    assert source.count(test) == 1
    Path("variant.py").write_text(source.replace(test, "waiting > 0"))
    one_by_one = runpy.run_path("variant.py")["lsrtde" if name == "lsrtde" else "rdex"]
    together, single = (trial(use, "cec2017_f5", 10, budget=30_000) for use in (name, one_by_one))
    assert bits(together) == bits(single)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rdex", "lshade-cnepsin"])
def test_points_leave_the_box_only_with_the_switch(here, name):
    command("new", "variant", "--from", name)
    copy = runpy.run_path("variant.py")[name.replace("-", "_")]

    def slope(use, **switch):
        settings = {"bounds": [-1, 1], "budget": 3000, "population": 30}
        return trial({"use": use} | switch, np.sum, 4, **settings)

    assert -4 <= slope(name).best_value < -3.9 and slope(name, outside_box=True).best_value < -4
    assert bits(slope(copy, outside_box=True)) == bits(slope(name, outside_box=True))
    job = {"algorithms": {name: {"outside_box": True}}, "seeds": 1, "budget": 99}
    with pytest.raises(defarm.DefarmError, match="no optimum outside its box"):
        cells(job | {"problems": {"functions": "schwefel", "dimensions": 2}})
    job["problems"] = {"functions": "sphere", "dimensions": 2}
    defarm.submit(job, "out", in_process=True)
    assert "may evaluate points outside the box" in command("table", "out").err


def test_cnepsins_schedule_has_the_authors_numbers_of_generations():
    counts = [lshade_cnepsin.count_generations(18 * n, 4, 10_000 * n) for n in (10, 30, 50, 100)]
    assert counts == [2163, 2745, 3022, 3401]


def test_cnepsin_counts_the_generations_as_if_one_by_one():
    rng = np.random.default_rng(0)
    for first_size, budget in rng.integers([4, 300], [300, 200_000], (40, 2)).tolist():
        evaluations = size = first_size
        generations = 0
        while evaluations < budget:
            evaluations += size
            generations += 1
            size = lshade_cnepsin.planned_size(first_size, 4, evaluations, budget)
        assert lshade_cnepsin.count_generations(first_size, 4, budget) == generations


def test_lbcs_mean_by_hand():
    values, gains = np.array([0.25, 1.0, 0.0]), np.array([3.0, 1.0, 0.0])
    assert nl_shade_lbc.biased_mean(values, gains, 2.0) == pytest.approx((3 / 16 + 1) / (1.5 + 1))
    assert nl_shade_lbc.biased_mean(values, np.ones(3), 1.2) == 0  # 0 to a negative power
    assert nl_shade_lbc.biased_mean(np.zeros(3), gains, 2.0) == 0.5


def test_rdexs_share_by_hand():
    before, after = np.array([5.0, 5, 5, 5]), np.array([2.0, 4, 9, np.inf])
    assert rdex.ordered_share(before, after, np.array([1.0, 0, 1, 1])) == 0.75
    assert rdex.ordered_share(before, after, np.array([0.0, 0, 1, 1])) == 0.7


def test_sade_deals_out_strategies_by_weight_and_forgets_a_generation():
    chosen = sade.assign(new_run(), np.array([1.0, 2, 3, 4]), 50)
    assert np.bincount(chosen).tolist() == [5, 10, 15, 20] and (np.diff(chosen) < 0).any()
    stored, born = np.array([0.1, 0.2, 0.3, 0.4]), np.array([2.0, 2, 5, 6])
    assert sade.drop_oldest(stored, born, 4) == 2 and stored[:2].tolist() == [0.3, 0.4]


@pytest.mark.slow
def test_sade_learns_a_low_cr_on_a_separable_function():
    result = trial("sade", "rastrigin", 10, budget=20_000, trace="parameters")
    assert result.trace["mean_CR"][10] > 0.4 > 0.3 > result.trace["mean_CR"][250]
    assert result.best_error < 1e-2


def test_a_permanent_terminal_mark_keeps_cr_at_zero():
    def mean_CR(**switch):
        entry = {"use": "lshade"} | switch
        return trial(entry, "cec2017_f10", 10, trace="parameters").trace["mean_CR"][1:]

    lasting, passing = mean_CR(permanent_terminal_CR=True), mean_CR()
    assert (lasting[:20] == passing[:20]).all() and not lasting[-1000:].any()
    assert (lasting == 0).sum() > (passing == 0).sum()


def test_lshades_switches_are_stored_only_when_on():
    problems = {"functions": "sphere", "dimensions": 2}
    plain, first = cells({"algorithms": ["lshade", "lshade-1.0.0"], "problems": problems})
    assert first.params.keys() - plain.params.keys() == {"archive_trials"}
    assert not plain.params.keys() & {"archive_trials", "permanent_terminal_CR"}
    without = {"use": "lshade-1.0.0", "archive_trials": False}
    assert bits(trial(without, "sphere", 2)) == bits(
        trial({"use": "lshade", "H": 6, "archive_rate": 2.6}, "sphere", 2)
    )
    assert bits(trial(without, "sphere", 2)) != bits(trial("lshade-1.0.0", "sphere", 2))
