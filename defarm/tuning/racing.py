"""Iterated racing, after irace (López-Ibáñez, Dubois-Lacoste, Pérez Cáceres and others, 2016).

The tuner runs nothing. It yields the runs that it needs, and goes on once their costs are in its
table. So its course follows from its seed and those costs alone, and to resume is to start again.
"""

import math
import random
from collections.abc import Callable, Generator, Iterable
from dataclasses import replace

from defarm.errors import DefarmError
from defarm.store.races import DEFAULT, Duel, Iteration, Race
from defarm.tuning import sampling
from defarm.tuning.elimination import Cost, beaten, ranks_of
from defarm.tuning.ranges import Range, Values
from defarm.tuning.sampling import Candidate
from defarm.words import counted

Run = tuple[int, int]  # the numbers of a candidate and of an instance
Steps = Generator[list[Run], None, None]

FEWEST_RUNS = 30
_FIRST_TEST = 5  # instances
_IDLE_TESTS = 2  # in a row, which end a race
_DUEL_SHARE, _SHORTEST_DUEL, _LONGEST_DUEL = 0.05, 6, 30  # of the runs; in instances
_MOST_DRAWS = 200  # for one candidate
_MOST_CANDIDATES = 1000  # in one race


class Tuner:
    """Tunes one algorithm, and notes its course in `log`.

    `accept` returns a draw without its idle values, or raises DefarmError to refuse it.
    """

    def __init__(
        self,
        ranges: list[Range],
        default: Values,
        accept: Callable[[Values], Values],
        runs: int,
        seed: int,
        log: Race,
    ) -> None:
        self._ranges = ranges
        self._accept = accept
        self.log = log
        self._generator = random.Random(seed)
        self._duel = min(max(int(_DUEL_SHARE * runs), _SHORTEST_DUEL), _LONGEST_DUEL)
        self._budget = runs - 2 * self._duel
        self._most_elites = self._iterations = math.floor(2 + math.log2(len(ranges)))
        self._instances = 0  # how many have been used
        self._numbered(Candidate(DEFAULT, default))
        self.costs: dict[Run, Cost] = {}
        self.stage = ""

    def _numbered(self, candidate: Candidate) -> Candidate:
        """Values that were drawn before keep their number, and so their results."""
        if candidate.values in self.log.values:
            return replace(candidate, number=self.log.values.index(candidate.values))
        self.log.values.append(candidate.values)
        return replace(candidate, number=len(self.log.values) - 1)

    def _child(
        self, elites: list[Candidate], others: list[Candidate], count: int
    ) -> Candidate | None:
        weights = range(len(elites), 0, -1)
        for _ in range(_MOST_DRAWS):
            parent = elites[sampling.weighted_index(weights, self._generator)] if elites else None
            try:
                values = self._accept(sampling.draw(self._ranges, parent, self._generator, {}))
            except DefarmError:
                continue
            if not any(sampling.coincide(values, each.values, self._ranges) for each in others):
                models = (dict(parent.deviations), dict(parent.chances)) if parent else ({}, {})
                return self._numbered(Candidate(-1, values, *models))
            if parent:
                sampling.widen(parent, self._ranges, count)
        return None

    def _entrants(self, elites: list[Candidate], count: int, iteration: int) -> list[Candidate]:
        entrants = list(elites) or [Candidate(DEFAULT, self.log.values[DEFAULT])]
        children = count - len(entrants)
        for elite in elites:
            sampling.narrow(elite, self._ranges, children, (iteration - 1) / self._iterations)
        while len(entrants) < count and (child := self._child(elites, entrants, children)):
            entrants.append(child)
        return entrants

    def _missing(self, candidates: list[Candidate], instances: Iterable[int]) -> list[Run]:
        runs = ((each.number, instance) for instance in instances for each in candidates)
        return [run for run in runs if run not in self.costs]

    def _obtain(self, runs: list[Run]) -> Steps:
        self.log.runs += len(runs)
        self._instances = max([self._instances, *(instance + 1 for _, instance in runs)])
        if runs:
            yield runs

    def _table(self, candidates: list[Candidate], instances: list[int]) -> list[list[Cost]]:
        return [[self.costs[each.number, k] for each in candidates] for k in instances]

    def _best_first(self, alive: list[Candidate], seen: list[int]) -> list[Candidate]:
        sums = ranks_of(self._table(alive, seen)).sum(axis=0)
        order = sorted(range(len(alive)), key=lambda k: (sums[k], alive[k].number))
        return [alive[k] for k in order]

    def _race(
        self, alive: list[Candidate], protected: list[Candidate], runs: int, title: str
    ) -> Generator[list[Run], None, list[Candidate]]:
        """Returns the elites. The `protected` stay until the others have run their instances.

        The final has no protected ones, and goes on until one is left or the runs are spent.
        """
        is_final = self._instances > 0 and not protected
        old = sorted(range(self._instances), key=lambda _: self._generator.random())
        waiting = old if is_final else [len(old), *old]
        enough = 1 if is_final else self._most_elites
        limit = self.log.runs + runs
        idle_tests = 0
        seen: list[int] = []
        dropped: list[tuple[Candidate, int]] = []
        while True:
            count = len(waiting) if is_final and waiting else max(_FIRST_TEST - len(seen), 1)
            step = waiting[:count]
            waiting = waiting[count:]
            step += range(len(seen) + len(step), len(seen) + count)
            if len(missing := self._missing(alive, step)) > limit - self.log.runs:
                break
            self.stage = f"{title}, {counted(len(alive), 'survivor')}"
            yield from self._obtain(missing)
            seen += step
            alive = self._best_first(alive, seen)
            are_beaten = beaten(self._table(alive, seen))
            leaving = [
                each
                for each, is_beaten in zip(alive, are_beaten, strict=True)
                if is_beaten and not (waiting and each in protected)
            ]
            alive = [each for each in alive if each not in leaving]
            dropped = [(each, len(seen)) for each in leaving] + dropped
            if not waiting:
                idle_tests = 0 if leaving or is_final else idle_tests + 1
                if len(alive) <= enough or idle_tests == _IDLE_TESTS:
                    break
        alive = self._best_first(alive, seen)
        elites = alive[: self._most_elites]
        standings = [(each, len(seen)) for each in alive] + dropped
        self.log.iterations.append(
            Iteration(
                [each.number for each, _ in standings],
                [lasted for _, lasted in standings],
                len(elites),
                ranks_of(self._table(elites, seen)).mean(axis=0).tolist(),
            )
        )
        return elites

    def _share(self, iteration: int, elites: int) -> tuple[int, int]:
        """Returns an iteration's runs and its number of candidates, with the elites."""
        runs = (self._budget - self.log.runs) // (self._iterations - iteration + 1)
        each = max(_FIRST_TEST + min(5, iteration), self._instances + 1)
        return runs, min((runs + elites * self._instances) // each, _MOST_CANDIDATES)

    def _iterate(self) -> Generator[list[Run], None, list[Candidate]]:
        elites: list[Candidate] = []
        while True:
            iteration = len(self.log.iterations) + 1
            self._iterations = max(self._iterations, iteration)  # runs may be left over
            runs, count = self._share(iteration, len(elites))
            while count <= self._most_elites and self._iterations > iteration:
                self._iterations -= 1  # the runs are too few for so many
                runs, count = self._share(iteration, len(elites))
            entrants = self._entrants(elites, count, iteration) if count > len(elites) else elites
            if len(entrants) == len(elites):
                return elites
            title = f"iteration {iteration} of {self._iterations}"
            elites = yield from self._race(entrants, elites, runs, title)

    def _against_the_default(self, winner: Candidate) -> Steps:
        """The winner was picked for its results, so only new instances can judge it fairly."""
        pair = [winner, Candidate(DEFAULT, {})]
        fresh = list(range(self._instances, self._instances + self._duel))
        self.stage = "the winner against the default"
        yield from self._obtain(self._missing(pair, fresh))
        places = ranks_of(self._table(pair, fresh))[:, 0].tolist()
        self.log.duel = Duel(*map(places.count, (1.0, 1.5, 2.0)))

    def steps(self) -> Steps:
        elites = yield from self._iterate()
        if 1 < len(elites) <= (runs := self._budget - self.log.runs):
            elites = yield from self._race(elites, [], runs, "the final")
        if elites[0].number != DEFAULT:
            yield from self._against_the_default(elites[0])
        self.log.is_finished = True
