"""Where groups of trials run: the interface, and the pool of one that needs no Ray."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from defarm.farm.interrupts import Interrupts
from defarm.farm.worker import Report, work
from defarm.trial.cell import Needs, Trial
from defarm.trial.child import Order
from defarm.trial.link import Link, News

Group = list[Trial]
Hear = Callable[[News], None]
NODE_LOST, OUT_OF_MEMORY = "its node was lost", "its node ran out of memory"


class Loss(NamedTuple):
    """A group that did not come back."""

    reason: str
    blame: float | None = None  # if its node gave way: from 0 to 1, how likely a trial did it


class Pool(Protocol):
    is_shared: bool  # nodes may come and go, and others may use them
    has_evaluators: bool

    def slots(self, needs: Needs) -> int:
        """How many such trials can run at once."""

    def window(self, needs: Needs) -> int:
        """How many groups to keep submitted."""

    def submit(self, group: Group, order: Order) -> None:
        """The order has the group's trials as they are to be run."""

    def collect(self, seconds: float, hear: Hear) -> Iterator[tuple[Group, Report | Loss]]:
        """The groups that have ended, after waiting up to this long for the first."""

    def last_news(self, hear: Hear) -> None:
        """What has been sent, and not yet heard."""


class DirectLink(Link):
    keeps_journals = True

    def __init__(self, order: Order, hear: Hear) -> None:
        super().__init__(order.journals)
        self._hear = hear

    def send(self, news: News) -> None:
        self._hear(news)


class InProcess:
    is_shared = has_evaluators = False

    def __init__(self, interrupts: Interrupts) -> None:
        self._interrupts = interrupts
        self._groups: list[tuple[Group, Order]] = []

    def slots(self, needs: Needs) -> int:
        return 1

    def window(self, needs: Needs) -> int:
        return 1

    def submit(self, group: Group, order: Order) -> None:
        self._groups.append((group, order._replace(alone=True)))

    def collect(self, seconds: float, hear: Hear) -> Iterator[tuple[Group, Report | Loss]]:
        if self._groups and not self._interrupts.received:
            group, order = self._groups.pop()
            with self._interrupts.raising():
                report = work(order, DirectLink(order, hear), in_process=True)
            yield group, report

    def last_news(self, hear: Hear) -> None:
        pass
