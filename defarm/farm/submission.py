"""Submitting a job to a results folder, and rerunning what failed there."""

import dataclasses
import json
import os
import sys
from collections.abc import Collection
from contextlib import redirect_stdout
from pathlib import Path
from typing import NamedTuple

from defarm.errors import DefarmError
from defarm.farm.asking import ask_models
from defarm.farm.interrupts import Interrupts
from defarm.farm.placement import Placement
from defarm.farm.preparation import Submission, starts_for
from defarm.farm.progress import ProgressDisplay, say
from defarm.farm.review import Review
from defarm.farm.scheduling.dispatch import Dispatcher
from defarm.farm.scheduling.unfinished import UnfinishedTrials
from defarm.farm.stored_calls import RaisedBudgets, known_calls
from defarm.farm.versions import versions
from defarm.job.functions import as_builtins
from defarm.job.planning import plan_job
from defarm.job.selection import Only, narrow
from defarm.store import inventory
from defarm.store.manifest import Manifest, read_manifest
from defarm.store.writer import Writer, check_destination, writing
from defarm.trial.cell import Plan, count_trials, describe_parameters
from defarm.trial.link import KnownCall
from defarm.usercode.callables import state_of
from defarm.usercode.provenance.packages import modules_used_by, requirements_for
from defarm.words import counted

_MOST_LABELS_SHOWN = 30


class Tally(NamedTuple):
    done: int = 0
    failed: int = 0
    interrupted: bool = False
    warnings: Collection[str] = ()  # those that have been said


def new_manifest(review: Review) -> Manifest:
    job = review.job
    try:
        document = json.loads(json.dumps(as_builtins(job.source.document), default=os.fspath))
    except TypeError:
        document = None
    cells = Manifest.cells_of({cell.key: seeds for cell, seeds in job.plan.items()})
    manifest = Manifest(
        Path(job.source.name).name, document, [], job.seeds, cells, job.reproduces, versions()
    )
    manifest.own_code = dataclasses.asdict(review.submitted)
    manifest.replacing = review.replacing
    manifest.protocol = review.protocol
    manifest.replaced_by = review.replaced_by
    manifest.cpus = {cell.function: cell.needs.cpus for cell in job.plan if cell.needs.cpus > 1}
    manifest.packages = dict(review.packages)
    manifest.set_job_folder(job.source.folder, review.folder)
    return manifest


def _packages_of(plan: Plan) -> dict[str, list[str]]:
    codes = {code for cell in plan for code in cell.own_code.values()}
    modules = {module for code in codes for module in modules_used_by(code)}
    return {module: requirements_for(module) for module in sorted(modules)}


def _run(
    plan: Plan,
    writer: Writer,
    unfinished: UnfinishedTrials,
    manifest: Manifest,
    placement: Placement,
    known: dict[bytes, KnownCall],
    done_before: int,
) -> Tally:
    # What Ray, or a user's code, prints is no data.
    with (
        redirect_stdout(sys.stderr),
        Interrupts() as interrupts,
        placement.pool(plan, interrupts) as pool,
        ProgressDisplay(count_trials(plan), done_before) as progress,
        Dispatcher(pool, writer, unfinished, interrupts, progress) as dispatcher,
    ):
        dispatcher.known_calls = known
        dispatcher.run(plan)
        if held := [each for each in dispatcher.holdback.held if each not in manifest.held_back]:
            manifest.held_back += held
            writer.record(manifest)
    return Tally(dispatcher.done, dispatcher.failed, interrupts.received)


def _note_shared_state(left: Plan) -> None:
    codes = {
        code
        for cell in left
        if not (cell.needs.timeout or cell.needs.evaluation_timeout)
        for code in cell.own_code.values()
    }
    for code in codes:
        if code.live is not None and state_of(code.live)[0].digest != code.state:
            say(
                f"Note: {code.name} has changed while it ran. In process all trials use the one "
                "object, so each has found it as the last one left it."
            )


def check_old_work(review: Review, plan: Plan, placement: Placement) -> UnfinishedTrials:
    """Finds out which rows and journals these trials can build on."""
    unfinished = UnfinishedTrials(review.folder)
    if not unfinished.is_empty:
        unfinished.forget(review.to_start_afresh())
        unfinished.forget_finished(inventory.trial_ids(review.stored))
        unfinished.forget_outdated(plan, review.freshness_of)
    with redirect_stdout(sys.stderr), placement.model_checker(plan) as check:
        ask_models(review, plan, unfinished, check)
    return unfinished


def _complete(
    review: Review,
    left: Plan,
    writer: Writer,
    unfinished: UnfinishedTrials,
    manifest: Manifest,
    placement: Placement,
    known: dict[bytes, KnownCall],
    done_before: int = 0,
) -> Tally:
    tally = Tally()
    with unfinished:
        unfinished.announce(left)
        if left:
            plan = review.with_revisions(left)
            tally = _run(plan, writer, unfinished, manifest, placement, known, done_before)
    if not tally.interrupted:
        if manifest.replacing:
            writer.record(dataclasses.replace(manifest, replacing=[]))
        if writer.has_many_files:
            say("Joining the folder's small files.")
        writer.compact()
    if tally.done and any(cell.own_code for cell in left):  # data may have changed meanwhile
        review.look_again()
        review.warn()
    if tally.done > 1 and placement.in_process:
        _note_shared_state(left)
    return tally._replace(warnings=review.told)


def _say_algorithms(plan: Plan) -> None:
    """Defaults differ between algorithms, and a comparison depends on them."""
    labels: dict[str, tuple[set[int], set[str]]] = {}
    parameters = {cell.algorithm: cell.parameters for cell in plan if cell.algorithm_code}
    methods: dict[str, dict[str, None]] = {}
    for cell in plan:
        if cell.settings.method:
            methods.setdefault(cell.algorithm, {})[cell.settings.method] = None
        sizes, rules = labels.setdefault(cell.algorithm, (set(), set()))
        sizes.add(cell.population)
        rules.add(cell.settings.repair)
    for label, (sizes, rules) in list(labels.items())[:_MOST_LABELS_SHOWN]:
        listed = f"{min(sizes)} to {max(sizes)}"
        if len(sizes) < 7:
            listed = ", ".join(map(str, sorted(sizes)))
        own = f"; {describe_parameters(parameters[label])}" if parameters.get(label) else ""
        chosen = f"chose {' or '.join(methods[label])}; " if label in methods else ""
        say(f"  {label}: {chosen}population {listed}; bound rule {', '.join(sorted(rules))}{own}")
    if len(labels) > _MOST_LABELS_SHOWN:
        say(f"  and {len(labels) - _MOST_LABELS_SHOWN:,} more, which --dry-run shows")


def _leaving(review: Review, raised: RaisedBudgets, replace: bool) -> set[str]:
    """Returns the stored trials that must make way. Without `replace`, they are to go on."""
    if replace:
        return review.to_replace()
    leaving = review.refuse_mixing(but=[group for group, _ in raised.cells])
    raised.refuse_obstacles()
    return inventory.trial_ids(leaving)


def preview(submission: Submission, placement: Placement, replace: bool) -> tuple[Plan, Plan]:
    """Returns the chosen trials, and those that `submit` would run. Nothing is written."""
    placement.check(submission.chosen)
    review = Review(submission)
    review.warn()
    raised = RaisedBudgets(review, placement.in_process)
    if leaving := _leaving(review, raised, replace) | review.to_restore():
        say(f"{counted(len(leaving), 'stored trial')} would be moved aside.")
    if going_on := inventory.trial_ids(raised.continued()):
        say(f"{counted(len(going_on), 'trial')} would go on from the stored calls.")
    return review.chosen, review.missing(leaving)


def submit(submission: Submission, placement: Placement, replace: bool = False) -> Tally:
    folder = submission.folder
    if (earlier := check_destination(folder)) and earlier.races:
        raise DefarmError(f"{folder} holds the races of `defarm tune`; choose another --out")
    placement.check(submission.chosen)
    with writing(folder, say) as writer:
        review = Review(submission)
        replace = replace and not review.repeats_a_replace()
        raised = RaisedBudgets(review, placement.in_process)
        leaving = _leaving(review, raised, replace)
        to_run = review.chosen if replace else review.missing(leaving)
        unfinished = check_old_work(review, to_run, placement)
        known = known_calls(review, to_run, unfinished)
        if not (replace and review.replacing):  # asking the models may have shown a change
            leaving = _leaving(review, raised, replace)
            raised.write_journals(unfinished)
            if obstacle := raised.obstacle():
                say(f"Note: {obstacle}.")
        if leaving:
            aside = writer.move_aside(sorted(leaving))
            say(f"Moved {counted(len(leaving), 'trial')} to {aside}.")
            review.look_again()
        elif replace and not review.replacing:
            say("Nothing to replace: no stored trial has other settings or code. See --only.")
        if lost := review.to_restore():
            aside = writer.move_aside(sorted(lost), "damaged")
            say(
                f"{counted(len(lost), 'trial runs', 'trials run')} again for lost traces. "
                f"The old rows are in {aside}."
            )
            review.look_again()
        review.warn()
        manifest = new_manifest(review)
        left = review.missing()
        manifest.note_packages(_packages_of(left))
        writer.begin(manifest, review.job.source.text)
        total = count_trials(review.chosen)
        count = count_trials(left)
        done = f"{total - count:,} done already"
        say(f"{counted(total, 'trial')}: {done}, {count:,} to run, into {folder}")
        _say_algorithms(review.chosen)
        return _complete(
            review, left, writer, unfinished, manifest, placement, known, total - count
        )


def rerun(folder: Path, only: Only, placement: Placement) -> Tally:
    """Runs the trials that failed or were held back, with the user's code as it is now."""
    manifest = read_manifest(folder)
    source = manifest.job_source(folder)
    job = plan_job(source, manifest.seeds, starts_for(source, folder))
    submission = Submission(job, narrow(job.plan, only), folder, False)
    placement.check(submission.chosen)
    with writing(folder, say) as writer:
        review = Review(submission)
        review.refuse_mixing()
        failed = inventory.last_failures(folder)
        left: Plan = {}
        for cell, seeds in review.missing().items():
            subjects = (("function", cell.function), ("algorithm", cell.algorithm))
            held = any(subject in manifest.held_back for subject in subjects)
            if again := [seed for seed in seeds if held or (*cell.key, seed) in failed]:
                left[cell] = again
        unfinished = check_old_work(review, left, placement)
        review.warn()
        say(f"{counted(count_trials(left), 'trial')} to run again, into {folder}")
        if not left:
            return Tally()
        manifest.own_code = dataclasses.asdict(review.submitted)
        manifest.note_packages(_packages_of(left))
        writer.begin(manifest)
        known = known_calls(review, left, unfinished)
        return _complete(review, left, writer, unfinished, manifest, placement, known)
