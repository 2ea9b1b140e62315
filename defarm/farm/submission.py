"""Submitting a job to a results folder, and rerunning what failed there."""

import dataclasses
import json
import os
import sys
from collections.abc import Sequence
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
from defarm.job.spellings import as_stored
from defarm.own.callables import state_of
from defarm.own.currency import Submitted
from defarm.store import inventory
from defarm.store.currency import Currency
from defarm.store.inventory import Stored
from defarm.store.manifest import Manifest, read_manifest
from defarm.store.writer import Writer, check_destination, writing
from defarm.trial.cell import Plan, Trial, count_trials, trial_id


class Tally(NamedTuple):
    done: int = 0
    failed: int = 0
    interrupted: bool = False


def _manifest(job: Job, folder: Path, submitted: Submitted) -> Manifest:
    try:
        document = json.loads(json.dumps(plain(job.source.document), default=os.fspath))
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
        job.source.name,
        document,
        folders,
        job.seeds,
        cells,
        job.reproduces,
        versions(),
        own_code=dataclasses.asdict(submitted),
    )


def _ids(groups: list[Stored]) -> set[str]:
    return {trial_id(group.key, seed) for group in groups for seed in group.seeds}


def _refuse_mixing(submission: Submission, stored: list[Stored], replace: bool) -> list[Stored]:
    """Returns the trials with other settings, which `replace` moves aside."""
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
    return [group for group, _ in clashing]


def _to_replace(
    submission: Submission, stored: list[Stored], submitted: Submitted, replace: bool
) -> set[str]:
    """The trials to move aside. Raises if the job would mix its results with different ones."""
    leaving = _ids(_refuse_mixing(submission, stored, replace))
    if not replace:
        return leaving
    if not submission.narrowed:
        planned = {cell.key for cell in submission.job.plan}
        stale = _currency(submission, stored, submitted).to_replace()
        return leaving | _ids([group for group in stale if group.key in planned])
    done = inventory.seeds_by_cell(stored)
    for cell, seeds in submission.chosen.items():
        leaving.update(Trial(cell, seed).id for seed in done.get(cell.key, set()) & set(seeds))
    return leaving


def _currency(submission: Submission, stored: list[Stored], submitted: Submitted) -> Currency:
    return Currency(submission.folder, stored, submission.job.source.folder.resolve(), submitted)


def _warn(
    submission: Submission, stored: list[Stored], submitted: Submitted, told: Sequence[str] = ()
) -> list[str]:
    keys = {cell.key for cell in submission.chosen}
    found = _currency(submission, [g for g in stored if g.key in keys], submitted).warnings()
    for warning in found:
        if warning not in told:
            say(f"Warning: {warning}")
    return found


def _against(submission: Submission, stored: list[Stored]) -> tuple[Submission, Submitted]:
    """The submission under the folder's own names, and all that is known of its code."""
    job, folder = submission.job, submission.folder
    names = {(group.key[0], group.key[1], group.params) for group in stored}
    plan = as_stored(job.plan, sorted(names), job.source.folder)
    twins = dict(zip(job.plan, plan, strict=True))
    chosen = {twins[cell]: seeds for cell, seeds in submission.chosen.items()}
    codes = {name: code for cell in plan for name, code in cell.own_code.items()}
    hashes = {(name, digest) for group in stored for _, name, digest in group.own_code()}
    manifest = check_destination(folder)
    submitted = (manifest.submitted() if manifest else Submitted()).updated(codes, hashes)
    return submission._replace(job=dataclasses.replace(job, plan=plan), chosen=chosen), submitted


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


def _run_and_warn(
    submission: Submission,
    left: Plan,
    writer: Writer,
    manifest: Manifest,
    placement: Placement,
    told: Sequence[str] = (),
) -> Tally:
    """Data may change while the trials run."""
    tally = _run(left, writer, manifest, placement) if left else Tally()
    if tally.done and any(cell.own_code for cell in left):
        _warn(submission, inventory.stored_trials(writer.folder), manifest.submitted(), told)
    shared = (cell.own_code.values() for cell in left if not cell.needs.timeout)
    for code in {code for codes in shared for code in codes} if placement.in_process else ():
        if code.live and tally.done > 1 and state_of(code.live[0])[0].digest != code.state:
            say(
                f"Note: {code.name} has changed while it ran. In process all trials use the one "
                "object, so each has found it as the last one left it."
            )
    return tally


def preview(submission: Submission, placement: Placement, replace: bool) -> tuple[Plan, Plan]:
    """The trials that are chosen, and those that `submit` would run. Nothing is written."""
    placement.check(submission.chosen)
    stored = (
        inventory.stored_trials(submission.folder) if check_destination(submission.folder) else []
    )
    submission, submitted = _against(submission, stored)
    _warn(submission, stored, submitted)
    if leaving := _to_replace(submission, stored, submitted, replace):
        say(f"{len(leaving):,} stored trials would be moved aside.")
        stored = [
            group._replace(seeds=[s for s in group.seeds if trial_id(group.key, s) not in leaving])
            for group in stored
        ]
    return submission.chosen, inventory.missing(submission.chosen, stored)


def submit(submission: Submission, placement: Placement, replace: bool = False) -> Tally:
    folder = submission.folder
    check_destination(folder)
    placement.check(submission.chosen)
    with writing(folder, say) as writer:
        stored = inventory.stored_trials(folder)
        submission, submitted = _against(submission, stored)
        job, chosen = submission.job, submission.chosen
        if leaving := _to_replace(submission, stored, submitted, replace):
            say(f"Moved {len(leaving):,} trials to {writer.move_aside(sorted(leaving))}.")
            stored = inventory.stored_trials(folder)
        elif replace:
            say("Nothing to replace: no stored trial has other settings or code. See --only.")
        told = _warn(submission, stored, submitted)
        manifest = _manifest(job, folder, submitted)
        writer.begin(manifest, job.source.text)
        left = inventory.missing(chosen, stored)
        total, count = count_trials(chosen), count_trials(left)
        say(f"{total:,} trials: {total - count:,} done already, {count:,} to run, into {folder}")
        return _run_and_warn(submission, left, writer, manifest, placement, told)


def rerun(folder: Path, only: Only, placement: Placement) -> Tally:
    """Runs the trials that failed or were held back, with the user's code as it is now."""
    manifest = read_manifest(folder)
    job = plan_job(manifest.job_source(folder), manifest.seeds)
    submission = Submission(job, narrow(job.plan, only), folder, False)
    placement.check(submission.chosen)
    with writing(folder, say) as writer:
        stored = inventory.stored_trials(folder)
        submission, submitted = _against(submission, stored)
        _refuse_mixing(submission, stored, replace=False)
        failed = inventory.last_failures(folder)
        left: Plan = {}
        for cell, seeds in inventory.missing(submission.chosen, stored).items():
            subjects = (["function", cell.function], ["algorithm", cell.algorithm])
            held = any(subject in manifest.held_back for subject in subjects)
            if again := [seed for seed in seeds if held or (*cell.key, seed) in failed]:
                left[cell] = again
        told = _warn(submission, stored, submitted)
        say(f"{count_trials(left):,} trials to run again, into {folder}")
        if not left:
            return Tally()
        manifest.own_code = dataclasses.asdict(submitted)
        writer.begin(manifest)
        return _run_and_warn(submission, left, writer, manifest, placement, told)
