"""Runs a SciPy solver under settings of its own, and the model that it calls under the model's.

A model may turn a warning into an error, and answer that with a penalty. Under the solver's
filters it would return rubbish instead, and the solver would take that for a minimum.
"""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from defarm.system.threads import one_thread


class SolverSettings:
    """Within its `with` block, warnings and NumPy's floating-point errors are ignored.

    BLAS has one thread there, since the solver's last bits would depend on their number.
    """

    def __init__(self) -> None:
        self._applied = ExitStack()

    def __enter__(self) -> "SolverSettings":
        self._applied.enter_context(warnings.catch_warnings(action="ignore"))
        self._applied.enter_context(np.errstate(all="ignore"))
        self._applied.enter_context(one_thread())
        return self

    def __exit__(self, *_: object) -> None:
        self._applied.close()

    @contextmanager
    def calling_the_model(self) -> Iterator[None]:
        """Puts the model's own settings back for a while. What it changes in them lasts."""
        self._applied.close()
        try:
            yield
        finally:
            self.__enter__()
