"""A user's function, with its constraints, as the one number that algorithms compare."""

import copy
import math
import os
import reprlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from defarm.core.types import Matrix, Vector
from defarm.usercode.calling.constraints import (
    AT_FEASIBLE,
    LARGEST_VALUE,
    NO_VALUE,
    RETURNED,
    Summed,
    excess,
    infeasible,
)
from defarm.usercode.calling.details import CallNotes, Extras
from defarm.usercode.calling.listeners import CallListener, FailedCall
from defarm.usercode.calling.signatures import bound
from defarm.usercode.calling.values import as_floats
from defarm.usercode.calling.variables import Space
from defarm.usercode.declaring import declared
from defarm.usercode.errors import describe
from defarm.usercode.process.hosting import Hosted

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
    keeps_calls: bool = False


class Model:
    """Calls a user's objective and constraints, each with a copy of the point to change or keep."""

    def __init__(self, hosted: Hosted, rules: Rules, noise_seed: int = 0) -> None:
        self.hosted = hosted
        self.own = declared(hosted.function)
        self.rules = rules
        self._abort = hosted.abort
        self._process = os.getpid()
        self.noise_seed = noise_seed
        self.is_polishing = False
        self._notes = CallNotes() if rules.keeps_calls else None
        self.rng = np.random.default_rng(noise_seed) if self.own.rng else None
        self._bind = partial(
            bound, variables=rules.space.names, args=copy.deepcopy(rules.args or {})
        )
        self._function = self._bind(self.own.function, rng=self.rng)
        self._constraints: list[tuple[Callable[[Any], Any], float | None]] = []
        self._in_parts: list[tuple[Callable[[Any], Any], float | None]] = []  # the same, unsummed
        self._summed = [each for each in self.own.constraints if isinstance(each, Summed)]
        self._returned: list[float | None] = []  # the tolerances of what follows the value
        kinds = (
            (rules.constraints, self.own.constraints, None),
            (rules.equalities, self.own.equalities, rules.tolerance),
        )
        for names, decorated, tolerance in kinds:
            if RETURNED in (names or ()):
                self._returned.append(tolerance)
            in_job = [hosted.companions[name] for name in names or () if name in hosted.companions]
            for each in [*filter(callable, decorated), *in_job]:
                self._constraints.append((self._for_one_point(each), tolerance))
                parts = each.parts if isinstance(each, Summed) else self._constraints[-1][0]
                self._in_parts.append((parts, tolerance))
        self._is_constrained = bool(self._constraints or self._returned)
        self.is_plain = not (self._is_constrained or rules.forgives or self.own.batch) and (
            rules.space.is_plain and self._function is self.own.function and not self._notes
        )
        self._layout_is_proven = self._is_feasible = False
        self._has_returned_none = self.has_returned_a_value = False

    def begin_polishing(self) -> None:
        """A local solver needs each constraint, and the value also where one is broken."""
        self.is_polishing = True
        self._notes = self._notes or CallNotes()

    def _for_one_point(self, constraint: Any) -> Callable[[Any], Any]:
        call = self._bind(declared(constraint).function)
        return (lambda x: call(self._together([x]))) if declared(constraint).batch else call

    def _together(self, points: Any) -> Any:
        if names := self.rules.space.names:
            return {name: np.array([x[name] for x in points]) for name in names}
        return np.array(points)

    def _arguments(self, points: Matrix) -> Any:
        space = self.rules.space
        decoded = space.decoded(points)
        return list(map(space.by_name, decoded)) if space.names else decoded

    def _violation(self, x: Any, extras: Extras | None) -> float:
        violation = 0.0
        if extras is not None:
            for constraint, tolerance in self._in_parts:
                violation += excess(constraint(x.copy()), tolerance, extras)
            return violation
        for constraint, tolerance in self._constraints:
            returned = constraint(x.copy())
            if type(returned) is not float or returned != 0.0:  # mostly, no call is needed
                violation += excess(returned, tolerance)
        return violation

    def _parts(self, returned: Any) -> Any:
        count = 1 + len(self._returned)
        if not (isinstance(returned, tuple | list) and len(returned) == count):
            form = ", ".join("constraints" if t is None else "equalities" for t in self._returned)
            raise TypeError(
                f"the objective must return (value, {form}), not {reprlib.repr(returned)}"
            )
        return returned

    def _ranked(self, returned: Any, violation: float, extras: Extras | None) -> float:
        if self._returned:
            returned, *parts = self._parts(returned)
            for part, tolerance in zip(parts, self._returned, strict=True):
                violation += excess(part, tolerance, extras)
        if extras is not None:
            extras["violation"] = float(violation) if violation < math.inf else math.inf
        if violation != 0.0:
            if extras is not None and returned is not None:
                with suppress(TypeError, ValueError):
                    extras["value"] = float(as_floats(returned, (), _ONE))
            return infeasible(violation)
        value = self.rules.sign * (
            returned if type(returned) in _FLOATS else self._number(returned)
        )
        if -math.inf < value < LARGEST_VALUE:
            return value
        return -math.inf  # until `_report` has counted it

    def _may_call_where_infeasible(self, x: Any, extras: Extras | None) -> bool:
        """Only a polish calls the objective there, and not past SciPy's `keep_feasible`."""
        if not self.is_polishing or extras is None:
            return False
        if any(each.forbids_a_call(x) for each in self._summed):
            extras["forbidden"] = True
        return "forbidden" not in extras

    def _constrained(self, x: Any) -> float:
        extras = self._notes.extras if self._notes else None
        violation = self._violation(x, extras)
        if self._returned:
            return self._ranked(self._function(x), violation, extras)
        if violation != 0.0:
            if extras is None:
                return infeasible(violation)
            returned = None
            if self._may_call_where_infeasible(x, extras):
                with suppress(Exception):  # it may well fail there
                    returned = self._function(x)
            return self._ranked(returned, violation, extras)
        self._is_feasible = True  # for `_forgiving`, if the call fails
        returned = self._function(x)
        if (
            extras is None
            and type(returned) in _FLOATS
            and -LARGEST_VALUE < (value := float(returned)) < LARGEST_VALUE
        ):
            value *= self.rules.sign
        else:
            value = self._ranked(returned, 0.0, extras)
        self._is_feasible = False
        return value

    def _number(self, returned: Any) -> float:
        self._has_returned_none |= returned is None
        self.has_returned_a_value |= returned is not None
        return float(as_floats(returned, (), _ONE))

    def _unconstrained(self, x: Any) -> float:
        returned = self._function(x)
        return returned if type(returned) in _FLOATS else self._number(returned)

    def _batch(self, points: Any, rows: Sequence[Extras] = ()) -> Any:
        """Returns what the function gives for each point."""
        count = len(points)
        dimension = len(points[0])
        is_proven = self._layout_is_proven or bool(self.rules.space.names)
        if count == dimension > 1 and not is_proven:
            # A square batch would hide that the function takes its columns for points.
            return [*self._batch(points[:-1], rows[:-1]), *self._batch(points[-1:], rows[-1:])]
        returned = None
        try:
            returned = self._function(self._together(points) if type(points) is list else points)
            first, *others = self._parts(returned) if self._returned else [returned]
            values = as_floats(first, (count,), f"{_ONE} per row")
            if any(len(part) != count for part in others):
                raise ValueError("the objective must return constraints for each row")
        except (IndexError, ValueError) as error:
            if not is_proven and (returned is not None or not self.rules.forgives):
                error.add_note(f"({_LAYOUT})")
            raise
        if self._notes:
            self._notes.share_outputs(rows)
        self._layout_is_proven |= count != dimension
        return list(zip(values, *others, strict=True)) if others else values

    def _constrained_batch(self, points: Any, rows: Sequence[Extras] = ()) -> list[float]:
        extras: Sequence[Extras | None] = rows or [None] * len(points)
        violations = [self._violation(*pair) for pair in zip(points, extras, strict=True)]

        def values_at(chosen: list[int]) -> dict[int, Any]:
            some = [points[k] for k in chosen], [rows[k] for k in chosen if rows]
            return dict(zip(chosen, self._batch(*some), strict=True)) if chosen else {}

        needed = [k for k, violation in enumerate(violations) if violation == 0.0 or self._returned]
        self._is_feasible = not self._returned
        returned = values_at(needed)
        self._is_feasible = False
        others = [
            k
            for k, x in enumerate(points)
            if k not in returned and self._may_call_where_infeasible(x, extras[k])
        ]
        with suppress(Exception):  # it may well fail there
            returned |= values_at(others)
        return [self._ranked(returned.get(k), violations[k], extras[k]) for k in range(len(points))]

    def _whole_batch(self, points: Any) -> Any:
        call = self._constrained_batch if self._is_constrained else self._batch
        return self._notes.around_batch(call, points) if self._notes else call(points)

    def _forgiving(self, call: Callable[[Any], Any], x: Any) -> Any:
        """Returns the call's result, or a FailedCall if it fails and that is to be forgiven."""
        try:
            return call(x)
        except BaseException as error:
            is_stopped = self._abort.reason or isinstance(error, KeyboardInterrupt)
            if is_stopped or not self.rules.forgives or os.getpid() != self._process:
                raise
            cause = describe(error)[0] + (AT_FEASIBLE if self._is_feasible else "")
            self._is_feasible = False
            return FailedCall(0, cause)

    def _call_each(self, xs: Any, listener: CallListener, returned: list[Any]) -> None:
        """Calls until the listener is due. `returned` keeps what was done before an exception."""
        abort = self._abort
        due = 0.0 if self.hosted.calls_to_watch else listener.due
        call = self._constrained if self._is_constrained else self._function
        if self.own.batch:
            call = lambda x: self._whole_batch([x])[0]  # noqa: E731
        elif self.rules.forgives and not self._is_constrained:
            call = self._unconstrained
        if self._notes and not self.own.batch:
            call = partial(self._notes.around_one, call)
        if not self.rules.forgives:
            for x in xs:
                returned.append(call(x))
                if perf_counter() > due or abort.reason:
                    return
            return
        for x in xs:
            returned.append(value := self._forgiving(call, x))
            if type(value) is FailedCall or value != value or perf_counter() > due or abort.reason:
                return

    def fill(self, points: Matrix, values: Vector, listener: CallListener) -> None:
        """Evaluates the points. Those of a batch that fails are tried singly."""
        hosted = self.hosted
        start = 0
        xs = None
        while start < len(points):
            returned: Any = []
            hosted.step_in()
            if self._notes:
                self._notes.open()
            try:
                if self.own.batch and xs is None:
                    returned = self._forgiving(self._whole_batch, self._arguments(points))
                    if type(returned) is FailedCall:
                        returned = [returned] if len(points) == 1 else []
                if not len(returned):
                    xs = self._arguments(points) if xs is None else xs
                    self._call_each(xs[start:], listener, returned)
                if self._abort.reason and xs is None:
                    returned = []
                elif self._abort.reason:  # the model may have caught it, and returned anything
                    returned.pop()
                self._abort.check()
                hosted.called()
            except (Exception, KeyboardInterrupt):
                if len(returned) and isinstance(self._abort.reason, KeyboardInterrupt | None):
                    self._report(returned, start, values, listener, is_cut=True)
                raise
            finally:
                if self._notes:
                    self._notes.close()
                hosted.step_out()
            if not self._report(returned, start, values, listener):
                return
            start += len(returned)

    def _report(
        self,
        returned: Any,
        start: int,
        values: Vector,
        listener: CallListener,
        is_cut: bool = False,
    ) -> bool:
        end = start + len(returned)
        failed = []
        if type(returned) is list and not _FLOATS.issuperset(map(type, returned)):
            if type(returned[-1]) is FailedCall:
                failed = [returned[-1]._replace(row=end - 1)]
                returned = [*returned[:-1], math.inf]
            returned = [x if type(x) in _FLOATS else self._number(x) for x in returned]
        stretch = values[start:end]
        stretch[:] = returned
        if self.rules.sign < 0 and not self._is_constrained:
            np.negative(stretch, out=stretch)
        if failed:
            stretch[-1] = math.inf
        if not self.has_returned_a_value:
            self.has_returned_a_value = bool((np.abs(stretch) < LARGEST_VALUE).any())
        if (self._is_constrained or self.rules.forgives) and not stretch.min() > -math.inf:
            rows = np.flatnonzero(~(stretch > -math.inf))
            cause = f"{NO_VALUE} below 1e150{AT_FEASIBLE}" if self._is_constrained else NO_VALUE
            failed += [FailedCall(start + row, cause) for row in rows.tolist()]
            stretch[rows] = math.inf
        details = self._notes.of_first(end - start) if self._notes else None
        return listener.done(start, end, failed, is_cut, details)

    def _slopes(self, x: Vector) -> Vector:
        assert self.own.gradient is not None
        must_return = "the gradient must return one number per variable"
        return as_floats(self._bind(self.own.gradient)(x.copy()), x.shape, must_return)

    def gradient(self, points: Matrix, slopes: Vector, listener: CallListener) -> None:
        """Fills in the slopes at the first point. Where that fails and is forgiven, they are 0."""
        self.hosted.step_in()
        try:
            returned = self._forgiving(self._slopes, points[0])
        finally:
            self.hosted.step_out()
        self._abort.check()
        failed = [returned] if type(returned) is FailedCall else []
        slopes[:] = 0.0 if failed else self.rules.sign * returned
        listener.done(0, len(slopes), failed)

    @property
    def has_returned_only_none(self) -> bool:
        return self._has_returned_none and not self.has_returned_a_value
