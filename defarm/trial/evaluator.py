"""An evaluator: a process that keeps a model at hand, and evaluates the points that trials send."""

import os
from contextlib import ExitStack, suppress

import numpy as np

from defarm.trial.cell import Cell, Failure
from defarm.trial.link import Answer, Link, Request
from defarm.trial.setup import setup_of
from defarm.trial.sources import DRAWS_RANDOM_NUMBERS, Collector
from defarm.trial.stopwatch import Stopwatch
from defarm.usercode.calling.objective import Model
from defarm.usercode.calling.random_states import RandomStates
from defarm.usercode.calling.tracebacks import describe
from defarm.usercode.process.hosting import hosting
from defarm.usercode.process.stopping import Edited, SharedFile


class Evaluator:
    """The model stays as it is from call to call, as it does within a trial."""

    def __init__(self, link: Link) -> None:
        self._link, self._stack = link, ExitStack()
        self._key: object = None

    def close(self, error: BaseException | None = None) -> None:
        self._key = None
        self._stack.__exit__(
            type(error) if error else None, error, getattr(error, "__traceback__", None)
        )

    def leave(self) -> None:
        with suppress(Edited, SharedFile):  # the trials that it served have their values already
            self.close()

    def _open(self, cell: Cell) -> None:
        code = cell.function_code
        assert code and code.snapshot
        key = (code.snapshot.digest, code.name, cell.settings_json, cell.needs)
        if key != self._key:
            self.leave()
            (guest,) = self._stack.enter_context(hosting([code], 0, alone=False))
            assert guest
            self._model, self._key = Model(guest, setup_of(cell).rules), key
            self._states = RandomStates(guest.generators)

    def _evaluate(self, request: Request) -> Answer | Failure:
        self._open(request.trial.cell)
        model, values, stopwatch = self._model, np.empty(len(request.points)), Stopwatch()
        collector = Collector(stopwatch.elapsed, self._waiting)
        with stopwatch:
            model.fill(request.points, values, collector)
        if self._states.changed():
            self.leave()
            return DRAWS_RANDOM_NUMBERS
        guest = model.guest
        found = (guest.record_so_far(), guest.may_share_files, model.has_returned_only_none)
        return Answer(request.start, values, collector.mishaps, stopwatch.seconds, *found)

    def _waiting(self, row: int, seconds: float | None) -> None:
        self._link.waiting(seconds, {"row": row})

    def answer(self, request: Request) -> Answer | Failure:
        process = os.getpid()
        while True:
            try:
                try:
                    return self._evaluate(request)
                except BaseException as error:
                    if os.getpid() != process:  # a fork that the model made
                        os._exit(error.code if isinstance(getattr(error, "code", None), int) else 1)  # type: ignore[attr-defined]
                    self.close(error)
                    raise
            except Edited:  # once for each of its files at most
                continue
            except SharedFile as shared:
                return Failure(str(shared), shares_file=True)
            except BaseException as error:
                return Failure(*describe(error))
