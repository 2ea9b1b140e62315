"""Particle swarm optimisation with constriction: Clerc and Kennedy (2002), as pygmo's pso_gen."""

import numpy as np

from defarm import kit
from defarm.compiler.polling import count_work
from defarm.core.repair import Repair
from defarm.core.view import inner_run


def guide_of(i: int, fitness: kit.Vector, neighbours: int) -> int:
    """Returns the best of the neighbours on each side of the ring. Particle i is not among them."""
    guide = (i + 1) % len(fitness)
    for distance in range(1, min(neighbours, len(fitness) // 2) + 1):
        for other in ((i - distance) % len(fitness), (i + distance) % len(fitness)):
            if fitness[other] < fitness[guide]:
                guide = other
    return guide


@kit.compiled_algorithm(population=50, repair="clip", fewest_members=2)
def pso(
    run: kit.Run,
    x: kit.Matrix,
    constriction: float = kit.parameter(0.7298, above=0, most=1),
    cognitive: float = kit.parameter(2.05, least=0, most=4),
    social: float = kit.parameter(2.05, least=0, most=4),
    topology: str = kit.parameter("ring", choices=["ring", "global"]),
    neighbours: int = kit.parameter(2, least=1, most=10**6),  # on each side of the ring
    max_velocity: float = kit.parameter(0.5, above=0, most=1),  # as a share of the box's width
) -> None:
    inner = inner_run(run)
    size, dimension = x.shape
    v = np.empty(x.shape)
    position = np.empty(dimension)
    for i in range(size):
        for j in range(dimension):
            v[i, j] = max_velocity * inner.span[j] * (2.0 * kit.uniform(run) - 1.0)
        count_work(dimension)

    p = x.copy()  # each particle's best point so far
    fitness = kit.evaluate(run, x)
    kit.end_generation(run, p, fitness)
    while kit.running(run):
        best = kit.best_of(fitness)
        for i in range(size):
            guide = p[best if topology == "global" else guide_of(i, fitness, neighbours)]
            for j in range(dimension):
                own = cognitive * kit.uniform(run) * (p[i, j] - x[i, j])
                others = social * kit.uniform(run) * (guide[j] - x[i, j])
                limit = max_velocity * inner.span[j]
                v[i, j] = min(max(constriction * (v[i, j] + own + others), -limit), limit)
                position[j] = x[i, j] + v[i, j]
            if inner.rule != Repair.none and not kit.is_inside(run, position):
                for j in range(dimension):
                    if not run.lower[j] <= position[j] <= run.upper[j]:
                        v[i, j] = 0.0
                kit.repair(run, position, x[i])
            for j in range(dimension):
                x[i, j] = position[j]
            count_work(dimension + neighbours)
        kit.select(p, fitness, x, kit.evaluate(run, x, fitness))
        kit.end_generation(run, p, fitness)
