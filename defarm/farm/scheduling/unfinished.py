"""The driver's side of slow trials: it keeps their journals, and knows how far each has come."""

import threading
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from defarm.farm.progress import say
from defarm.store import unfinished
from defarm.store.unfinished import Entry, Journals
from defarm.trial.cell import KEY, Cell, Plan, Trial, describe_trial, problem_in, trial_id
from defarm.trial.journal import Piece, evaluations_in
from defarm.trial.link import News
from defarm.usercode.currency import Judge
from defarm.usercode.provenance.record import Record, joined_records
from defarm.words import counted

_MOST_NAMED = 5


def described(trial: Trial) -> str:
    return describe_trial(dict(zip(KEY, (*trial.cell.key, trial.seed), strict=True)))


def seconds_left(cell: Cell, evaluations: int, seconds: float) -> float:
    """At the pace so far, if it uses its whole budget."""
    whole = seconds * cell.settings.budget / max(evaluations, 1)
    return max(min(whole, cell.needs.time_limit or whole) - seconds, 0.0)


class Underway:
    """Use it in a `with`, which keeps the progress file current."""

    def __init__(self, folder: Path, plan: Plan) -> None:
        self._folder = folder.absolute()  # a model in this process may change the working folder
        self._cells = {cell.key: cell for cell in plan}
        self._journals = Journals(self._folder)
        self._entries = unfinished.read_progress(folder)
        for entry in self._entries.values():
            entry["is_running"] = False
        self._away: set[str] = set()  # they have come back, so late news does not revive them
        self._finished: set[str] = set()
        self._to_forget: list[str] = []
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._publisher: threading.Thread | None = None
        self._has_changed = bool(self._entries)

    def forget(self, trial_ids: Collection[str]) -> None:
        for name in (self._journals.ids | self._entries.keys()).intersection(trial_ids):
            self._journals.forget(name)
            with self._lock:
                self._entries.pop(name, None)
                self._has_changed = True

    @property
    def is_empty(self) -> bool:
        return not (self._journals.ids or self._entries)

    def _why_not(self, trial: Trial, pieces: list[Piece], judge: Callable[[Record], Judge]) -> str:
        records = [Record.of(piece["record"]) for piece in pieces if "record" in piece]
        if not (record := joined_records(records)):
            return "its journal is damaged"
        if any(piece["problem"] != problem_in(vars(trial.cell.settings)) for piece in pieces):
            return "its problem's settings have changed"
        standing = judge(record).standing(next(iter(trial.cell.own_code)), record.digest)
        return "; ".join(standing.changed[:3]) or (standing.doubt if standing.is_hidden else "")

    def review(self, left: Plan, judge: Callable[[Record], Judge]) -> None:
        """Says which of these trials continue. It forgets the journals of edited models."""
        messages, going_on = list[str](), 0
        for cell, seeds in left.items() if self._journals.ids else ():
            trials = (Trial(cell, seed) for seed in seeds if cell.function_code)
            for trial in (trial for trial in trials if trial.id in self._journals.ids):
                pieces = self._journals.read(trial.id)
                if reason := self._why_not(trial, pieces, judge):
                    self.forget([trial.id])
                    messages.insert(0, f"{described(trial)} starts afresh: {reason}.")
                else:
                    count, going_on = counted(evaluations_in(pieces), "evaluation"), going_on + 1
                    messages.append(f"{described(trial)} continues from {count}.")
        for message in messages[:_MOST_NAMED]:
            say(message)
        if len(messages) > _MOST_NAMED:
            say(f"In all, {going_on:,} of {len(messages):,} unfinished trials can continue.")

    def journals_for(self, group: list[Trial]) -> dict[str, list[Piece]]:
        """Call it as they set out."""
        if not (self._away or self._journals.ids):
            return {}
        names = {trial.id for trial in group}
        self._away -= names
        return {name: self._journals.read(name) for name in names & self._journals.ids}

    def hear(self, news: News) -> None:
        trial = Trial(self._cells[news.key], news.seed)
        if (name := trial_id(news.key, news.seed)) in self._finished:
            return
        if news.starts_afresh:
            self.forget([name])
            say(f"{described(trial)} starts afresh: it has asked for other points than before.")
        if news.piece:
            self._journals.append(
                name, news.piece | {"problem": problem_in(vars(trial.cell.settings))}
            )
        cell, earlier, progress = trial.cell, self._entries.get(name, {}), news.progress
        is_kept = name in self._journals.ids and not news.piece  # a replay may fail early
        if progress and not (is_kept and progress.evaluations < earlier.get("evaluations", 0)):
            entry = dict(zip(KEY, (*news.key, news.seed), strict=True)) | progress._asdict()
            entry |= {
                "budget": cell.settings.budget,
                "maximize": cell.settings.maximize,
                "problem": problem_in(vars(cell.settings)),
                "is_running": name not in self._away,
                "seconds_left": seconds_left(cell, progress.evaluations, progress.seconds),
                "record": (news.piece or {}).get("record", earlier.get("record")),
                "code": next(iter(cell.own_code)) if cell.function_code else None,
            }
            with self._lock:
                self._entries[name], self._has_changed = entry, True
            if not self._publisher:
                self._publisher = threading.Thread(target=self._keep_publishing, daemon=True)
                self._publisher.start()

    def came_back(self, trial: Trial, is_finished: bool) -> None:
        self._away.add(name := trial.id)
        if is_finished:
            self._finished.add(name)
            self._to_forget.append(name)
        with self._lock:
            if name in self._entries:
                self._entries[name]["is_running"], self._has_changed = False, True

    def committed(self) -> None:
        """A journal stays until its trial's result is safe."""
        if self._to_forget:
            self.forget(self._to_forget)
            self._to_forget.clear()

    def evaluations(self, trial: Trial) -> int:
        """When it was last heard of."""
        return int(self._entries.get(trial.id, {}).get("evaluations", 0))

    def running(self) -> list[tuple[Cell, Entry]]:
        entries = (entry for entry in self._entries.values() if entry["is_running"])
        return [(self._cells[tuple(entry[key] for key in KEY[:-1])], entry) for entry in entries]

    def _publish(self) -> None:
        with self._lock:
            entries: dict[str, Any] = {name: dict(entry) for name, entry in self._entries.items()}
            is_due, self._has_changed = self._has_changed, False
        if is_due or any(entry["is_running"] for entry in entries.values()):
            with suppress(OSError):  # the writer will say if the disk is full
                unfinished.write_progress(self._folder, entries)

    def _keep_publishing(self) -> None:
        """In a thread, since a trial in this process may be within one call for hours."""
        self._publish()
        while not self._closed.wait(unfinished.PUBLISH_SECONDS):
            self._publish()

    def __enter__(self) -> "Underway":
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        if self._publisher:
            self._publisher.join()
        for entry in self._entries.values():
            entry["is_running"], self._has_changed = False, True
        self._publish()
