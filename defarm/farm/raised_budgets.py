"""Trials of own models that go on from their stored calls, once their budget is raised.

The calls become a journal again. Before that, each algorithm is rehearsed on them with no model.
"""

import json
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

from defarm.farm.decision import Facts
from defarm.farm.review import Review
from defarm.farm.scheduling.unfinished import UnfinishedTrials
from defarm.store import inventory
from defarm.store.batches import read_records
from defarm.store.calls import stored_calls
from defarm.store.inventory import Stored
from defarm.store.results import read_trials
from defarm.trial.calls import Row
from defarm.trial.cell import Cell, Failure, Result, Trial
from defarm.trial.journal import Piece, piece_of_rows
from defarm.trial.link import Answer, Link, Request
from defarm.trial.runner import Runner
from defarm.trial.setup import setup_of

_PAST_THE_JOURNAL = Failure("it needs a new call")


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
                record = records.get(group.own_function.digest)
                if (
                    not record
                    or group.key != cell.key
                    or group not in review.current_on_problem_of(cell)
                ):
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
        return [c for c in self._continuations if not self._review.is_contradicted(c.group)]

    def obstacle(self) -> str | None:
        """Says why some cannot go on, and what to do instead."""
        continued = self.continued()
        for group, cell in self.cells:
            if group in continued:
                continue
            if group not in self._review.current_on_problem_of(cell):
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

    def added_to(self, facts: Facts) -> Facts:
        groups = [group for group, _ in self.cells]
        return replace(facts, with_less_budget=groups, obstacle=self.obstacle())

    def write_journals(self, unfinished: UnfinishedTrials) -> None:
        for each in self._usable():
            unfinished.add_piece(each.trial, each.piece)
