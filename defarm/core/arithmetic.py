"""Elementary functions of floats or lanes, good to a few units in the last place.

They use only operations that IEEE 754 rounds exactly. libm's differ between machines.
"""

import math

from defarm.compiler.jit import inline, operator
from defarm.compiler.lanes import binary_exponent, power_of_two, rint, where
from defarm.core.types import Number

PI = math.pi
_LN2_HIGH = 6.93147180369123816490e-01
_LN2_LOW = 1.90821492927058770002e-10
_SQRT2 = 1.4142135623730951

# Of even degree, highest power first.
# The first is a Chebyshev fit of sin(pi r) / r in r^2, for |r| <= 1/2.
_SINE = (
    7.697826768224191e-07,
    -2.1903497074626018e-05,
    0.0004662998161898394,
    -0.007370430505916944,
    0.0821458865731029,
    -0.5992645293189447,
    2.5501640398773007,
    -5.167712780049969,
    3.141592653589793,
)
_EXPONENTIAL = tuple(1 / math.factorial(k) for k in range(13, 0, -1))
_ARTANH = tuple(1 / k for k in range(21, 0, -2))


@inline
def polynomial(coefficients: tuple[float, ...], x: Number) -> Number:
    """Applies Horner's rule to odd and even powers apart, so two short chains run side by side."""
    x2 = x * x
    last = len(coefficients) - 1
    even = coefficients[0] * x2 + coefficients[2]
    odd = coefficients[1] * x2 + coefficients[3]
    for k in range(4, last, 2):
        even = even * x2 + coefficients[k]
        odd = odd * x2 + coefficients[k + 1]
    return (even * x2 + odd * x) + coefficients[last]


@inline
def square(x: Number) -> Number:
    return x * x


@inline
def maximum(a: Number, b: Number) -> Number:
    return where(a > b, a, b)


@inline
def minimum(a: Number, b: Number) -> Number:
    return where(a < b, a, b)


@inline
def clip(x: Number, lower: Number, upper: Number) -> Number:
    """Limits x to [lower, upper]. NaN stays NaN."""
    return minimum(upper, maximum(lower, x))


@inline
def _sin_pi_reduced(r: Number) -> Number:
    return r * polynomial(_SINE, r * r)


@inline
def sin_pi(x: Number) -> Number:
    """sin(pi x). Counting in half turns makes the range reduction exact."""
    n = rint(x)
    return where(rint(0.5 * n) == 0.5 * n, 1.0, -1.0) * _sin_pi_reduced(x - n)


@inline
def sin_pi_squared(x: Number) -> Number:
    """sin(pi x)^2, which is (1 - cos(2 pi x)) / 2 without the cancellation."""
    return square(_sin_pi_reduced(x - rint(x)))


@inline
def sin(x: Number) -> Number:
    return sin_pi(x * (1 / PI))


@inline
def versine(x: Number) -> Number:
    """1 - cos(x)."""
    return 2.0 * sin_pi_squared(x * (0.5 / PI))


@inline
def cos(x: Number) -> Number:
    return 1.0 - versine(x)


@inline
def _exponential_parts(x: Number) -> tuple[Number, Number]:
    """Returns 2^n and e^r - 1, where x = n ln 2 + r."""
    x = clip(x, -708.0, 709.0)
    n = rint(x * 1.4426950408889634)
    r = (x - n * _LN2_HIGH) - n * _LN2_LOW
    return power_of_two(n), r * polynomial(_EXPONENTIAL, r)


@inline
def exp(x: Number) -> Number:
    scale, rest = _exponential_parts(x)
    return where(x < -708.0, 0.0, where(x > 709.0, math.inf, scale * rest + scale))


@inline
def expm1(x: Number) -> Number:
    scale, rest = _exponential_parts(x)
    return scale * rest + (scale - 1.0)


@inline
def log(x: Number) -> Number:
    """Returns the natural logarithm of a positive, normal x."""
    n = binary_exponent(x * _SQRT2)
    mantissa = x * power_of_two(0.0 - n)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return n * _LN2_HIGH + (2.0 * s * polynomial(_ARTANH, s * s) + n * _LN2_LOW)


@operator
def power(base: float, exponent: float) -> float:
    """base^exponent for a positive base."""
    return exp(exponent * log(base))


@operator
def logarithm(x: float) -> float:
    """Returns `log(x)`, to a caller in Python."""
    return log(x)
