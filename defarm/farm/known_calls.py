"""The cache that a folder offers to trials with `cache = true`: its stored and journalled calls."""

from collections.abc import Iterator

from defarm.farm.review import Review
from defarm.farm.scheduling.unfinished import UnfinishedTrials
from defarm.farm.stored_points import problem_of
from defarm.store import inventory
from defarm.store.batches import read_records
from defarm.store.calls import stored_calls
from defarm.trial.cache import keys_of
from defarm.trial.calls import extras_of, ranked_value
from defarm.trial.cell import Cell, Plan
from defarm.trial.failures import TIMEOUT
from defarm.trial.journal import Piece, calls_in, fatal_calls
from defarm.trial.link import KnownCall
from defarm.trial.setup import setup_of
from defarm.usercode.provenance.record import Record, joined_records


def _stored_entries(review: Review, cell: Cell) -> Iterator[tuple[bytes, KnownCall]]:
    groups = review.current_on_problem_of(cell)
    records = read_records(review.folder)
    calls = stored_calls(review.folder, inventory.trial_ids(groups))
    sign = setup_of(cell).sign
    for group in groups:
        record = records.get(group.own_function.digest)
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
    # --replace with --only is also for changes that cannot be seen.
    if not review.replacement.unfinished:
        for cell in {problem_of(cell): cell for cell in cached}.values():
            entries += _stored_entries(review, cell)
    for trial, pieces in unfinished.journals_of(cached):
        entries += _journal_entries(trial.cell, pieces)
    return {key: call for key, call in entries if not call.failure.startswith(TIMEOUT)}
