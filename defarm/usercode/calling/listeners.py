"""How a model reports its calls while a batch is under way."""

import math
from time import perf_counter
from typing import NamedTuple, Protocol

from defarm.usercode.calling.details import Details, joined_details


class FailedCall(NamedTuple):
    row: int
    cause: str
    is_timeout: bool = False


class CallListener(Protocol):
    """Hears of a batch's rows as they get their values."""

    @property
    def due(self) -> float:
        """When it next wants to hear, by perf_counter."""

    def done(
        self,
        start: int,
        end: int,
        failed: list[FailedCall],
        is_cut: bool = False,
        details: Details | None = None,
    ) -> bool:
        """Says whether to go on. With `is_cut`, a further call has begun, and has raised."""


class Collector:
    """A listener that keeps the failed calls, and stops at the first one or when it is due."""

    def __init__(self, due: float = math.inf) -> None:
        self.due = due
        self.end = 0
        self.failed: list[FailedCall] = []
        self.details: Details | None = None

    def done(
        self,
        start: int,
        end: int,
        failed: list[FailedCall],
        is_cut: bool = False,
        details: Details | None = None,
    ) -> bool:
        self.failed += failed
        self.end, self.details = end, joined_details([self.details, details])
        return self.due == math.inf or (not failed and perf_counter() < self.due)
