"""Asking a model whether it still gives the values that were stored, in at most two calls.

Watching cannot see what compiled code reads, nor the environment. A call at a stored point can.
"""

import math
from typing import NamedTuple

import numpy as np

from defarm.trial.cell import Trial
from defarm.trial.link import Request
from defarm.trial.runner import Runner, failure_of
from defarm.trial.setup import setup_of
from defarm.trial.sources import Evaluate

# A batch, or another CPU, may round differently.
_ROUNDING = 1e-12
# A solver that starts from its last answer gives a value only to its own tolerance.
_WARM_START = 1e-6

Value = tuple[float | None, float | None]  # as users see it, and the violation


class StoredPoint(NamedTuple):
    trial: Trial
    point: list[float]  # as the algorithm saw it
    value: Value
    is_first: bool  # it was the trial's first call, so the model's state cannot have shaped it


class Finding(NamedTuple):
    """At most one of these is given."""

    difference: str = ""  # why the stored work is stale
    is_noisy: bool = False
    doubt: str = ""  # why that cannot be told


class _Call(NamedTuple):
    value: Value
    draws_random_numbers: bool = False
    failure: str = ""


def _call(evaluate: Evaluate, stored: StoredPoint) -> _Call:
    point = np.array(stored.point)
    answer = evaluate(Request(0, point[np.newaxis]))
    if answer.error:
        raise answer.error
    value = setup_of(stored.trial.cell).shown(stored.trial.seed, answer.values[0], point)[:2]
    if not math.isfinite(answer.values[0]):
        value = None, None
    return _Call(value, bool(answer.states), answer.failed[0].cause if answer.failed else "")


def _calls(runner: Runner, stored: StoredPoint, may_repeat: bool = False) -> list[_Call]:
    """Calls a model that is as new, and with `may_repeat` calls it again if it has differed."""
    try:
        with runner.evaluating(stored.trial, alone=True) as evaluate:
            calls = [_call(evaluate, stored)]
            if may_repeat and not _agree(calls[0].value, stored.value, _WARM_START):
                calls.append(_call(evaluate, stored))
            return calls
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        return [_Call((None, None), failure=failure_of(error, stored.trial.cell.needs).error)]


def _agree(one: Value, other: Value, tolerance: float, scale: float = 0.0) -> bool:
    return all(
        a == b
        if a is None or b is None
        else math.isclose(a, b, rel_tol=tolerance, abs_tol=tolerance * scale)
        for a, b in zip(one, other, strict=True)
    )


def _in_words(value: Value) -> str:
    if value[0] is not None:
        return repr(value[0])
    return f"a violation of {value[1]!r}" if value[1] else "no value"


def _compared(stored: StoredPoint, call: _Call) -> str:
    then = _in_words(stored.value)
    now = _in_words(call.value)
    return f"at a stored point it gave {then}, and now gives {now}"


def _check_one(runner: Runner, stored: StoredPoint) -> Finding:
    """Its value may depend on the calls before it, so the model is called twice in a row."""
    call, *again = _calls(runner, stored, may_repeat=True)
    if call.failure:
        return Finding(doubt=f"at a stored point it now fails with {call.failure}")
    if call.draws_random_numbers or (again and not _agree(call.value, again[0].value, _WARM_START)):
        return Finding(is_noisy=True)
    if again and not _agree(call.value, stored.value, _ROUNDING, scale=1.0):
        return Finding(difference=_compared(stored, call))
    return Finding()


def check_model(runner: Runner, first: StoredPoint | None, best: StoredPoint | None) -> Finding:
    """`first` is the first point of a trial, and `best` one near the optimum."""
    if first is None:
        return _check_one(runner, best) if best else Finding()
    (call,) = _calls(runner, first)
    if call.draws_random_numbers:
        return Finding(is_noisy=True)
    if not call.failure and not _agree(call.value, first.value, _ROUNDING):
        if _agree(call.value, _calls(runner, first)[0].value, _ROUNDING):
            return Finding(difference=_compared(first, call))
        return Finding(is_noisy=True)
    if best:
        (second,) = _calls(runner, best)
        scale = min(abs(first.value[0] or 1.0), 1.0)
        tolerance = _ROUNDING if runner.model_was_as_new else _WARM_START
        if second.draws_random_numbers:
            return Finding(is_noisy=True)
        if not second.failure and not _agree(second.value, best.value, tolerance, scale):
            if runner.model_was_as_new or call.failure:
                return Finding(difference=_compared(best, second))
            return Finding(doubt=f"{_compared(best, second)}, but it may depend on earlier calls")
        call = call if call.failure else second
    return Finding(
        doubt=f"at a stored point it now fails with {call.failure}" if call.failure else ""
    )
