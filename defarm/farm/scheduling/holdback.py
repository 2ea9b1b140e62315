"""Noticing a function or algorithm that always fails, so as not to run it thousands of times."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from defarm.trial.cell import Cell, Plan, cause_of

FAILURES_IN_A_ROW = 20
_ENOUGH_PARTNERS = 5

Subject = tuple[str, str]  # ("function", its name) or ("algorithm", its label)


def _subjects(cell: Cell) -> Iterator[tuple[Subject, str]]:
    """Yields the cell's function and its algorithm, each with the other as its partner."""
    yield ("function", cell.function), cell.algorithm
    yield ("algorithm", cell.algorithm), cell.function


@dataclass
class _Record:
    partners: set[str] = field(default_factory=set)
    failed_with: set[str] = field(default_factory=set)
    causes: set[str] = field(default_factory=set)
    failures: int = 0


class Holdback:
    def __init__(self, plan: Plan) -> None:
        self.held: list[Subject] = []
        self._unproven: dict[Subject, _Record] = {}
        for cell in plan:
            for subject, partner in _subjects(cell):
                self._unproven.setdefault(subject, _Record()).partners.add(partner)

    def holds(self, cell: Cell) -> bool:
        return bool(self.held) and any(subject in self.held for subject, _ in _subjects(cell))

    def succeeded(self, cell: Cell) -> None:
        if self._unproven:
            for subject, _ in _subjects(cell):
                self._unproven.pop(subject, None)

    def failed(self, cell: Cell, error: str) -> Subject | None:
        """Notes a failure, and returns the subject that is held back from now on, if any.

        Own code is suspected first. A subject must have failed with several partners, or all it
        has: else a partner may be at fault.
        """
        if self.holds(cell):
            return None
        subjects = list(_subjects(cell))
        if cell.algorithm_code and not cell.function_code:
            subjects.reverse()
        for subject, partner in subjects:
            if record := self._unproven.get(subject):
                record.failures += 1
                record.failed_with.add(partner)
                record.causes.add(cause_of(error))
                widely = len(record.failed_with) >= min(len(record.partners), _ENOUGH_PARTNERS)
                if record.failures >= FAILURES_IN_A_ROW and len(record.causes) == 1 and widely:
                    self.held.append(subject)
                    return subject
        return None
