"""Telling a trial that takes its node down from those that go down with it.

After two losses with no progress between them, a trial waits until all others are finished or
getting on. If its node goes then too, it has no one else to blame.
"""

from collections import deque

from defarm.trial.cell import Trial

SUSPECT = 2.0
_GUILTY = 3.0


class Suspects:
    def __init__(self) -> None:
        self.waiting: deque[Trial] = deque()
        self._blame: dict[Trial, float] = {}
        self._reached: dict[Trial, int] = {}
        self._watched: set[Trial] = set()

    def has_progressed(self, trial: Trial, evaluations: int) -> bool:
        """Says whether the trial has made progress since it was last lost."""
        return evaluations > self._reached.get(trial, 0)

    def lost(self, trial: Trial, blame: float, evaluations: int) -> bool:
        """Notes the loss of a trial's node, and says whether that was its last chance."""
        if self.has_progressed(trial, evaluations):
            self._reached[trial] = evaluations
            self._blame[trial] = 0.0
            self._watched.discard(trial)
        self._blame[trial] = self._blame.get(trial, 0.0) + blame
        return trial in self._watched and self._blame[trial] >= _GUILTY

    def keeps(self, trial: Trial) -> bool:
        """Makes a lost trial wait if it is a suspect, and says whether it is."""
        is_suspect = self._blame[trial] >= SUSPECT
        if is_suspect:
            self.waiting.append(trial)
        return is_suspect

    def release(self) -> Trial:
        trial = self.waiting.popleft()
        self._watched.add(trial)
        return trial
