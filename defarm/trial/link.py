"""A running trial's line to whoever runs it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from defarm.core.types import Matrix, Vector
from defarm.trial.cell import Failure, Progress, Trial, trial_id
from defarm.trial.journal import Piece
from defarm.usercode.calling.details import Details, Extras
from defarm.usercode.calling.listeners import FailedCall
from defarm.usercode.provenance.record import Record

States = dict[str, Any]  # of the random generators that have been drawn from


class KnownCall(NamedTuple):
    """An entry of the cache."""

    value: float  # as algorithms see it
    failure: str
    extras: Extras
    record: Record | None = None  # what the model had read


class Order(NamedTuple):
    """A group of trials for a worker."""

    trials: list[Trial]
    seconds: float  # those that have not started by then come back
    alone: bool  # no others are running
    journals: dict[str, list[Piece]]
    known: dict[bytes, KnownCall] | None = None  # for trials with a cache


class News(NamedTuple):
    key: tuple[Any, ...]  # the cell's
    seed: int
    progress: Progress | None = None
    piece: Piece | None = None
    starts_afresh: bool = False  # its journal did not fit


class Request(NamedTuple):
    """Points for a model in another process."""

    start: int  # their first row in the batch
    points: Matrix
    seconds: float = math.inf  # after which it answers with the values that it has
    states: States | None = None  # to be set first
    is_gradient: bool = False
    wants_record: bool = False
    is_last: bool = False  # the trial has ended
    is_polishing: bool = False


class Answer(NamedTuple):
    start: int
    values: Vector  # of the first points, or of all
    failed: list[FailedCall]
    seconds: float
    states: States
    record: Record | None = None
    is_provisional: bool = True  # it may yet turn out that the model shares a file
    has_returned_a_value: bool = False
    has_returned_only_none: bool = False
    error: BaseException | None = None  # that of the next point
    details: Details | None = None


class Link:
    """This one leads nowhere."""

    keeps_journals = False
    watches_generations = False
    is_minimize = False  # it wants the last population, and StopIteration ends the run
    is_rehearsal = False  # it asks only how far a journal fits
    spread: Callable[..., Any] | None = None  # like `map`, for the evaluations

    def __init__(
        self,
        journals: dict[str, list[Piece]] | None = None,
        known: dict[bytes, KnownCall] | None = None,
    ) -> None:
        self.journals = journals or {}  # by trial id
        self._known = {} if known is None else known

    def journal(self, trial: Trial) -> list[Piece]:
        return self.journals.get(trial.id, []) if self.journals else []

    def report(self, news: News) -> None:
        """Keeps the trial's journal current, and sends the news on."""
        if news.starts_afresh:
            self.journals.pop(trial_id(news.key, news.seed), None)
        if news.piece:
            self.journals.setdefault(trial_id(news.key, news.seed), []).append(news.piece)
        self.send(news)

    def send(self, news: News) -> None:
        pass

    def diverged(self, trial: Trial, agreeing: int) -> None:
        """Hears that the trial has asked for other points than its journal's, after so many."""
        self.report(News(trial.cell.key, trial.seed, starts_afresh=True))

    def recall(self, keys: list[bytes]) -> dict[bytes, KnownCall]:
        return {key: self._known[key] for key in keys if key in self._known}

    def remember(self, calls: dict[bytes, KnownCall]) -> None:
        self._known |= calls

    def generation(self, progress: Progress, population: Matrix, values: Vector) -> int | None:
        """With `watches_generations`, it is shown each one, and may return a reason to stop."""
        return None

    def stopped(self, progress: Progress) -> None:
        """Hears how far the trial had come when an exception ended it."""

    def ask(self, request: Request) -> None:
        """Hands points to one of the trial's evaluators."""
        raise NotImplementedError

    def answer(self) -> Answer | Failure:
        """Waits for the next answer, to any request."""
        raise NotImplementedError
