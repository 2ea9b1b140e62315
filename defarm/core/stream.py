"""The random stream: SplitMix64 (Steele, Lea and Flood, 2014).

Each number is a hash of a counter, so eight of them come as cheaply as one.
"""

import hashlib
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from defarm.core.arithmetic import log, sin_pi
from defarm.core.jit import inline, operator
from defarm.core.lanes import LANES, WIDTH, broadcast, integers_like, load, sqrt, store
from defarm.core.types import Indices, Lanes, Matrix, Number, Stream, Vector

COINS = 4 * WIDTH

_STEP = 0x9E3779B97F4A7C15
_ONE_STEP = np.uint64(_STEP)


def new_stream(*identity: str | int) -> Stream:
    """Returns the stream that belongs to these names and numbers."""
    digest = hashlib.blake2b("\0".join(map(str, identity)).encode(), digest_size=8).digest()
    return np.array([int.from_bytes(digest, "little")], np.uint64)


def _emit_hash(builder: Any, z: Any) -> Any:
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = builder.xor(z, builder.lshr(z, integers_like(z, shift)))
        z = builder.mul(z, integers_like(z, factor))
    return builder.xor(z, builder.lshr(z, integers_like(z, 31)))


def _emit_hashes_after(builder: Any, counter: Any) -> Any:
    counters = broadcast(builder, counter)
    steps = ir.Constant(counters.type, [_STEP * (k + 1) % 2**64 for k in range(WIDTH)])
    return _emit_hash(builder, builder.add(counters, steps))


@intrinsic
def _hash(_: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _emit_hash(builder, arguments[0])

    return types.uint64(types.uint64), generate


@intrinsic
def _uniforms_after(_: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        z, floats = _emit_hashes_after(builder, arguments[0]), context.get_value_type(LANES)
        # The top 52 bits become the mantissa of a number in [1, 2).
        bits = builder.or_(builder.lshr(z, integers_like(z, 12)), integers_like(z, 0x3FF << 52))
        return builder.fsub(builder.bitcast(bits, floats), ir.Constant(floats, 1.0))

    return LANES(types.uint64), generate


@intrinsic
def _quarters_below(_: Any, counter: Any, threshold: Any) -> Any:
    """Bit k says whether 16-bit piece k of the next eight hashes is below the threshold."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pieces = ir.VectorType(ir.IntType(16), COINS)
        drawn = builder.bitcast(_emit_hashes_after(builder, arguments[0]), pieces)
        limit = broadcast(builder, builder.trunc(arguments[1], pieces.element), COINS)
        bits = builder.bitcast(builder.icmp_unsigned("<", drawn, limit), ir.IntType(COINS))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(types.uint64, types.int64), generate


@inline
def _top_bits(random: Stream, count: int) -> Any:
    random[0] += _ONE_STEP
    return _hash(random[0]) >> np.uint64(64 - count)


@inline
def uniform(random: Stream) -> Number:
    """Draws uniformly from [0, 1)."""
    return np.int64(_top_bits(random, 52)) * 2.0**-52


@inline
def skip(random: Stream, count: int) -> Any:
    """Passes over so many numbers. `uniform_at` can still give any of them."""
    counter = random[0]
    random[0] = counter + np.uint64(count) * _ONE_STEP
    return counter


@inline
def uniform_at(skipped: Any, k: int) -> float:
    return np.int64(_hash(skipped + np.uint64(k + 1) * _ONE_STEP) >> np.uint64(12)) * 2.0**-52


@inline
def uniform_lanes(random: Stream) -> Lanes:
    return _uniforms_after(skip(random, WIDTH))


@inline
def coins(random: Stream, probability: float) -> int:
    """Draws 32 bits, each set with this probability, rounded to a multiple of 2^-16."""
    threshold = int(min(probability if probability > 0.0 else 0.0, 1.0) * 65536.0 + 0.5)
    bits = _quarters_below(skip(random, WIDTH), threshold)
    return bits if threshold < 65536 else 2**COINS - 1


@inline
def below(random: Stream, count: int) -> Any:
    """Draws uniformly from 0, ..., count - 1, for a count below 2^24."""
    return np.int64(_top_bits(random, 40) * np.uint64(count) >> np.uint64(40))


@inline
def other_than(
    random: Stream, count: int, a: int, b: int = -1, c: int = -1, d: int = -1, e: int = -1
) -> int:
    """Draws uniformly from those of 0, ..., count - 1 that are none of the given ones."""
    while True:
        drawn = below(random, count)
        if (drawn != a) & (drawn != b) & (drawn != c) & (drawn != d) & (drawn != e):
            return drawn


@inline
def draw_distinct(random: Stream, count: int, drawn: Indices, given: int) -> None:
    """Fills drawn[given:] with numbers below `count`, so that all of `drawn` differ."""
    k = given
    while k < len(drawn):
        drawn[k] = below(random, count)
        fresh = True
        for earlier in range(k):
            fresh &= drawn[earlier] != drawn[k]
        k += fresh


@inline
def normal(random: Stream) -> float:
    """Draws a standard normal number, by Box and Muller's method."""
    return sqrt(-2.0 * log(1.0 - uniform(random))) * sin_pi(2.0 * uniform(random))


@inline
def normal_lanes(random: Stream) -> Lanes:
    return sqrt(-2.0 * log(1.0 - uniform_lanes(random))) * sin_pi(2.0 * uniform_lanes(random))


@inline
def cauchy(random: Stream) -> float:
    u = uniform(random)
    return sin_pi(u) / sin_pi(0.5 - u)


@inline
def cauchy_lanes(random: Stream) -> Lanes:
    u = uniform_lanes(random) + 2.0**-53  # never 1/2
    return sin_pi(u) / sin_pi(0.5 - u)


@operator
def fill_normal(random: Stream, row: Vector) -> None:
    for j in range(0, len(row), WIDTH):
        store(row, j, normal_lanes(random))


@operator
def fill_box(random: Stream, lower: Vector, upper: Vector, points: Matrix) -> None:
    """Fills the rows with uniform points, in turn: fewer rows are the first rows of more."""
    for i in range(len(points)):
        for j in range(0, len(lower), WIDTH):
            low = load(lower, j)
            store(points[i], j, low + uniform_lanes(random) * (load(upper, j) - low))
