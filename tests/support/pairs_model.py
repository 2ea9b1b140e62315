"""A model and algorithms of a user's, for the tests that cross options in pairs.

The model relies on settings of its own. In two parts of the box its sum is rubbish, and it knows
that only from a warning or a floating-point error, which it has asked to be raised.
"""

import warnings

import numpy as np

import defarm
from defarm import kit

BOUNDS = [[-2.0, 3.0], [-2.0, 3.0], [-2.0, 3.0]]
CENTRE = np.array([1.4, -0.7, 0.4])
WEIGHTS = np.array([1.0, 3.0, 2.0])
LOWEST = 2.0
PENALTY = 50.0
RUBBISH = -5.0


class Diverging(UserWarning):
    pass


def apply_settings():
    warnings.filterwarnings("error", category=Diverging)
    np.seterr(all="raise")


def true_value(x):
    """What the model gives under its own settings, found without them."""
    if x[0] > 1.5 or x[1] < -0.8:
        return PENALTY
    return LOWEST + sum(WEIGHTS[j] * (x[j] - CENTRE[j]) ** 2 for j in range(3))


def model(x):
    try:
        if x[0] > 1.5:
            warnings.warn("the solver diverges", Diverging, stacklevel=1)
            return RUBBISH
        if x[1] < -0.8:
            return min(np.float64(1e300) * 1e300, RUBBISH)
    except (Diverging, FloatingPointError):
        return PENALTY
    return true_value(x)


def slopes(x):
    return 2 * WEIGHTS * (x - CENTRE)


def limit(x):
    return x[0] + x[2] - 1.5


def balance(x):
    return x[1] + x[2] + 0.2


@kit.compiled_algorithm(population=8)
def variant(run, x):
    fitness = kit.evaluate(run, x)
    kit.end_generation(run, x, fitness)
    trials = np.empty(x.shape)
    while kit.running(run):
        best = x[kit.best_of(fitness)]
        for i in range(len(x)):
            a = kit.partner(run, len(x), i)
            b = kit.partner(run, len(x), i, a)
            kit.make_trial(run, trials[i], x[i], x[i], (0.7, best, x[i]), (0.7, x[a], x[b]), 0.9)
        kit.select(x, fitness, trials, kit.evaluate(run, trials))
        kit.end_generation(run, x, fitness)


@defarm.algorithm(population=6)
def climber(run, population, rng):
    """It draws from the global generator too, and its population has one member."""
    values = run.evaluate(population)
    x = population[values.argmin()]
    value = values.min()
    step = 0.5
    while True:
        tried = run.repair(x + step * np.random.normal(size=len(x)))
        found = run.evaluate(tried)
        step *= 1.5 if found < value else 0.85
        if found < value:
            x, value = tried, found
        run.end_generation([x], [value])


KINDS = {
    "DE": {"use": "de", "population": 8},
    "shrinking": {"use": "lshade", "population": 12},
    "steady-state": {"use": "g3-pcx", "population": 10},
    "CMA-ES": {"use": "cmaes"},
    "model-based": {"use": "lq-cmaes-descent"},
    "auto": {"use": "auto"},
    "memetic": {"use": "mde", "population": 5},
    "memetic with SciPy": {"use": "mde", "population": 5, "solver": "L-BFGS-B"},
    "variant": {"use": variant},
    "plain Python": {"use": climber},
}
