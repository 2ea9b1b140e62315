"""Two outside optimisers as defarm algorithms. Each calls run.evaluate for its objective."""

import numpy as np
from scipy.optimize import differential_evolution


def scipy_de(run, population, rng, strategy="best1bin"):
    bounds = np.column_stack([run.lower, run.upper])
    endless = {"maxiter": run.budget, "tol": 0, "polish": False}
    differential_evolution(
        run.evaluate, bounds, strategy=strategy, init=population, rng=rng, **endless
    )


def cma_es(run, population, rng, sigma=0.3):
    """Starts from the best of the shared population, and restarts from the next best."""
    from cmaes import CMA

    bounds = np.column_stack([run.lower, run.upper])
    step = sigma * np.mean(run.upper - run.lower)
    for start in population[np.argsort(run.evaluate(population))]:
        optimiser = CMA(start, step, bounds, seed=rng.integers(2**31))
        while not optimiser.should_stop():
            points = [optimiser.ask() for _ in range(optimiser.population_size)]
            optimiser.tell(list(zip(points, run.evaluate(points), strict=True)))
