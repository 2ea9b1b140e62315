"""genDE: Noman and Iba (2006), section 3."""

import numpy as np

from defarm import kit


def pool_sizes(size: int, P1: int | None, P2: int | None) -> tuple[int, int]:
    """Section 4.3: unless the job says otherwise, P1 = P/4 and P2 = P/2 - P1."""
    best = size // 4 if P1 is None else P1
    others = max(size // 2 - best, 0) if P2 is None else P2
    return best, others


def fewest_members(P1: int | None, P2: int | None) -> int:
    if P1 == P2 == 0:
        raise ValueError("P1 and P2 cannot both be 0")
    if P1 is None and P2 is not None:
        return max(4, 4 * (P2 - 1) // 3 + 1)  # the least P with P - P/4 >= P2
    return max(4, (P1 or 0) + (P2 or 0))


def parent_pool(run: kit.Run, fitness: kit.Vector, best: int, others: int) -> kit.Indices:
    """The best members, and some of the others at random."""
    order = kit.ranked(fitness)
    for k in range(best, best + others):
        drawn = k + kit.integer(run, len(order) - k)
        order[k], order[drawn] = order[drawn], order[k]
    return order[: best + others]


@kit.compiled_algorithm(
    population="min(max(5 * dim, 30), 100)", repair="reflect", fewest_members=fewest_members
)
def gende(
    run: kit.Run,
    x: kit.Matrix,
    strategy: kit.Strategy = kit.parameter("rand/1/bin"),
    F: float = kit.parameter(0.5, above=0, most=2),
    CR: float = kit.parameter(0.9, least=0, most=1),
    local_search: kit.LocalSearch = kit.parameter("none"),
    P1: int | None = kit.parameter(None, least=0, most=10**6),
    P2: int | None = kit.parameter(None, least=0, most=10**6),
) -> None:
    best, others = pool_sizes(len(x), P1, P2)
    children = np.empty((best + others, x.shape[1]))

    fitness = kit.evaluate(run, x)  # 1-2
    kit.end_generation(run, x, fitness)
    while kit.running(run):
        kit.refine_best(run, local_search, x, fitness)
        parents = parent_pool(run, fitness, best, others)  # 3
        kit.breed(run, strategy, x, fitness, parents, F, CR, children)  # 4-6
        values = kit.evaluate(run, children, fitness.max())
        kit.keep_best(x, fitness, children, values)  # 7
        kit.end_generation(run, x, fitness)  # 8
