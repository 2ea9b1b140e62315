"""Random numbers and partners, from the trial's own stream."""

from defarm.core import stream
from defarm.core.jit import part
from defarm.core.types import Indices
from defarm.core.view import Run, behind

_MOST_CHOICES, _MOST_TRIES = 2**24, 10_000


@part
def uniform(run: Run) -> float:
    """Uniform on [0, 1)."""
    return stream.uniform(behind(run).random)


@part
def normal(run: Run) -> float:
    """Normal, with mean 0 and deviation 1."""
    return stream.normal(behind(run).random)


@part
def cauchy(run: Run) -> float:
    """Cauchy, with median 0 and scale 1."""
    return stream.cauchy(behind(run).random)


@part
def integer(run: Run, count: int) -> int:
    """Uniform on 0, ..., count - 1."""
    if not 0 < count <= _MOST_CHOICES:
        raise ValueError("a random integer or partner needs a count from 1 to 16,777,216")
    return stream.below(behind(run).random, count | 0)  # a float does not compile


@part
def partner(
    run: Run, count: int, a: int, b: int = -1, c: int = -1, d: int = -1, e: int = -1
) -> int:
    """Uniform on those of 0, ..., count - 1 that are none of a, b, c, d and e."""
    for _ in range(_MOST_TRIES):
        drawn = integer(run, count)
        if (drawn != a) & (drawn != b) & (drawn != c) & (drawn != d) & (drawn != e):
            return drawn
    raise ValueError("partner: no member is left to choose; the population is too small")


@part
def pbest(run: Run, order: Indices, p: float) -> int:
    """A random one of the best max(2, round(p N)) of N members. `order` is from `ranked`."""
    if not (0 <= p <= 1 and len(order) >= 2):
        raise ValueError("pbest: p must be from 0 to 1, and there must be two members")
    return order[integer(run, max(2, int(p * len(order) + 0.5)))]
