"""A submission set against what its folder holds: what is to run, and what must make way."""

import os
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

from defarm.errors import DefarmError
from defarm.farm.preparation import Submission
from defarm.farm.progress import say
from defarm.job.spellings import as_stored
from defarm.store import inventory
from defarm.store.batches import read_headers, read_records
from defarm.store.inventory import Stored
from defarm.store.results import read_trials
from defarm.store.staleness.comparing import FileComparison, Freshness
from defarm.store.staleness.imported import imported_version
from defarm.store.staleness.reporting import Staleness, warnings
from defarm.store.staleness.submitted import Submitted, Version
from defarm.store.writer import check_destination
from defarm.trial.cell import Plan, code_name, trial_id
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
        self._job_folder = job.source.folder.resolve()
        self.chosen: Plan = {twins[cell]: seeds for cell, seeds in chosen.items()}

        codes = {name: code for cell in plan for name, code in cell.own_code.items()}
        records = read_records(self.folder) if self._versions() else {}
        without_records = [each for each in self._versions() if each[1] not in records]
        earlier = Submitted()
        python = None
        if manifest:
            earlier = manifest.submitted()
            python = manifest.versions.get("python")
        self.submitted = earlier.updated(codes, without_records, python)
        self.submitted.keep_only(self._versions())
        self.replacing = manifest.replacing if manifest else []
        self.replaced_by = manifest.replaced_by if manifest else []
        self.packages = manifest.packages if manifest else {}
        keys = {cell.key for cell in plan}
        has_others = any(group.key not in keys for group in self.stored)
        # An earlier job's results stay in the tables, and so must what they are held to.
        self.protocol = job.protocol or (manifest.protocol if manifest and has_others else None)
        self.told: set[str] = set()
        self._is_replacing_anew = False

    def _versions(self) -> set[Version]:
        own = {(name, digest) for group in self.stored for _, name, digest in group.own_code()}
        return own.union(filter(None, map(imported_version, self.stored)))

    def look_again(self) -> None:
        self.stored = inventory.stored_trials(self.folder)
        self.submitted.keep_only(self._versions())

    @cached_property
    def _comparison(self) -> FileComparison:
        return Staleness(self.folder, self.stored, self._job_folder, self.submitted).comparison

    def current_by_files(self, name: str) -> list[Stored]:
        """Returns this function's stored trials, as far as its files show no change since."""
        found = []
        for group in self.stored:
            for kind, its_name, digest in group.own_code():
                if (kind, its_name) == ("function", name) and not self._comparison.by_files(
                    name, digest
                ).needs_replacing:
                    found.append(group)
        return found

    def revision_of(self, version: Version) -> int:
        record = self._comparison.record(*version)
        return record.revision if record else 0

    def with_revisions(self, plan: Plan) -> Plan:
        """Returns the plan with code whose results cannot be taken for contradicted ones."""
        revised: Plan = {}
        for cell, seeds in plan.items():
            name = code_name(cell.function, cell.settings.args)
            if cell.function_code and (revision := self.submitted.revision(name)):
                cell = replace(cell, function_code=replace(cell.function_code, revision=revision))
            revised[cell] = seeds
        return revised

    def _staleness(self, plan: Plan) -> Staleness:
        keys = {cell.key[:3] for cell in plan}  # an edit may have changed a default population
        problems = {cell.key[1:3] for cell in plan}
        groups = [group for group in self.stored if group.key[:3] in keys]
        groups += [g for g in self.stored if g.key[1:3] in problems and g.is_imported]
        return Staleness(self.folder, groups, self._job_folder, self.submitted)

    def stale_anywhere(self) -> list[str]:
        """Returns a warning for each function or algorithm whose stored results are stale."""
        ours = [group for group in self.stored if not group.is_imported]
        staleness = Staleness(self.folder, ours, self._job_folder, self.submitted)
        return list(warnings(staleness.stale(), [], []))

    def warn(self) -> None:
        """Warns of stale results among the chosen, once each."""
        for warning in self._staleness(self.chosen).warnings():
            if warning not in self.told:
                self.told.add(warning)
                say(f"Warning: {warning}")

    def refuse_mixing(
        self, may_replace: bool = False, but: Collection[Stored] = ()
    ) -> list[Stored]:
        """Raises if stored trials have other settings. Those that may be replaced are returned."""
        labels = {cell.algorithm for cell in self.chosen}
        clashing = list(inventory.conflicts(self.job.plan, self.stored))
        for group, reason in clashing:
            if not (may_replace or group in but):
                raise DefarmError(
                    f"{self.folder}: {reason}. Use another label or --out, or --replace to move "
                    "those results aside and run anew"
                )
            if group.key[0] not in labels:
                raise DefarmError(f"{self.folder}: {reason}. Let --only include it")
        return [group for group, _ in clashing]

    @cached_property
    def selection(self) -> str:
        """A digest of the chosen trials, which is the same for a command that is repeated."""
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
            return leaving | inventory.trial_ids(self._staleness(self.job.plan).to_replace())
        if self.selection not in self.replacing:
            self.replacing = [*self.replacing, self.selection]
            self._is_replacing_anew = True
            return leaving | self._chosen_ids()
        say("Continuing an interrupted --replace.")
        return leaving | (
            inventory.trial_ids(self._staleness(self.chosen).changed()) & self._chosen_ids()
        )

    def to_start_afresh(self) -> set[str]:
        """--replace with --only is also for unseen changes, so it trusts no journal."""
        chosen = self.chosen.items() if self._is_replacing_anew else ()
        return {trial_id(cell.key, seed) for cell, seeds in chosen for seed in seeds}

    def freshness_of(self, name: str, record: Record) -> Freshness:
        comparison = FileComparison(self._job_folder, {record.digest: record}, self.submitted)
        return comparison.freshness(name, record.digest)

    def to_restore(self) -> set[str]:
        """Returns the chosen trials that have lost their traces and would come out the same."""
        if not self.stored:
            return set()
        lost = {name for header in read_headers(self.folder) for name in header.lost_trials}
        if not lost:
            return lost
        rows = read_trials(self.folder, ["trial_id", "version", "function"]).itertuples(index=False)
        lost -= {name for name, *made in rows if used_a_package(*made)}
        return (lost & self._chosen_ids()) - inventory.trial_ids(
            self._staleness(self.chosen).to_replace()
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
