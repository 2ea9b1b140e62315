"""A user's function, with its constraints, as the one number that algorithms compare."""

import copy
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple, Protocol

import numpy as np

from defarm.core.types import Matrix, Vector
from defarm.usercode.calling.constraints import (
    AT_FEASIBLE,
    LARGEST_VALUE,
    NO_VALUE,
    RETURNED,
    excess,
    infeasible,
)
from defarm.usercode.calling.signatures import bound
from defarm.usercode.calling.tracebacks import describe
from defarm.usercode.calling.values import as_floats, is_misuse, misuse
from defarm.usercode.calling.variables import Space
from defarm.usercode.declaring import declared
from defarm.usercode.process.alarm import Overdue, alarm, overdue_error
from defarm.usercode.process.hosting import Guest
from defarm.usercode.process.stopping import pending

_FLOATS = {float, np.float64}
_ONE = "the objective must return one number"
_LAYOUT = (
    "a batch has a point in each row, with shape (n, dim); "
    "SciPy's vectorized=True passes its transpose"
)


class Rules(NamedTuple):
    """What a job says about the calls."""

    space: Space
    sign: float = 1.0  # -1 to maximise
    args: dict[str, Any] | None = None
    constraints: list[str] | None = None
    equalities: list[str] | None = None
    tolerance: float | None = None
    forgives: bool = False  # an error counts as the worst value
    timeout: float | None = None


class Mishap(NamedTuple):
    """A failed evaluation."""

    row: int
    cause: str
    is_timeout: bool


class Audience(Protocol):
    """Hears of a batch's rows as they get their values."""

    due: float  # by perf_counter: when it next wants to hear

    def done(self, start: int, end: int, mishaps: list[Mishap], is_cut: bool = False) -> bool:
        """Says whether to go on. `is_cut`: a further call has begun, and has raised."""

    def waiting(self, row: int, seconds: float | None) -> None:
        """This row's call has begun, and may take so long. With None, it has ended."""

    def seconds(self) -> float:
        """A clock that stands still while numba compiles."""


class Model:
    """Each function gets a copy of the point, which it may change or keep."""

    def __init__(self, guest: Guest, rules: Rules, noise_seed: int = 0) -> None:
        self.guest, self.own, self._rules = guest, declared(guest.function), rules
        self.rng = np.random.default_rng(noise_seed) if self.own.rng else None
        self._bind = partial(
            bound, variables=rules.space.names, args=copy.deepcopy(rules.args or {})
        )
        self._function = self._bind(self.own.function, rng=self.rng)
        self._constraints: list[tuple[Callable[[Any], Any], float | None]] = []
        self._returned: list[float | None] = []  # the tolerances of what follows the value
        kinds = (
            (rules.constraints, self.own.constraints, None),
            (rules.equalities, self.own.equalities, rules.tolerance),
        )
        for names, decorated, tolerance in kinds:
            self._returned += [tolerance] * (RETURNED in (names or ()))
            in_job = [guest.companions[name] for name in names or () if name in guest.companions]
            for each in [*filter(callable, decorated), *in_job]:
                self._constraints.append((self._for_one_point(each), tolerance))
        self._is_constrained = bool(self._constraints or self._returned)
        self._is_guarded = rules.forgives or bool(rules.timeout)
        self.is_plain = not (self._is_constrained or self._is_guarded or self.own.batch) and (
            rules.space.is_plain and self._function is self.own.function
        )
        self._layout_is_proven = self._has_unusable = self._is_feasible = False
        self._mishaps: list[Mishap] = []
        self._has_returned_none = self._has_returned_more = False

    def _for_one_point(self, constraint: Any) -> Callable[[Any], Any]:
        call = self._bind(declared(constraint).function)
        return (lambda x: call(self._together([x]))) if declared(constraint).batch else call

    def _together(self, points: Any) -> Any:
        if names := self._rules.space.names:
            return {name: np.array([x[name] for x in points]) for name in names}
        return np.array(points)

    def _arguments(self, points: Matrix) -> Any:
        space = self._rules.space
        decoded = space.decoded(points)
        return list(map(space.by_name, decoded)) if space.names else decoded

    def _violation(self, x: Any) -> float:
        violation = 0.0
        for constraint, tolerance in self._constraints:
            returned = constraint(x.copy())
            if type(returned) is not float or returned != 0.0:  # mostly, no call is needed
                violation += excess(returned, tolerance)
        return violation

    def _parts(self, returned: Any) -> Any:
        count = 1 + len(self._returned)
        if not (isinstance(returned, tuple | list) and len(returned) == count):
            form = ", ".join("constraints" if t is None else "equalities" for t in self._returned)
            raise misuse(TypeError(f"the objective must return (value, {form})"))
        return returned

    def _ranked(self, returned: Any, violation: float) -> float:
        if self._returned:
            returned, *parts = self._parts(returned)
            for part, tolerance in zip(parts, self._returned, strict=True):
                violation += excess(part, tolerance)
        if violation != 0.0:
            return infeasible(violation)
        value = self._rules.sign * (
            returned if type(returned) in _FLOATS else self._number(returned)
        )
        if -math.inf < value < LARGEST_VALUE:
            return value
        self._has_unusable = True
        return -math.inf  # until `_report` has counted it

    def _constrained(self, x: Any) -> float:
        violation = self._violation(x)
        if self._returned:
            return self._ranked(self._function(x), violation)
        if violation != 0.0:
            return infeasible(violation)
        self._is_feasible = True  # for `_guarded`, if the call raises
        returned = self._function(x)
        self._is_feasible = False
        if (
            type(returned) in _FLOATS
            and -LARGEST_VALUE < (value := float(returned)) < LARGEST_VALUE
        ):
            return self._rules.sign * value
        return self._ranked(returned, 0.0)

    def _number(self, returned: Any) -> float:
        self._has_returned_none |= returned is None
        self._has_returned_more |= returned is not None
        return float(as_floats(returned, (), _ONE))

    def _batch(self, points: Any) -> Any:
        """What the function returns for each."""
        count, dimension = len(points), len(points[0])
        is_proven = self._layout_is_proven or bool(self._rules.space.names)
        if count == dimension > 1 and not is_proven:
            # A square batch would hide that the function takes its columns for points.
            return [*self._batch(points[:-1]), *self._batch(points[-1:])]
        try:
            returned = self._function(
                self._together(points) if isinstance(points, list) else points
            )
            first, *others = self._parts(returned) if self._returned else [returned]
            values = as_floats(first, (count,), f"{_ONE} per row")
            if any(len(part) != count for part in others):
                raise misuse(ValueError("the objective must return constraints for each row"))
        except (IndexError, ValueError) as error:
            if not is_proven and (is_misuse(error) or not self._rules.forgives):
                error.add_note(f"({_LAYOUT})")
            raise
        self._layout_is_proven |= count != dimension
        return list(zip(values, *others, strict=True)) if others else values

    def _constrained_batch(self, points: Any) -> list[float]:
        violations = list(map(self._violation, points))
        rows = [k for k, violation in enumerate(violations) if violation == 0.0 or self._returned]
        self._is_feasible = not self._returned
        values = self._batch([points[k] for k in rows]) if rows else ()
        returned, self._is_feasible = dict(zip(rows, values, strict=True)), False
        return [self._ranked(returned.get(k), violation) for k, violation in enumerate(violations)]

    def _timed(self, audience: Audience, row: int, count: int) -> AbstractContextManager[None]:
        if not self._rules.timeout:
            return nullcontext()
        return alarm(count * self._rules.timeout, audience.seconds, partial(audience.waiting, row))

    def _guarded(
        self, call: Callable[[Any], Any], audience: Audience, row: int, x: Any, count: int = 1
    ) -> Any:
        """A Mishap in place of the result, if it has failed and that is to be forgiven."""
        try:
            try:
                with self._timed(audience, row, count):
                    return call(x)
            except Overdue as overdue:
                self.guest.end_processes()
                error = overdue_error(self._rules.timeout or 0)
                raise error.with_traceback(overdue.__traceback__) from None
        except Exception as error:
            if pending or is_misuse(error) or not self._rules.forgives:
                raise
            cause, self._is_feasible = describe(error)[0] + AT_FEASIBLE * self._is_feasible, False
            return Mishap(row, cause, isinstance(error.__context__, Overdue))

    def _store(self, returned: Any, values: Vector) -> None:
        if self._is_guarded and isinstance(returned, list):
            self._mishaps += [each for each in returned if isinstance(each, Mishap)]
            returned = [math.nan if isinstance(each, Mishap) else each for each in returned]
        if isinstance(returned, list) and not _FLOATS.issuperset(map(type, returned)):
            returned = list(map(self._number, returned))
        else:
            self._has_returned_more = True
        values[:] = returned
        if self._rules.sign < 0 and not self._is_constrained:
            np.negative(values, out=values)

    def _call_each(self, xs: Any, start: int, audience: Audience, returned: list[Any]) -> None:
        """Until the audience is due. `returned` keeps what was done before an exception."""
        call = self._constrained if self._is_constrained else self._function
        due = 0.0 if self.guest.calls_to_watch else audience.due
        if self.own.batch:
            whole = self._constrained_batch if self._is_constrained else self._batch
            call = lambda x: whole([x])[0]  # noqa: E731
        if self._is_guarded:
            unguarded = call
            call = lambda x: self._guarded(unguarded, audience, start + len(returned), x)  # noqa: E731
        for x in xs[start:]:
            returned.append(call(x))
            if perf_counter() > due or pending:
                break

    def _call_once(self, points: Matrix, audience: Audience) -> Any:
        """A batch. If that fails, its points are tried singly, so that only the guilty count."""
        call = self._constrained_batch if self._is_constrained else self._batch
        if not self._is_guarded:
            return call(self._arguments(points))
        returned = self._guarded(call, audience, 0, self._arguments(points), len(points))
        if not isinstance(returned, Mishap):
            return returned
        return [returned] if len(points) == 1 else []

    def fill(self, points: Matrix, values: Vector, audience: Audience) -> None:
        guest, start, xs = self.guest, 0, None
        while start < len(points):
            returned: Any = []
            guest.step_in()
            try:
                if self.own.batch and xs is None and start == 0:
                    returned = self._call_once(points, audience)
                if not len(returned):
                    xs = self._arguments(points) if xs is None else xs
                    self._call_each(xs, start, audience, returned)
                if pending:
                    raise pending[0]
                guest.called()
            except (Exception, KeyboardInterrupt):
                if not pending or isinstance(pending[0], KeyboardInterrupt):
                    # A model may catch an interrupt, and return what it would not have.
                    sound = returned[: max(len(returned) - len(pending), 0)]
                    self._report(sound, start, values, audience, is_cut=True)
                raise
            finally:
                guest.step_out()
            if not self._report(returned, start, values, audience):
                return
            start += len(returned)

    def _report(
        self, returned: Any, start: int, values: Vector, audience: Audience, is_cut: bool = False
    ) -> bool:
        end = start + len(returned)
        if end > start:
            self._store(returned, values[start:end])
        mishaps, self._mishaps = self._mishaps, []
        if self._has_unusable:
            rows, self._has_unusable = start + np.flatnonzero(values[start:end] == -math.inf), False
            mishaps += [Mishap(row, NO_VALUE + AT_FEASIBLE, False) for row in rows.tolist()]
            values[rows] = math.inf
        return end == start or audience.done(start, end, mishaps, is_cut)

    def gradient(self, points: Matrix, slopes: Vector, audience: Audience) -> None:
        assert self.own.gradient is not None
        self.guest.step_in()
        try:
            returned = self._bind(self.own.gradient)(points[0].copy())
        finally:
            self.guest.step_out()
        must_return = "the gradient must return one number per variable"
        slopes[:] = self._rules.sign * as_floats(returned, slopes.shape, must_return)
        audience.done(0, len(slopes), [])

    @property
    def has_returned_only_none(self) -> bool:
        return self._has_returned_none and not self._has_returned_more
