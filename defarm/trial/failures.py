"""A trial's failed evaluations, and when they end it."""

import math

from defarm.usercode.calling.constraints import AT_FEASIBLE
from defarm.usercode.calling.listeners import FailedCall
from defarm.words import counted

# A trial stops once this many calls have failed and none has worked. A model may fail in most of
# its box, so only an error that points to a mistake in the code stops it sooner.
_FIRST_CALLS = 50
_FIRST_CALLS_WITH_A_MISTAKE = 10
_MISTAKES = ("NameError", "ImportError", "ModuleNotFoundError", "SyntaxError")
TIMEOUT = "TimeoutError: an evaluation took longer than"
SLOW_START = "; if the model is slow to start, start it at import, which is not timed"


class FailedCalls:
    def __init__(self) -> None:
        self.count = self._at_feasible_points = 0
        self.has_timeouts = False
        self._first = (math.inf, "")
        self._first_feasible = ""

    def add(self, calls: list[FailedCall]) -> None:
        """Their rows are their numbers in the trial."""
        for number, cause, is_timeout in calls:
            self.count += 1
            self._first = min(self._first, (number, cause))
            self.has_timeouts |= is_timeout
            if cause.endswith(AT_FEASIBLE):
                self._at_feasible_points += 1
                self._first_feasible = self._first_feasible or cause.removesuffix(AT_FEASIBLE)

    @property
    def first_cause(self) -> str | None:
        return self._first[1] or None

    @property
    def any_at_a_feasible_point(self) -> bool:
        return self._at_feasible_points > 0

    def are_enough_to_stop(self, evaluations: int) -> bool:
        """Says whether to give up on a trial that has no feasible value yet."""
        is_mistake = (self._first_feasible or self._first[1]).startswith(_MISTAKES)
        limit = _FIRST_CALLS_WITH_A_MISTAKE if is_mistake else _FIRST_CALLS
        return self._at_feasible_points >= limit or limit <= self.count >= evaluations

    def error(self, evaluations: int, has_returned_only_none: bool) -> Exception:
        """Returns the error of a trial that has no usable value."""
        if has_returned_only_none:
            return TypeError(
                "the objective must return one number, not the NoneType None; "
                "it may lack a return statement"
            )
        if cause := self._first_feasible:
            message = f"the objective failed at every feasible point: {cause}"
        else:
            message = f"none of {counted(evaluations, 'evaluation')} gave a finite value"
            if cause := self._first[1]:
                message += f"; the first failed with {cause}"
        if self.has_timeouts:
            message += SLOW_START
        return TypeError(message) if cause.startswith("TypeError") else ArithmeticError(message)
