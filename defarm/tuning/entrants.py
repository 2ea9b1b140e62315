"""An algorithm that is to be tuned: its ranges, checked, and the cells of its candidates.

A candidate's values are read as a job's algorithm table would be, so the tuner needs no rules of
its own for what an algorithm accepts.
"""

import random
from collections.abc import Iterator, Mapping
from dataclasses import replace

from defarm.errors import DefarmError, InvalidValue
from defarm.job.cells import cells_at
from defarm.job.labels import Label, labels_of
from defarm.job.planning import SizedProblem
from defarm.job.validation import Fault, Written, fault_of, spelling, within
from defarm.store.races import DEFAULT, candidate_label
from defarm.trial.cell import Cell
from defarm.tuning.ranges import Range, Values, read_ranges
from defarm.tuning.sampling import draw
from defarm.usercode.finding import CodeFinder

_TRIES = 30  # to find a combination in which a value is accepted


class Entrant:
    """One algorithm of a job for tuning. Its keys are either `ranges` or `fixed`."""

    def __init__(self, name: str, table: Written, finder: CodeFinder) -> None:
        self.name = name
        self._finder = finder
        self.ranges, self.fixed = read_ranges(table if isinstance(table, Mapping) else {})
        if not spelling("use", self.fixed):
            self.fixed = {"use": name} | self.fixed
        self.problems: list[SizedProblem] = []  # set once the job is planned, which needs `table`
        self._labels: dict[str, Label] = {}  # by the values that they were read from

    def _label(self, values: Values) -> Label:
        text = repr(values)
        if text not in self._labels:
            (self._labels[text],) = labels_of(self.name, self.fixed | values, self._finder)
        return self._labels[text]

    def table(self, values: Values) -> Values:
        """Returns what a job says for an algorithm with these values, without idle keys."""
        idle = {key.lower() for key in self._label(values).idle}
        return {k: v for k, v in (self.fixed | values).items() if k.lower() not in idle}

    def _cell(self, label: Label, problem: SizedProblem) -> Cell:
        block = problem.block
        if block.keep_calls is None and not block.cache:  # they would be thousands of trials'
            block = block.model_copy(update={"keep_calls": False})
        cell, *others = cells_at(problem.function, problem.dimension, [label], block)
        if others:
            raise InvalidValue("a job for tuning has no sweeps, so population cannot be a list")
        return cell

    def cell(self, values: Values, number: int, problem: int) -> Cell:
        cell = self._cell(self._label(values), self.problems[problem])
        return replace(cell, algorithm=candidate_label(self.name, number))

    def accept(self, values: Values) -> Values:
        """Returns the values that have an effect. Raises DefarmError if they cannot be run."""
        label = self._label(values)
        for problem in self.problems:
            self._cell(label, problem)
        table = self.table(values)
        return {key: value for key, value in values.items() if key in table}

    def given_defaults(self) -> Values:
        """Returns the defaults that the ranges state, in place of the algorithm's."""
        return {each.name: each.default for each in self.ranges if each.default is not None}

    def defaults(self) -> Values:
        """Returns the default candidate's values. Its population is that on the first problem."""
        cell = self.cell(self.given_defaults(), number=DEFAULT, problem=0)
        known = cell.parameters | {"population": cell.population, "repair": cell.settings.repair}
        values = {}
        for each in self.ranges:
            key = each.name if each.name in known else spelling(each.name, known)
            if key:
                values[each.name] = known[key]
        return values

    def _conditions_for(self, each: Range, generator: random.Random) -> Values:
        """Returns choices under which this range is in force."""
        chosen: Values = {}
        for other in self.ranges:
            if wanted := each.when.get(other.name):
                chosen |= self._conditions_for(other, generator)
                index = other.position_of(generator.choice(wanted))
                chosen[other.name] = other.value_at(index or 0)
        return chosen

    def _refusal(self, each: Range, value: Written) -> str | None:
        """Returns why no combination with this value seems to run, or None if one does."""
        generator = random.Random(0)
        reason = "it has no effect with the other settings"
        for _ in range(_TRIES):
            given = self._conditions_for(each, generator) | {each.name: value}
            try:
                values = draw(self.ranges, parent=None, generator=generator, given=given)
                if each.name in self.accept(values):
                    return None
            except InvalidValue as error:  # no other combination would help
                if fault_of(error) is Fault.NOT_WHOLE:
                    raise InvalidValue(f"{error}; add integer = true to its range") from None
                raise
            except DefarmError as error:
                reason = str(error)
        return reason

    def check_ranges(self) -> Iterator[str]:
        """Raises for a range that cannot be run. Yields notes on those that can only in part."""
        for each in self.ranges:
            reasons = [(value, self._refusal(each, value)) for value in each.samples()]
            refused = [(value, reason) for value, reason in reasons if reason]
            if len(refused) == len(reasons):
                with within(each.name):
                    _, last_reason = refused[-1]
                    raise DefarmError(f"no value that was tried can be run: {last_reason}")
            for value, reason in refused:
                yield f"Note: {self.name} will draw again for {each.name} = {value!r}: {reason}."
