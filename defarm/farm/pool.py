"""Where groups of trials run: the interface, and the pool of one that needs no Ray."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from defarm.farm.interrupts import Interrupts
from defarm.farm.worker import Report, work
from defarm.trial.cell import Needs, Trial

Group = list[Trial]


class Loss(NamedTuple):
    """A group that did not come back."""

    reason: str
    node_lost: bool  # then the trials are not to blame


class Pool(Protocol):
    is_shared: bool  # nodes may come and go, and others may use them

    def slots(self, needs: Needs) -> int:
        """How many such trials can run at once."""

    def window(self, needs: Needs) -> int:
        """How many groups to keep submitted."""

    def submit(self, group: Group, seconds: float, alone: bool) -> None:
        """Trials that have not started within that time come back. `alone`: no others run."""

    def collect(self, seconds: float) -> Iterator[tuple[Group, Report | Loss]]:
        """The groups that have ended, after waiting up to this long for the first."""


class InProcess:
    is_shared = False

    def __init__(self, interrupts: Interrupts) -> None:
        self._interrupts = interrupts
        self._groups: list[tuple[Group, float]] = []

    def slots(self, needs: Needs) -> int:
        return 1

    def window(self, needs: Needs) -> int:
        return 1

    def submit(self, group: Group, seconds: float, alone: bool) -> None:
        self._groups.append((group, seconds))

    def collect(self, seconds: float) -> Iterator[tuple[Group, Report | Loss]]:
        if self._groups and not self._interrupts.received:
            group, allowed = self._groups.pop()
            with self._interrupts.raising():
                report = work(group, allowed, alone=True, in_process=True)
            yield group, report
