"""A submission set against what its folder holds: what is to run, and what must make way."""

import os
from dataclasses import replace
from functools import cached_property

from defarm.errors import DefarmError
from defarm.farm.preparation import Submission
from defarm.farm.progress import say
from defarm.job.spellings import as_stored
from defarm.store import inventory
from defarm.store.batches import read_headers
from defarm.store.currency import Currency
from defarm.store.inventory import Stored
from defarm.store.results import read_trials
from defarm.store.writer import check_destination
from defarm.trial.cell import Plan, trial_id
from defarm.usercode.currency import Judge, Submitted
from defarm.usercode.provenance.digests import digest_of
from defarm.usercode.provenance.record import Record
from defarm.version import used_a_package


class Review:
    """Its job and its chosen trials go by the names that the folder has for them."""

    def __init__(self, submission: Submission) -> None:
        job, chosen, self.folder, self._is_narrowed = submission
        manifest = check_destination(self.folder)
        self.stored = inventory.stored_trials(self.folder) if manifest else []
        names = {(group.key[0], group.key[1], group.params) for group in self.stored}
        plan = as_stored(job.plan, sorted(names), job.source.folder)
        twins = dict(zip(job.plan, plan, strict=True))
        self.job = replace(job, plan=plan)
        self.chosen: Plan = {twins[cell]: seeds for cell, seeds in chosen.items()}

        codes = {name: code for cell in plan for name, code in cell.own_code.items()}
        hashes = {(name, digest) for group in self.stored for _, name, digest in group.own_code()}
        self.submitted = (manifest.submitted() if manifest else Submitted()).updated(codes, hashes)
        self.replacing = manifest.replacing if manifest else []
        self.replaced_by = manifest.replaced_by if manifest else []
        keys = {cell.key for cell in plan}
        has_others = any(group.key not in keys for group in self.stored)
        # An earlier job's results stay in the tables, and so must what they are held to.
        self.protocol = job.protocol or (manifest.protocol if manifest and has_others else None)
        self.told: set[str] = set()
        self._is_replacing_anew = False

    def look_again(self) -> None:
        self.stored = inventory.stored_trials(self.folder)

    def _currency(self, plan: Plan) -> Currency:
        keys = {cell.key[:3] for cell in plan}  # an edit may have changed a default population
        groups = [group for group in self.stored if group.key[:3] in keys]
        return Currency(self.folder, groups, self.job.source.folder.resolve(), self.submitted)

    def warn(self) -> None:
        """Of stale results among the chosen, once each."""
        for warning in self._currency(self.chosen).warnings():
            if warning not in self.told:
                self.told.add(warning)
                say(f"Warning: {warning}")

    def refuse_mixing(self, may_replace: bool = False) -> list[Stored]:
        """Raises if stored trials have other settings. Those that may be replaced are returned."""
        labels = {cell.algorithm for cell in self.chosen}
        clashing = list(inventory.conflicts(self.job.plan, self.stored))
        for group, reason in clashing:
            if not may_replace:
                raise DefarmError(
                    f"{self.folder}: {reason}. Use another label or --out, or --replace to move "
                    "those results aside and run anew"
                )
            if group.key[0] not in labels:
                raise DefarmError(f"{self.folder}: {reason}. Let --only include it")
        return [group for group, _ in clashing]

    @cached_property
    def selection(self) -> str:
        """The same for a command that is repeated."""
        cells = sorted((cell.key, repr(seeds)) for cell, seeds in self.chosen.items())
        return digest_of([ascii(cells).encode()])

    def _chosen_ids(self) -> set[str]:
        done = inventory.seeds_by_cell(self.stored)
        pairs = (
            (c.key, done[c.key].intersection(s)) for c, s in self.chosen.items() if c.key in done
        )
        return {trial_id(key, seed) for key, seeds in pairs for seed in seeds}

    def repeats_a_replace(self) -> bool:
        """Slurm runs a requeued job's commands again. Their --replace is meant to act once."""
        if not (job := os.environ.get("SLURM_JOB_ID")):
            return False
        command = f"{digest_of([job.encode()])}-{self.selection}"
        if command in self.replaced_by and os.environ.get("SLURM_RESTART_COUNT", "0") != "0":
            say("This job has been requeued, and its --replace is done already.")
            return True
        self.replaced_by = [*self.replaced_by[-99:], command]
        return False

    def to_replace(self) -> set[str]:
        leaving = inventory.trial_ids(self.refuse_mixing(may_replace=True))
        if not self._is_narrowed:
            return leaving | inventory.trial_ids(self._currency(self.job.plan).to_replace())
        if self.selection not in self.replacing:
            self.replacing, self._is_replacing_anew = [*self.replacing, self.selection], True
            return leaving | self._chosen_ids()
        say("Continuing an interrupted --replace.")
        return leaving | (
            inventory.trial_ids(self._currency(self.chosen).changed()) & self._chosen_ids()
        )

    def to_start_afresh(self) -> set[str]:
        """--replace with --only is also for unseen changes, so it trusts no journal."""
        chosen = self.chosen.items() if self._is_replacing_anew else ()
        return {trial_id(cell.key, seed) for cell, seeds in chosen for seed in seeds}

    def judge_of(self, record: Record) -> Judge:
        return Judge(self.job.source.folder.resolve(), {record.digest: record}, self.submitted)

    def to_restore(self) -> set[str]:
        """The chosen trials that have lost their traces, if they would come out the same again."""
        if not self.stored:
            return set()
        lost = {name for header in read_headers(self.folder) for name in header.lost_trials}
        if not lost:
            return lost
        rows = read_trials(self.folder, ["trial_id", "version", "function"]).itertuples(index=False)
        lost -= {name for name, *made in rows if used_a_package(*made)}
        return (lost & self._chosen_ids()) - inventory.trial_ids(
            self._currency(self.chosen).to_replace()
        )

    def missing(self, leaving: set[str] | None = None) -> Plan:
        staying = self.stored
        if leaving:
            staying = [
                group._replace(
                    seeds=[s for s in group.seeds if trial_id(group.key, s) not in leaving]
                )
                for group in self.stored
            ]
        return inventory.missing(self.chosen, staying)
