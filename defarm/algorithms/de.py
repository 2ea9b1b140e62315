"""Classic DE. With a local search it is DEahcSPX: Noman and Iba (2008), figs. 1 and 2b."""

import numpy as np

from defarm import kit


@kit.compiled_algorithm(population="min(max(5 * dim, 30), 100)", repair="reflect")
def de(
    run: kit.Run,
    x: kit.Matrix,
    strategy: kit.Strategy = kit.parameter("rand/1/bin"),
    F: float = kit.parameter(0.5, above=0, most=2),
    CR: float = kit.parameter(0.9, least=0, most=1),
    local_search: kit.LocalSearch = kit.parameter("none"),
    updating: str = kit.parameter("generational", choices=["generational", "immediate"]),
) -> None:
    # A generational DE breeds all its trials before any of them replaces a parent.
    batch = 1 if updating == "immediate" else len(x)
    everyone = np.arange(len(x))
    trials = np.empty((batch, x.shape[1]))

    fitness = kit.evaluate(run, x)  # 1-2
    kit.end_generation(run, x, fitness)
    while kit.running(run):
        kit.refine_best(run, local_search, x, fitness)  # 3-4
        for first in range(0, len(x), batch):  # 5
            members = slice(first, first + batch)
            kit.breed(run, strategy, x, fitness, everyone[members], F, CR, trials)  # 6
            values = kit.evaluate(run, trials, fitness[members])
            kit.select(x[members], fitness[members], trials, values)  # 7
        kit.end_generation(run, x, fitness)  # 8
