"""A worker's child processes: one for each model, kept for as long as it is as new."""

import json
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from defarm.core.points import digests_of
from defarm.system.temporary import remove_abandoned_folders
from defarm.system.threads import variables_for
from defarm.trial.cell import Cell, Needs, Settings, Trial
from defarm.trial.running import run_trial
from defarm.usercode.code import Code
from defarm.usercode.process.model_process import ModelProcess

_MOST_IDLE = 16
_MOST_SPARES = 4
_MOST_KNOWN = 256
_known: dict[int, Cell] = {}  # in a child

Codes = Sequence[Code | None]


def _remember(number: int, cell: Cell) -> Cell:
    _known[number] = cell
    return cell


def _recall(number: int) -> Cell:
    return _known[number]


class _Reduced:
    def __init__(self, *reduced: Any) -> None:
        self._reduced = reduced

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduced


def as_known_to(process: ModelProcess, cell: Cell) -> Any:
    """Returns what arrives as the cell. It is sent once, so its seeds share one setup there."""
    if cell in process.known:
        return _Reduced(_recall, (process.known[cell],))
    if len(process.known) == _MOST_KNOWN:
        process.known.clear()
    process.known[cell] = len(process.known)
    return _Reduced(_remember, (process.known[cell], cell))


def _two_generations(run: Any, population: Any, rng: Any) -> None:
    run.evaluate(population)
    run.end_generation(population)


@lru_cache(maxsize=256)
def _load_kernels(params: str | None, population: int) -> None:
    """Runs a tiny trial in the fork server, so that no child has to load these kernels itself."""
    box = [1, 2]
    limit = 3 * population
    settings = Settings(
        limit, None, False, "reflect", box, box, None, False, [], integrality=[True, False]
    )
    needs = Needs(time_limit=0.1)  # a generation of a million members can take minutes
    algorithm = None if params else Code("own", live=_two_generations)
    key = ("warm-up", "warm-up", 2, population)
    codes = (algorithm, Code("own", live=np.sum))
    cell = Cell(*key, json.loads(params or '{"use": "own"}'), settings, needs, *codes, False)
    run_trial(Trial(cell, 0))
    digests_of(np.zeros((1, 1)))


def _keep(kept: dict[Any, ModelProcess], key: Any, process: ModelProcess, most: int) -> None:
    kept[key] = process
    if len(kept) > most:
        kept.pop(next(iter(kept))).close()


class Processes:
    """in_process: children use the machine and the terminal as a script would."""

    def __init__(self, in_process: bool, shows_output: bool) -> None:
        self._in_process = in_process
        self._shows_output = shows_output
        self._idle: dict[Any, ModelProcess] = {}
        self._busy: dict[ModelProcess, Any] = {}
        self._spares: dict[Any, ModelProcess] = {}  # they have imported nothing yet
        self._started: set[Any] = set()
        self._edited: set[Any] = set()
        self._has_scratch = False

    @staticmethod
    def _imports(codes: Codes) -> tuple[Any, ...]:
        return tuple(code.import_key for code in codes if code)

    def note_edited(self, codes: Codes) -> None:
        self._edited.update(self._imports(codes))

    def is_edited(self, codes: Codes) -> bool:
        """Says whether the submitted copy of this code has to run."""
        return bool(self._edited) and not self._edited.isdisjoint(self._imports(codes))

    def take(self, cell: Cell, codes: Codes, runs_trial: bool) -> ModelProcess:
        """Returns a process that has imported this code, or nothing yet."""
        key = (self._imports(codes), cell.needs.cpus, self.is_edited(codes))
        self._busy = {each: key for each, key in self._busy.items() if not each.is_closed}
        if not (process := self._idle.pop(key, None)):
            for code in codes:
                if code and code.snapshot:
                    code.snapshot.deposit()
            if self._has_scratch:
                remove_abandoned_folders()
            self._has_scratch |= any(code.scratch for code in codes if code)
            process = self._new_process(cell, runs_trial, is_replacement=key in self._started)
            self._started.add(key)
        self._busy[process] = key
        return process

    def _new_process(self, cell: Cell, runs_trial: bool, is_replacement: bool) -> ModelProcess:
        """A model that has needed a second process will need more, so a spare starts meanwhile."""
        needs = cell.needs
        is_like_a_script = self._in_process and not (needs.timeout or needs.evaluation_timeout)
        variables = {} if is_like_a_script else variables_for(needs.cpus)
        kernels: tuple[str | None, int] = (None, 4)
        if runs_trial and not cell.algorithm_code:
            kernels = cell.params_json, cell.population
        start = partial(
            ModelProcess,
            variables,
            prepare=partial(_load_kernels, *kernels),
            shows_output=self._shows_output,
            has_input=self._in_process,
        )
        kind = (*variables.values(), *kernels)
        process = self._spares.pop(kind, None) or start()
        if is_replacement:
            _keep(self._spares, kind, start(), _MOST_SPARES)
        return process

    def give_back(self, process: ModelProcess, is_as_new: bool) -> None:
        key = self._busy.pop(process)
        if is_as_new and key not in self._idle:
            _keep(self._idle, key, process, _MOST_IDLE)
        else:
            process.close()

    def kill(self) -> None:
        """It may be called from any thread. A trial under way then counts as crashed."""
        for process in list(self._busy):
            process.kill()

    def close(self) -> None:
        for process in [*self._busy, *self._idle.values(), *self._spares.values()]:
            process.close()
        self._busy = {}
        self._idle = {}
        self._spares = {}
        self._started = set()
