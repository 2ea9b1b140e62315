"""What a submission does with each trial: run it, keep its stored row, or move that row aside.

`decide` is a pure function. `review.py` gathers its facts from the folder and the models, and
`submission.py` carries the decision out, or only prints it for --dry-run.
"""

import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

from defarm.errors import DefarmError
from defarm.store import inventory
from defarm.store.inventory import Stored
from defarm.trial.cell import Plan, trial_id


class Replace(Enum):
    """Which stored trials the user has asked to run anew."""

    NOTHING = auto()
    OUTDATED = auto()  # --replace: those with other settings, code or data
    CHOSEN = auto()  # --replace with --only: all that it selects
    REST_OF_CHOSEN = auto()  # that command again, after an interruption


class Reason(Enum):
    """Why a stored trial makes way."""

    RAISED_BUDGET = auto()
    OTHER_SETTINGS = auto()
    STALE = auto()
    ASKED_FOR = auto()
    LOST_TRACES = auto()


@dataclass(frozen=True, kw_only=True)
class Facts:
    folder: Path  # for messages
    job: Plan
    chosen: Plan  # the part of the job that --only selects
    stored: Sequence[Stored]
    replace: Replace = Replace.NOTHING
    # These two are among the job's stored trials.
    stale: Sequence[Stored] = ()  # their code or data have changed, or their model's values
    uncheckable: Sequence[Stored] = ()  # their callable hides its state
    lost_traces: Collection[str] = ()  # ids of trials that would come out the same again
    with_less_budget: Sequence[Stored] = ()  # and otherwise with the job's settings
    obstacle: str | None = None  # why some of those cannot go on from their calls


@dataclass(frozen=True, kw_only=True)
class Decision:
    """A stored trial that it does not name stays as it is."""

    to_move: dict[str, Reason]  # by trial id
    to_run: Plan

    @property
    def replaced(self) -> list[str]:
        return sorted(name for name, why in self.to_move.items() if why is not Reason.LOST_TRACES)

    @property
    def restored(self) -> list[str]:
        return sorted(name for name, why in self.to_move.items() if why is Reason.LOST_TRACES)


def _with_other_settings(facts: Facts) -> dict[str, Reason]:
    """Raises unless all of them may make way, since one label must not stand for two settings."""
    labels = {cell.algorithm for cell in facts.chosen}
    is_replacing = facts.replace is not Replace.NOTHING
    moving: dict[str, Reason] = {}
    for group, difference in inventory.conflicts(facts.job, facts.stored):
        is_raised = group in facts.with_less_budget
        if not (is_replacing or is_raised):
            raise DefarmError(
                f"{facts.folder}: {difference}. Use another label or --out, or --replace to move "
                "those results aside and run anew"
            )
        if group.key[0] not in labels:
            raise DefarmError(f"{facts.folder}: {difference}. Let --only include it")
        reason = Reason.RAISED_BUDGET if is_raised else Reason.OTHER_SETTINGS
        moving |= dict.fromkeys(inventory.trial_ids([group]), reason)
    if facts.obstacle and not is_replacing:
        folder = json.dumps(facts.folder.as_posix(), ensure_ascii=False)
        raise DefarmError(
            f"{facts.folder}: {facts.obstacle}. To start from their best points, add "
            f"x0 = {folder} to the problem's block and choose another --out. Or use --replace, "
            "to move them aside and run anew"
        )
    return moving


def _chosen_and_stored(facts: Facts) -> set[str]:
    stored_seeds = inventory.seeds_by_cell(facts.stored)
    return {
        trial_id(cell.key, seed)
        for cell, seeds in facts.chosen.items()
        if cell.key in stored_seeds
        for seed in stored_seeds[cell.key].intersection(seeds)
    }


def _asked_to_replace(facts: Facts) -> dict[str, Reason]:
    match facts.replace:
        case Replace.NOTHING:
            return {}
        case Replace.OUTDATED:
            outdated = inventory.trial_ids([*facts.stale, *facts.uncheckable])
            return dict.fromkeys(outdated, Reason.STALE)
        case Replace.CHOSEN:
            return dict.fromkeys(_chosen_and_stored(facts), Reason.ASKED_FOR)
        case Replace.REST_OF_CHOSEN:
            # The first attempt has moved all the old rows, so those that are here are its own.
            edited_since = inventory.trial_ids(facts.stale) & _chosen_and_stored(facts)
            return dict.fromkeys(edited_since, Reason.STALE)


def _to_restore(facts: Facts) -> dict[str, Reason]:
    """A stale trial would come out differently, so it keeps its row until --replace."""
    if not facts.lost_traces:
        return {}
    lost = _chosen_and_stored(facts).intersection(facts.lost_traces)
    lost -= inventory.trial_ids([*facts.stale, *facts.uncheckable])
    return dict.fromkeys(lost, Reason.LOST_TRACES)


def _staying(stored: Sequence[Stored], leaving: Collection[str]) -> Sequence[Stored]:
    if not leaving:  # the usual case, which needs no trial's id
        return stored
    return [
        group._replace(seeds=[s for s in group.seeds if trial_id(group.key, s) not in leaving])
        for group in stored
    ]


def decide(facts: Facts) -> Decision:
    """Raises DefarmError if the submission would mix unlike results."""
    # Where a trial has several reasons to move, the later one here counts.
    to_move = _to_restore(facts) | _asked_to_replace(facts) | _with_other_settings(facts)
    to_run = inventory.missing(facts.chosen, _staying(facts.stored, to_move))
    return Decision(to_move=to_move, to_run=to_run)
