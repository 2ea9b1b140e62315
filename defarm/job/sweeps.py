"""Sweeps: a list among an algorithm's parameters or a model's `args` stands for each of its values.

The label names the value, as in "de F=0.5". `spellings.py` reads such labels back.
"""

import itertools
import math
from collections.abc import Iterator

from defarm.errors import DefarmError
from defarm.job.limits import MAX_LABELS
from defarm.job.validation import Document


def _spelled(value: object) -> str:
    """True and false are written as in TOML."""
    return str(value).lower() if isinstance(value, bool) else f"{value}"


def sweep(name: str, parameters: Document) -> Iterator[tuple[str, Document]]:
    """Yields a label and the parameters for each combination of the listed values."""
    swept = {key: value for key, value in parameters.items() if isinstance(value, list)}
    if empty := [key for key, values in swept.items() if not values]:
        raise DefarmError(f"{empty[0]}: the list is empty")
    if math.prod(map(len, swept.values())) > MAX_LABELS:
        raise DefarmError(f"a sweep may have at most {MAX_LABELS:,} combinations")
    for values in itertools.product(*swept.values()):
        chosen = dict(zip(swept, values, strict=True))
        shown = [f"{key}={_spelled(value)}" for key, value in chosen.items()]
        yield " ".join([name, *shown]), parameters | chosen
