"""Submitting a job to a results folder, and rerunning what failed there."""

import json
import os
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import NamedTuple

from defarm.errors import DefarmError
from defarm.farm.dispatch import Dispatcher
from defarm.farm.interrupts import Interrupts
from defarm.farm.placement import Placement
from defarm.farm.preparation import Submission
from defarm.farm.progress import say
from defarm.farm.versions import versions
from defarm.job.functions import plain
from defarm.job.planning import Job, plan_job
from defarm.job.selection import Only, narrow
from defarm.store import inventory
from defarm.store.inventory import Stored
from defarm.store.manifest import Manifest, read_manifest
from defarm.store.writer import Writer, check_destination, writing
from defarm.trial.cell import Plan, Trial, count_trials, trial_id


class Tally(NamedTuple):
    done: int = 0
    failed: int = 0
    interrupted: bool = False


def _manifest(job: Job, folder: Path) -> Manifest:
    try:
        document = json.loads(json.dumps(plain(job.source.document)))
    except TypeError:
        document = None
    home = job.source.folder.resolve()
    same_drive = home.drive == folder.resolve().drive
    cells = [
        [*cell.key, len(seeds) if isinstance(seeds, range) else list(seeds)]
        for cell, seeds in job.plan.items()
    ]
    folders = [os.path.relpath(home, folder.resolve()) if same_drive else str(home), str(home)]
    return Manifest(
        job.source.name, document, folders, job.seeds, cells, job.reproduces, versions()
    )


def _ids(groups: list[Stored]) -> set[str]:
    return {trial_id(group.key, seed) for group in groups for seed in group.seeds}


def to_replace(submission: Submission, stored: list[Stored], replace: bool) -> set[str]:
    """The trials to move aside. Raises if the job would mix its results with different ones."""
    labels = {cell.algorithm for cell in submission.chosen}
    clashing = list(inventory.conflicts(submission.job.plan, stored))
    for group, reason in clashing:
        if not replace or group.key[0] not in labels:
            fix = (
                "Use another label or --out, or --replace to move those results aside and run anew"
            )
            raise DefarmError(
                f"{submission.folder}: {reason}. {'Let --only include it' if replace else fix}"
            )
    if not replace:
        return set()
    leaving = _ids([group for group, _ in clashing])
    if not submission.narrowed:
        return leaving | _ids(inventory.outdated(submission.job.plan, stored))
    done = inventory.seeds_by_cell(stored)
    for cell, seeds in submission.chosen.items():
        leaving.update(Trial(cell, seed).id for seed in done.get(cell.key, set()) & set(seeds))
    return leaving


def _run(plan: Plan, writer: Writer, manifest: Manifest, placement: Placement) -> Tally:
    # What Ray, or a user's code, prints is no data.
    with (
        redirect_stdout(sys.stderr),
        Interrupts() as interrupts,
        placement.pool(plan, interrupts) as pool,
    ):
        dispatcher = Dispatcher(plan, pool, writer, interrupts)
        dispatcher.run()
        if held := [list(s) for s in dispatcher.holdback.held if list(s) not in manifest.held_back]:
            manifest.held_back += held
            writer.begin(manifest)
    return Tally(dispatcher.done, dispatcher.failed, interrupts.received)


def preview(submission: Submission, placement: Placement, replace: bool) -> Plan:
    """What `submit` would run. Nothing is written."""
    placement.check(submission.chosen)
    stored = (
        inventory.stored_trials(submission.folder) if check_destination(submission.folder) else []
    )
    leaving = to_replace(submission, stored, replace)
    if leaving:
        say(f"{len(leaving):,} stored trials would be moved aside.")
    staying = [
        group._replace(seeds=[s for s in group.seeds if trial_id(group.key, s) not in leaving])
        for group in stored
    ]
    return inventory.missing(submission.chosen, staying)


def submit(submission: Submission, placement: Placement, replace: bool = False) -> Tally:
    job, chosen, folder, _ = submission
    check_destination(folder)
    placement.check(chosen)
    with writing(folder, say) as writer:
        stored = inventory.stored_trials(folder)
        if leaving := to_replace(submission, stored, replace):
            say(f"Moved {len(leaving):,} trials to {writer.move_aside(sorted(leaving))}.")
            stored = inventory.stored_trials(folder)
        elif replace:
            say("Nothing to replace: no stored trial has other settings or code. See --only.")
        if old := len(_ids(inventory.outdated(chosen, stored))):
            say(f"Warning: {old:,} trials ran an earlier version of the code. See --replace.")
        manifest = _manifest(job, folder)
        writer.begin(manifest, job.source.text)
        left = inventory.missing(chosen, stored)
        total, count = count_trials(chosen), count_trials(left)
        say(f"{total:,} trials: {total - count:,} done already, {count:,} to run, into {folder}")
        return _run(left, writer, manifest, placement) if left else Tally()


def rerun(folder: Path, only: Only, placement: Placement) -> Tally:
    """Runs the trials that failed or were held back, with the user's code as it is now."""
    manifest = read_manifest(folder)
    job = plan_job(manifest.job_source(folder), manifest.seeds)
    chosen = narrow(job.plan, only)
    placement.check(chosen)
    with writing(folder, say) as writer:
        stored = inventory.stored_trials(folder)
        to_replace(Submission(job, chosen, folder, False), stored, replace=False)
        failed = inventory.last_failures(folder)
        left: Plan = {}
        for cell, seeds in inventory.missing(chosen, stored).items():
            subjects = (["function", cell.function], ["algorithm", cell.algorithm])
            held = any(subject in manifest.held_back for subject in subjects)
            if again := [seed for seed in seeds if held or (*cell.key, seed) in failed]:
                left[cell] = again
        say(f"{count_trials(left):,} trials to run again, into {folder}")
        if not left:
            return Tally()
        writer.begin(manifest)
        return _run(left, writer, manifest, placement)
