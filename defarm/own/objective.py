"""A user's function as an objective that the compiled algorithms can call."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from defarm.core.callback import python_objective
from defarm.core.objective import Objective, new_objective
from defarm.core.types import VECTOR, Data, Matrix, Vector
from defarm.own.declared import declared
from defarm.own.hosting import Guest
from defarm.own.stopping import pending
from defarm.own.values import as_floats

_FLOATS = {float, np.float64}
_ONE = "the objective must return one number"
_LAYOUT = (
    "a batch has a point in each row, with shape (n, dim); "
    "SciPy's vectorized=True passes its transpose"
)


@lru_cache(maxsize=32)
def _compiled_formula(function: Any, sign: float) -> Any:
    """None unless it returns a plain number. Python then converts it, or says what is wrong."""

    def formula(points: Matrix, values: Vector, data: Data) -> None:
        x = np.empty(points.shape[1])
        for i in range(len(points)):
            for j in range(len(x)):
                x[j] = points[i, j]
            values[i] = sign * function(x)

    try:
        call = function.typingctx.resolve_function_type(numba.typeof(function), (VECTOR,), {})
    except NumbaError:
        return None
    is_plain = call and isinstance(call.return_type, types.Float | types.Integer | types.Boolean)
    return numba.njit(formula) if is_plain else None


class _Caller:
    """The function always gets a copy, so it may change its argument or keep it."""

    def __init__(self, guest: Guest, sign: float, noise_seed: int) -> None:
        self.own, self._guest, self._sign = declared(guest.function), guest, sign
        self._extra = (np.random.default_rng(noise_seed),) if self.own.rng else ()
        self._layout_is_proven = False
        self.has_returned_none = self.has_returned_more = False

    def _each(self, points: Matrix) -> Any:
        function, extra, guest = self.own.function, self._extra, self._guest
        returned: list[Any] = []
        while guest.calls_to_watch and len(returned) < len(points) and not pending:
            returned.append(function(points[len(returned)], *extra))
            guest.called()
        returned += [function(x, *extra) for x in points[len(returned) :] if not pending]
        if _FLOATS.issuperset(map(type, returned)):
            self.has_returned_more = True
            return returned
        self.has_returned_none |= any(one is None for one in returned)
        self.has_returned_more |= any(one is not None for one in returned)
        return [as_floats(one, (), _ONE) for one in returned]

    def _batch(self, points: Matrix) -> Any:
        count, dimension = points.shape
        if count == dimension > 1 and not self._layout_is_proven:
            # A square batch would hide that the function takes its columns for points.
            return np.concatenate([self._batch(points[:-1]), self._batch(points[-1:])])
        try:
            returned = self.own.function(points, *self._extra)
            values = as_floats(returned, (count,), f"{_ONE} per row")
        except (IndexError, ValueError) as error:
            if not self._layout_is_proven:
                error.add_note(f"({_LAYOUT})")
            raise
        self._layout_is_proven |= count != dimension
        return values

    def formula(self, points: Matrix, values: Vector) -> None:
        self._guest.step_in()
        try:
            returned = (self._batch if self.own.batch else self._each)(points.copy())
            if pending:
                raise pending[0]
            if self.own.batch or not self._guest.calls_to_watch:
                self._guest.called()
        finally:
            self._guest.step_out()
        values[:] = returned
        if self._sign < 0:
            np.negative(values, out=values)

    def gradient(self, points: Matrix, slopes: Matrix) -> None:
        assert self.own.gradient is not None
        self._guest.step_in()
        try:
            returned = self.own.gradient(points[0].copy())
        finally:
            self._guest.step_out()
        must_return = "the gradient must return one number per variable"
        slopes[0] = self._sign * as_floats(returned, slopes.shape[1:], must_return)


@contextmanager
def own_objective(guest: Guest, maximize: bool, noise_seed: int) -> Iterator[Objective]:
    sign = -1.0 if maximize else 1.0
    caller = _Caller(guest, sign, noise_seed)
    own = caller.own
    with python_objective(caller.formula, caller.gradient if own.gradient else None) as objective:
        is_compiled = is_jitted(own.function) and not (own.batch or own.rng)
        if is_compiled and (formula := _compiled_formula(own.function, sign)):
            objective = objective._replace(formula=new_objective(formula, objective.data).formula)
        yield objective
    if caller.has_returned_none and not caller.has_returned_more:
        raise TypeError(f"{_ONE}, not the NoneType None; it may lack a return statement")
