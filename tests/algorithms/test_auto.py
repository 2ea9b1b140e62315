"""`auto`: what it chooses, and that the choice is an ordinary built-in's run."""

import json

import pytest
from helpers import bits, cells, command, submit_here, trial, write

import defarm


def choice(dimension, budget, **block):
    block |= {"functions": sum, "bounds": [[0, 9]] * dimension, "budget": budget}
    (cell,) = cells({"algorithms": "auto", "problems": block})
    return cell.settings.method, cell.population


def test_the_rule():
    assert choice(5, 500) == ("lq-cmaes", 8) and choice(20, 20_000) == ("lq-cmaes", 12)
    assert choice(20, 2000) == ("lq-cmaes-descent", 12)
    assert choice(5, 5000) == ("lshade-restarts", 39)  # 5 (2 + 5.756)
    assert choice(5, 10**6) == ("lshade-restarts", 60)
    for hindrance in ({"integrality": True}, {"constraints": max}, {"evaluators": 4}):
        assert choice(5, 500, **hindrance) == ("lshade-restarts", 10)
    assert choice(5, 500, evaluators=32) == ("lshade-restarts", 32)
    assert choice(5, 500, population=20) == ("lq-cmaes", 20)
    assert choice(50, 7, integrality=True)[1] == choice(50, 7)[1] == 7


def test_it_never_looks_at_the_function():
    found = cells({"algorithms": "auto", "problems": {"functions": "bbob", "dimensions": 5}})
    assert len({(cell.settings.method, cell.population) for cell in found}) == 1


def test_it_says_what_it_chose_and_its_results_verify(here):
    write(
        "job.toml",
        "algorithms = 'auto'\nseeds = 2\nbudget = 900\n[[problems]]\nfunctions = 'spring'",
    )
    assert "auto (lshade-restarts)" in submit_here("--dry-run").out
    assert "auto: chose lshade-restarts; population 11" in submit_here().err
    settings = json.loads(defarm.load("results/job").trials["settings"][0])
    assert settings["method"] == "lshade-restarts" and command("verify", "results/job").code == 0
    by_hand = trial("lshade-restarts", "spring", 3, budget=900, population=11)
    assert bits(trial("auto", "spring", 3, budget=900)) == bits(by_hand)


@pytest.mark.parametrize("seed", [0, 1, 2, 136, 221])
def test_it_gets_on_where_lshade_can_be_stuck(seed):
    """Problem g11 of CEC 2006, whose minimum is 0.7499 within the tolerance."""

    @defarm.objective(optimum=0.7499, equalities="returned")
    def g11(x):
        return x[0] ** 2 + (x[1] - 1) ** 2, x[1] - x[0] ** 2

    options = {"algorithm": "auto", "population": 20, "budget": 500_000, "target": 1e-4}
    found = defarm.minimize(g11, [(-1, 1)] * 2, seed=seed, **options)
    assert found.success and found.nfev < 50_000 and found.method == "lshade-restarts"
