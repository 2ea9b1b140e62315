"""`--digits`: runs that end in one local optimum differ by rounding, which rank tests can see."""

from collections.abc import Iterable, Iterator
from numbers import Integral

import numpy as np

from defarm.analysis.data import Floats
from defarm.errors import DefarmError
from defarm.words import counted, in_brief

SOUND_DIGITS = 10  # a sum of many terms may lose the others
_MOST_DIGITS = 16


def check_digits(digits: int | None) -> None:
    if digits is not None and not (isinstance(digits, Integral) and 1 <= digits <= _MOST_DIGITS):
        raise DefarmError(f"digits must be a whole number from 1 to {_MOST_DIGITS}; got {digits}")


def rounded(scores: Iterable[float], digits: int = SOUND_DIGITS) -> Floats:
    """Rounds to significant digits. It goes through text, which rounds in decimal exactly."""
    return np.array([float(f"{score:.{digits - 1}e}") for score in scores])


def have_near_ties(*samples: Floats) -> bool:
    """Says, by a quick check, whether `rounded` could make unequal scores equal."""
    distinct = np.unique(np.concatenate(samples))
    distinct = distinct[np.isfinite(distinct)]
    are_close = np.isclose(distinct[:-1], distinct[1:], rtol=10.0 ** (1 - SOUND_DIGITS), atol=0)
    return bool(are_close.any())


def rounding_caveat(what: str, places: Iterable[str]) -> Iterator[str]:
    """Warns that the ranks or verdicts on these problems depend on the last digits."""
    if places := list(places):
        yield (
            f"the {what} on {in_brief(places)} depend on differences beyond {SOUND_DIGITS} digits, "
            f"which may be only rounding. --digits {SOUND_DIGITS} leaves those digits out."
        )


def digits_note(digits: int | None) -> str:
    if not digits:
        return ""
    return f" Each run's result is rounded to {counted(digits, 'significant digit')}."
