"""`cache = true`: a point whose value is known, from any trial, is not given to the model again."""

import hashlib
import math
from typing import Any

import numpy as np

from defarm.core.types import Matrix, Vector
from defarm.trial.cell import Cell, problem_in
from defarm.trial.link import KnownCall, Link, States
from defarm.trial.setup import setup_of
from defarm.trial.sources import Source
from defarm.usercode.calling.constraints import NO_VALUE
from defarm.usercode.calling.details import Details, joined_details
from defarm.usercode.calling.listeners import CallListener, FailedCall
from defarm.usercode.provenance.record import Record, joined_records


def keys_of(cell: Cell, stored_points: Any) -> list[bytes]:
    """Returns the key of each point, which is given as results store it."""
    problem = f"{cell.function}\0{problem_in(vars(cell.settings))}".encode()
    rows = np.asarray(stored_points, "<f8")
    return [hashlib.blake2b(problem + row.tobytes(), digest_size=16).digest() for row in rows]


class _Batch:
    """Listens to the calls at the unknown points, and passes all rows on in their order."""

    def __init__(
        self,
        keys: list[bytes],
        known: dict[bytes, KnownCall],
        values: Vector,
        first: int,
        listener: CallListener,
    ) -> None:
        self._keys = keys
        self._known = known
        self._listener = listener
        self._values = values
        self._first = first
        self._next = 0
        rows = {key: row for row, key in reversed(list(enumerate(keys))) if key not in known}
        self.unknown = sorted(rows.values())
        self.found = np.full(len(self.unknown), math.inf)
        self.fresh: dict[bytes, KnownCall] = {}
        self._made: dict[int, tuple[float, bool]] = {}  # by row: its seconds, and if it timed out
        self.goes_on = True

    @property
    def due(self) -> float:
        return self._listener.due

    def done(
        self,
        start: int,
        end: int,
        failed: list[FailedCall],
        is_cut: bool = False,
        details: Details | None = None,
    ) -> bool:
        assert details
        failures = {each.row: each for each in failed}
        for k in range(start, end):
            row = self.unknown[k]
            failure = failures.get(k, FailedCall(k, ""))
            call = KnownCall(float(self.found[k]), failure.cause, details.extras.get(k - start, {}))
            self._known[self._keys[row]] = call
            self._made[row] = details.seconds[k - start], failure.is_timeout
            if not failure.is_timeout:
                self.fresh[self._keys[row]] = call
        return self.pass_on(is_cut)

    def pass_on(self, is_cut: bool = False) -> bool:
        start = self._next
        failed = []
        parts = list[Details | None]()
        while self._next < len(self._keys) and (call := self._known.get(self._keys[self._next])):
            seconds, is_timeout = self._made.get(self._next, (0.0, False))
            extras = call.extras if self._next in self._made else call.extras | {"cached": True}
            self._values[self._first + self._next] = call.value
            if call.failure:
                failed.append(FailedCall(self._first + self._next, call.failure, is_timeout))
            parts.append(Details([seconds], {0: extras} if extras else {}))
            self._next += 1
        if parts:
            ends = self._first + start, self._first + self._next
            self.goes_on &= self._listener.done(*ends, failed, is_cut, joined_details(parts))
        return self.goes_on


class CachedSource(Source):
    def __init__(self, source: Source, cell: Cell, link: Link) -> None:
        assert cell.function_code
        self._source = source
        self._cell = cell
        self._link = link
        self._setup = setup_of(cell)
        self._takes_batches = cell.function_code.is_batch or cell.needs.evaluators > 1
        self._unshared: dict[bytes, KnownCall] = {}
        self._borrowed: dict[str, Record] = {}  # what the model had read for the known calls
        self._is_polishing = False
        self.gradient = source.gradient  # type: ignore[method-assign]

    @property
    def has_returned_only_none(self) -> bool:  # type: ignore[override]
        return self._source.has_returned_only_none

    def _is_usable(self, call: KnownCall) -> bool:
        if call.failure:
            return self._cell.needs.on_error == "worst" or call.failure.startswith(NO_VALUE)
        return not (
            self._is_polishing and call.extras.get("violation") and "value" not in call.extras
        )

    def _recall(self, keys: list[bytes]) -> dict[bytes, KnownCall]:
        found = self._link.recall(keys) | {
            k: self._unshared[k] for k in keys if k in self._unshared
        }
        known = {key: call for key, call in found.items() if self._is_usable(call)}
        self._borrowed |= {c.record.digest: c.record for c in known.values() if c.record}
        return known

    def _call_the_model(self, points: Matrix, batch: _Batch) -> None:
        # An own algorithm may draw from the same global generators, between the calls.
        states_before = self._source.changed_states()
        self._source.fill(points, batch.found, batch)
        if self._source.changed_states() != states_before:
            raise RuntimeError(
                "the model draws random numbers, so a point has no one value; drop cache = true"
            )

    def _share(self) -> None:
        """Other trials get values only once it is sure that those are the model's own."""
        if record := self._source.record():
            self._link.remember({k: c._replace(record=record) for k, c in self._unshared.items()})
            self._unshared = {}

    def fill(self, points: Matrix, values: Vector, listener: CallListener) -> None:
        keys = keys_of(self._cell, self._setup.space.rows_as_stored(points)[0])
        step = len(points) if self._takes_batches else 1  # others may find the next one meanwhile
        for first in range(0, len(points), step):
            some = keys[first : first + step]
            batch = _Batch(some, self._recall(some), values, first, listener)
            if batch.pass_on() and batch.unknown:
                self._call_the_model(points[first:][batch.unknown], batch)
                self._unshared |= batch.fresh
                self._share()
            if not batch.goes_on:
                return

    def _with_borrowed(self, record: Record | None) -> Record | None:
        return joined_records([*self._borrowed.values(), *filter(None, [record])])

    def record(self) -> Record | None:
        record = self._source.record()
        return None if self._unshared and not record else self._with_borrowed(record)

    def final_record(self) -> Record | None:
        if (record := self._source.final_record()) and self._unshared:
            self._link.remember({k: c._replace(record=record) for k, c in self._unshared.items()})
        return self._with_borrowed(record)

    def changed_states(self) -> States:
        return self._source.changed_states()

    def restore_states(self, states: States) -> None:
        self._source.restore_states(states)

    def begin_polishing(self) -> None:
        self._is_polishing = True
        self._source.begin_polishing()
