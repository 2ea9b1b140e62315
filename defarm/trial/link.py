"""A running trial's line to whoever runs it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from defarm.core.types import Matrix, Vector
from defarm.trial.cell import Failure, Trial
from defarm.trial.journal import Piece
from defarm.usercode.calling.objective import Mishap
from defarm.usercode.provenance.record import Record


class Progress(NamedTuple):
    """Values and points are the user's. They are None until there is a best point."""

    evaluations: int
    seconds: float
    failed_evaluations: int
    best_value: float | None = None  # also None until one is feasible
    violation: float | None = None
    best_x: list[float] | None = None
    best_variables: dict[str, Any] | None = None


class News(NamedTuple):
    key: tuple[Any, ...]  # the cell's
    seed: int
    progress: Progress | None = None
    piece: Piece | None = None
    starts_afresh: bool = False  # its journal did not fit


class Request(NamedTuple):
    """Points for an evaluator."""

    trial: Trial
    start: int  # their first row in the batch
    points: Matrix


class Answer(NamedTuple):
    start: int
    values: Vector
    mishaps: list[Mishap]
    seconds: float
    record: Record | None
    is_provisional: bool  # it may yet turn out that the model shares a file
    has_returned_only_none: bool


class Link:
    """This one leads nowhere."""

    keeps_journals = False

    def __init__(self, journals: dict[str, list[Piece]] | None = None) -> None:
        self.journals = journals or {}  # by trial id

    def journal(self, trial: Trial) -> list[Piece]:
        return self.journals.get(trial.id, []) if self.journals else []

    def send(self, news: News) -> None:
        pass

    def waiting(self, seconds: float | None, if_overdue: Piece | None = None) -> None:
        """A call has begun that must end in time. With None, it has."""

    def ask(self, request: Request) -> None:
        """Only for a trial with several evaluators."""
        raise NotImplementedError

    def answer(self) -> Answer | Failure:
        """Waits for the next, to any request."""
        raise NotImplementedError


class Hooks(NamedTuple):
    """What `minimize` adds to a trial."""

    # Given the population in the user's units and its values, it may return a reason to stop.
    generation: Callable[[Progress, Matrix, Vector], int | None] | None = None
    spread: Callable[..., Any] | None = None  # like `map`, for the evaluations
    on_error: Callable[[BaseException, Progress], None] | None = None
