"""DE's mutation, crossover and selection. In a batch, row k belongs to members[k]."""

from enum import IntEnum
from typing import NamedTuple

from numba.cpython.unsafe.numbers import trailing_zeros

from defarm.core.jit import inline, operator
from defarm.core.lanes import WIDTH, as_mask, every, load, same_length, store, where
from defarm.core.repair import inside, repair_point
from defarm.core.run import challenge
from defarm.core.stream import COINS, below, coins, other_than
from defarm.core.types import Indices, Matrix, Run, Stream, Vector
from defarm.kit.ranking import best_of, replace

# (F, a, b) stands for F (a - b).
Difference = tuple[float, Vector, Vector]


class Mutation(IntEnum):
    rand_1 = 0
    rand_2 = 1
    best_1 = 2
    best_2 = 3
    current_to_best_1 = 4


class Strategy(NamedTuple):
    mutation: int
    exponential: bool


@inline
def _run_length(random: Stream, CR: float, most: int) -> int:
    """Exponential crossover's L: one, and one more for as long as a draw is below CR."""
    length = 1
    while length < most:
        successes = trailing_zeros(~coins(random, CR))
        length += successes
        if successes < COINS:
            break
    return min(length, most)


@inline
def _bits_between(first: int, end: int) -> int:
    return (1 << min(max(end, 0), COINS)) - (1 << min(max(first, 0), COINS))


@inline
def make_trial(
    run: Run,
    trial: Vector,
    parent: Vector,
    base: Vector,
    first: Difference,
    second: Difference,
    CR: float,
    exponential: bool,
) -> None:
    """Mutation, crossover with the parent and the bound rule, in one pass over the coordinates.

    The donor is base + first + second. Binomial crossover takes a random coordinate from it, and
    each other with probability CR. Exponential crossover takes a cyclic run of them.
    """
    (F1, a, b), (F2, c, d) = first, second
    random, lower, upper, n = run.random, run.lower, run.upper, len(trial)
    same_length((trial, parent, base, a, b, c, d, lower, upper))
    start = below(random, n)
    end = start + (_run_length(random, CR, n) if exponential else 1)
    in_box, taken = True, 0
    for j in range(0, n, WIDTH):
        if j % COINS == 0:  # a bit for each of the next coordinates: is it the donor's?
            taken = _bits_between(start - j, end - j)
            taken |= _bits_between(0, end - n - j) if exponential else coins(random, CR)
        donor = load(base, j) + F1 * (load(a, j) - load(b, j))
        if F2 != 0.0:
            donor += F2 * (load(c, j) - load(d, j))
        crossed, taken = where(as_mask(taken), donor, load(parent, j)), taken >> WIDTH
        in_box &= every(inside(crossed, load(lower, j), load(upper, j)))
        store(trial, j, crossed)
    if not in_box:
        repair_point(random, run.rule, lower, upper, trial, parent)


@inline
def _breed(
    run: Run,
    strategy: Strategy,
    F: Vector,
    CR: Vector,
    x: Matrix,
    fitness: Vector,
    members: Indices,
    trials: Matrix,
) -> None:
    """Noman and Iba (2008), eqs. 1 to 5; Chakraborty et al. (2006), eq. 7."""
    random, size, mutation = run.random, len(x), strategy.mutation
    best = best_of(fitness) if mutation >= Mutation.best_1 else 0
    for k in range(len(members)):
        i = members[k]
        a = other_than(random, size, i)
        b = other_than(random, size, i, a)
        base, F2, c, d = best, 0.0, i, i  # best/1
        if mutation == Mutation.rand_1:
            base = other_than(random, size, i, a, b)
        elif mutation == Mutation.current_to_best_1:
            base, F2, c = i, F[k], best
        elif mutation != Mutation.best_1:
            F2, c = F[k], other_than(random, size, i, a, b)
            d = other_than(random, size, i, a, b, c)
            if mutation == Mutation.rand_2:
                base = other_than(random, size, i, a, b, c, d)
        first, second = (F[k], x[a], x[b]), (F2, x[c], x[d])
        make_trial(run, trials[k], x[i], x[base], first, second, CR[k], strategy.exponential)


@operator
def breed(
    run: Run,
    strategy: Strategy,
    F: Vector,
    CR: Vector,
    x: Matrix,
    fitness: Vector,
    members: Indices,
    trials: Matrix,
) -> None:
    """A trial vector for each of the members."""
    if strategy.mutation == Mutation.rand_1 and not strategy.exponential:
        # The same call, but with the commonest strategy as a constant that the compiler folds in.
        _breed(run, Strategy(Mutation.rand_1.value, False), F, CR, x, fitness, members, trials)
    else:
        _breed(run, strategy, F, CR, x, fitness, members, trials)


@inline
def contest(run: Run, fitness: Vector, members: Indices, trials: Matrix, values: Vector) -> None:
    """Evaluates each trial against its parent."""
    for k in range(len(members)):
        values[k] = fitness[members[k]]
    challenge(run, trials, values)


@operator
def select(x: Matrix, fitness: Vector, members: Indices, trials: Matrix, values: Vector) -> None:
    """The knock-out between parent and trial. A tie goes to the trial."""
    # Winners are noted as bits first: a branch on each contest would often be mispredicted.
    for first in range(0, len(members), COINS):
        winners = 0
        for k in range(first, min(first + COINS, len(members))):
            winners |= (values[k] <= fitness[members[k]]) << (k - first)
        while winners:
            k = first + trailing_zeros(winners)
            replace(x, fitness, members[k], trials[k], values[k])
            winners &= winners - 1
