"""Not paying twice: the cache that a folder offers, and trials that go on with a raised budget."""

import json
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

from defarm.errors import DefarmError
from defarm.farm.review import Review
from defarm.farm.scheduling.unfinished import UnfinishedTrials
from defarm.farm.stored_points import by_problem, problem_of
from defarm.store import inventory
from defarm.store.batches import read_records
from defarm.store.calls import stored_calls
from defarm.store.inventory import Stored
from defarm.store.results import read_trials
from defarm.trial.cache import keys_of
from defarm.trial.calls import Row, extras_of, ranked_value
from defarm.trial.cell import Cell, Failure, Plan, Result, Trial, code_name
from defarm.trial.failures import TIMEOUT
from defarm.trial.journal import Piece, calls_in, fatal_calls, piece_of_rows
from defarm.trial.link import Answer, KnownCall, Link, Request
from defarm.trial.runner import Runner
from defarm.trial.setup import setup_of
from defarm.usercode.provenance.record import Record, joined_records

_PAST_THE_JOURNAL = Failure("it needs a new call")


def _current(review: Review, cell: Cell) -> list[Stored]:
    """Returns the stored trials on the cell's problem whose values the model still gives."""
    groups = review.current_by_files(code_name(cell.function, cell.settings.args))
    trusted = (g for g in groups if not review.submitted.contradiction(g.own_code()[0][1:]))
    return by_problem(trusted).get(problem_of(cell), [])


def _stored_entries(review: Review, cell: Cell) -> Iterator[tuple[bytes, KnownCall]]:
    groups = _current(review, cell)
    records = read_records(review.folder)
    calls = stored_calls(review.folder, inventory.trial_ids(groups))
    sign = setup_of(cell).sign
    for group in groups:
        record = records.get(group.own_code()[0][2])
        for rows in filter(None, map(calls.get, inventory.trial_ids([group]))):
            for key, row in zip(keys_of(cell, [row["x"] for row in rows]), rows, strict=True):
                yield (
                    key,
                    KnownCall(
                        ranked_value(row, sign), row["failure"] or "", extras_of(row), record
                    ),
                )


def _journal_entries(cell: Cell, pieces: list[Piece]) -> Iterator[tuple[bytes, KnownCall]]:
    if calls := calls_in(pieces, cell.dimension):
        record = joined_records([Record.of(each["record"]) for each in pieces if "record" in each])
        fatal = fatal_calls(pieces)
        keys = keys_of(cell, setup_of(cell).space.rows_as_stored(calls.points)[0])
        for key, number, value in zip(keys, calls.numbers.tolist(), calls.values, strict=True):
            facts = calls.failures.get(number, ""), calls.extras.get(number, {})
            if number not in fatal:
                yield key, KnownCall(float(value), *facts, record)


def known_calls(review: Review, plan: Plan, unfinished: UnfinishedTrials) -> dict[bytes, KnownCall]:
    """Returns the cache for those of these trials that have one."""
    cached: Plan = {cell: seeds for cell, seeds in plan.items() if cell.needs.cache}
    entries: list[tuple[bytes, KnownCall]] = []
    if not review.replacing:  # --replace with --only is also for changes that cannot be seen
        for cell in {problem_of(cell): cell for cell in cached}.values():
            entries += _stored_entries(review, cell)
    for trial, pieces in unfinished.journals_of(cached):
        entries += _journal_entries(trial.cell, pieces)
    return {key: call for key, call in entries if not call.failure.startswith(TIMEOUT)}


class _Rehearsal(Link):
    """Lets an algorithm go through a journal, with no model behind it."""

    is_rehearsal = True
    agreeing: int | None = None  # calls, if it has asked for another point after them

    def diverged(self, trial: Trial, agreeing: int) -> None:
        self.agreeing = agreeing
        super().diverged(trial, agreeing)

    def ask(self, request: Request) -> None:
        pass

    def answer(self) -> Answer | Failure:
        return _PAST_THE_JOURNAL


def _rehearsed(
    runner: Runner, trial: Trial, rows: list[Row]
) -> tuple[Result | Failure, int | None]:
    """Returns how the trial ends on these calls, and after how many it has left them, if it has."""
    piece = piece_of_rows(rows, setup_of(trial.cell).sign, 0.0)
    piece.pop("states", None)
    # With evaluators, a trial reaches its model only through the link.
    needs = trial.cell.needs._replace(evaluators=2, cache=False, timeout=None)
    link = _Rehearsal({trial.id: [piece]})
    outcome = runner.attempt(Trial(replace(trial.cell, needs=needs), trial.seed), link)
    return outcome, link.agreeing


def replayed(runner: Runner, trial: Trial, rows: list[Row]) -> Result | None:
    """Runs the trial on its stored calls, with no model. None means that it asks for others."""
    outcome, _ = _rehearsed(runner, trial, rows)
    return None if isinstance(outcome, Failure) else outcome


def _agreeing_calls(runner: Runner, trial: Trial, rows: list[Row]) -> int:
    """Returns how many of the stored calls the trial makes again, in their order."""
    outcome, agreeing = _rehearsed(runner, trial, rows)
    if agreeing is not None:
        return sum(row["evaluations"] <= agreeing for row in rows)
    return 0 if isinstance(outcome, Failure) and outcome != _PAST_THE_JOURNAL else len(rows)


def _has_only_less_budget(group: Stored, cell: Cell) -> bool:
    old = json.loads(group.settings)
    new = json.loads(cell.settings_json)
    follows_budget = (
        ("budget", "polish", "method", "repair") if new.get("method") else ("budget", "polish")
    )
    return (
        old["budget"] < new["budget"]
        and not inventory.difference(group.params, cell.params_json)
        and all(old.get(key) == new.get(key) for key in old | new if key not in follows_budget)
    )


class _Continuation(NamedTuple):
    trial: Trial
    group: Stored
    piece: Piece
    is_whole: bool


class RaisedBudgets:
    """The stored trials of own models that differ from the job's only in having had less budget.

    No algorithm needs to say whether its course depends on its budget: it is tried on their calls.
    """

    def __init__(self, review: Review, in_process: bool) -> None:
        self._review = review
        self._in_process = in_process
        cells = {key: c for c in review.job.plan if c.function_code for key in (c.key[:3], c.key)}
        self.cells: list[tuple[Stored, Cell]] = [
            (group, cell)
            for group, _ in inventory.conflicts(review.job.plan, review.stored)
            if (cell := cells.get(group.key) or cells.get(group.key[:3]))
            and _has_only_less_budget(group, cell)
        ]
        self._calls: set[str] = set()  # the trials that have some
        self._continuations = list(self._rehearse()) if self.cells else []

    def _rehearse(self) -> Iterator[_Continuation]:
        review = self._review
        groups = [group for group, _ in self.cells]
        calls = stored_calls(review.folder, inventory.trial_ids(groups))
        records = read_records(review.folder)
        facts = read_trials(review.folder, ["trial_id", "seconds"])
        seconds = dict(zip(facts["trial_id"], facts["seconds"].fillna(0.0), strict=True))
        self._calls = set(calls)
        with closing(Runner(self._in_process, shows_output=False)) as runner:
            for group, cell in self.cells:
                record = records.get(group.own_code()[0][2])
                if not record or group.key != cell.key or group not in _current(review, cell):
                    continue
                for trial in (Trial(cell, seed) for seed in group.seeds):
                    rows = calls.get(trial.id, [])
                    count = _agreeing_calls(runner, trial, rows) if rows else 0
                    is_whole = count == len(rows)
                    if count and (is_whole or not rows[-1]["random_states"]):
                        spent = seconds[trial.id] * count / len(rows)
                        piece = piece_of_rows(rows[:count], setup_of(cell).sign, spent)
                        piece["record"] = record.as_dict
                        yield _Continuation(trial, group, piece, is_whole)

    def continued(self) -> list[Stored]:
        """Returns the groups that can go on from all their calls."""
        whole = {each.trial.id for each in self._usable() if each.is_whole}
        return [group for group, _ in self.cells if inventory.trial_ids([group]) <= whole]

    def _usable(self) -> list[_Continuation]:
        """Asking the model may have shown a change since the rehearsal."""
        contradiction = self._review.submitted.contradiction
        return [c for c in self._continuations if not contradiction(c.group.own_code()[0][1:])]

    def obstacle(self) -> str | None:
        """Says why some cannot go on, and what to do instead."""
        continued = self.continued()
        for group, cell in self.cells:
            if group in continued:
                continue
            if group not in _current(self._review, cell):
                cause = f"{cell.function} has changed since"
            elif not inventory.trial_ids([group]) <= self._calls:
                cause = "their calls were not kept"
            else:
                cause = f"the course of {cell.algorithm} depends on its budget"
                cause += ", and so does the start of the polish" if cell.settings.polish else ""
            return (
                f"the budget was {json.loads(group.settings)['budget']:,} and is now "
                f"{cell.settings.budget:,}, but the trials of {cell.algorithm} cannot go on "
                f"from where they ended: {cause}"
            )
        return None

    def refuse_obstacles(self) -> None:
        if obstacle := self.obstacle():
            folder = json.dumps(self._review.folder.as_posix(), ensure_ascii=False)
            raise DefarmError(
                f"{self._review.folder}: {obstacle}. To start from their best points, add "
                f"x0 = {folder} to the problem's block and choose another --out. Or use --replace, "
                "to move them aside and run anew"
            )

    def write_journals(self, unfinished: UnfinishedTrials) -> None:
        for each in self._usable():
            unfinished.add_piece(each.trial, each.piece)
