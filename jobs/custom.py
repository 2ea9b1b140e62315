"""An objective and an algorithm for custom.toml. Change them into your own."""

import numpy as np

import defarm


@defarm.objective(bounds=(-5, 5), optimum=0.0)
def loss(x):
    return np.sum((x - 1) ** 2) + 0.1 * np.sum(np.abs(x - 1))


def dither(run, population, rng, CR=0.9):
    """DE/best/1/bin with a new F in each generation."""
    fitness = run.evaluate(population)
    while True:  # run.evaluate ends the algorithm when the budget is spent
        a, b = rng.permutation(population), rng.permutation(population)
        donors = population[fitness.argmin()] + rng.uniform(0.5, 1.0) * (a - b)
        trials = run.repair(np.where(rng.random(population.shape) < CR, donors, population))
        values = run.evaluate(trials)
        won = values <= fitness
        population[won], fitness[won] = trials[won], values[won]
