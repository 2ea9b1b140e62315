"""Hides the warnings of a SciPy solver, and leaves those of the model that it calls alone.

A model may turn a warning into an error, and answer that with a penalty. Under the solver's
filters it would return rubbish instead, and the solver would take that for a minimum.
"""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np


class QuietSolver:
    """Within its `with` block, warnings and NumPy's floating-point errors are ignored."""

    def __init__(self) -> None:
        self._quiet = ExitStack()

    def __enter__(self) -> "QuietSolver":
        self._quiet.enter_context(warnings.catch_warnings(action="ignore"))
        self._quiet.enter_context(np.errstate(all="ignore"))
        return self

    def __exit__(self, *_: object) -> None:
        self._quiet.close()

    @contextmanager
    def calling_the_model(self) -> Iterator[None]:
        """Puts the model's own settings back for a while. What it changes in them lasts."""
        self._quiet.close()
        try:
            yield
        finally:
            self.__enter__()
