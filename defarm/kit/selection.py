"""The generation model of Noman and Iba (2006), section 3, which genDE and EA2 share."""

import numpy as np

from defarm.core.jit import kernel
from defarm.core.run import challenge
from defarm.core.stream import below
from defarm.core.types import Indices, Matrix, Run, Stream, Vector
from defarm.kit.ranking import ranked, replace, worst_of


@kernel
def parent_pool(random: Stream, fitness: Vector, P1: int, P2: int) -> Indices:
    """The P1 best members, and P2 of the others at random."""
    order = ranked(fitness)
    for k in range(P1, P1 + P2):
        drawn = k + below(random, len(order) - k)
        order[k], order[drawn] = order[drawn], order[k]
    return order[: P1 + P2]


@kernel
def keep_best(run: Run, x: Matrix, fitness: Vector, children: Matrix) -> None:
    """Evaluates the children, and keeps the best P of members and children together."""
    values = np.full(len(children), fitness[worst_of(fitness)])
    challenge(run, children, values)
    members, newcomers = ranked(fitness), ranked(values)
    for k in range(len(children)):
        child, member = newcomers[k], members[len(x) - 1 - k]
        if values[child] >= fitness[member]:
            return
        replace(x, fitness, member, children[child], values[child])
