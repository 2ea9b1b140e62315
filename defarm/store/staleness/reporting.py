"""Which stored trials are stale, and what to tell their owner."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from defarm.store.batches import read_records
from defarm.store.inventory import Stored
from defarm.store.manifest import Manifest
from defarm.store.staleness.comparing import FileComparison, Freshness
from defarm.store.staleness.submitted import Submitted
from defarm.words import counted

_MOST_NAMED = 3


class Staleness:
    def __init__(
        self, folder: Path, stored: list[Stored], job_folder: Path, submitted: Submitted
    ) -> None:
        self._stored = [group for group in stored if group.source_hash]
        records = read_records(folder) if self._stored else {}
        self.comparison = FileComparison(job_folder, records, submitted)

    @staticmethod
    def of(folder: Path, stored: list[Stored], manifest: Manifest) -> "Staleness":
        return Staleness(folder, stored, manifest.job_folder(folder), manifest.submitted())

    def _freshness(self, group: Stored) -> list[Freshness]:
        return [self.comparison.freshness(name, digest) for _, name, digest in group.own_code()]

    def to_replace(self) -> list[Stored]:
        return [g for g in self._stored if any(each.needs_replacing for each in self._freshness(g))]

    def changed(self) -> list[Stored]:
        return [g for g in self._stored if any(each.changed for each in self._freshness(g))]

    def _hashes(self) -> dict[tuple[str, str], Counter[str]]:
        found: dict[tuple[str, str], Counter[str]] = {}
        for group in self._stored:
            for kind, name, digest in group.own_code():
                found.setdefault((kind, name), Counter())[digest] += len(group.seeds)
        return found

    def stale(self) -> list[dict[str, Any]]:
        return self._summary(lambda freshness: freshness.changed)

    def uncertain(self) -> list[dict[str, Any]]:
        return self._summary(lambda freshness: [freshness.doubt] if freshness.doubt else [])

    def _summary(self, reasons_of: Any) -> list[dict[str, Any]]:
        found = []
        for (kind, name), trials in self._hashes().items():
            reasons = {
                digest: reasons_of(self.comparison.freshness(name, digest)) for digest in trials
            }
            if count := sum(trials[digest] for digest in trials if reasons[digest]):
                distinct = list(dict.fromkeys(each for some in reasons.values() for each in some))
                found.append({"kind": kind, "name": name, "trials": count, "reasons": distinct})
        return found

    def mixed(self) -> list[dict[str, Any]]:
        """Returns the functions and algorithms whose results come from more than one version."""
        return [
            {"kind": kind, "name": name, "trials_by_hash": versions}
            for (kind, name), trials in self._hashes().items()
            if len(versions := self.comparison.versions(name, trials)) > 1
        ]

    def warnings(self) -> list[str]:
        return list(warnings(self.stale(), self.uncertain(), self.mixed()))


def warnings(
    stale: Iterable[dict[str, Any]],
    uncertain: Iterable[dict[str, Any]],
    mixed: Iterable[dict[str, Any]],
) -> Iterator[str]:
    def about(entry: dict[str, Any]) -> tuple[str, str]:
        reasons, more = entry["reasons"][:_MOST_NAMED], len(entry["reasons"]) - _MOST_NAMED
        verb = "is" if entry["trials"] == 1 else "are"
        subject = f"{counted(entry['trials'], 'trial')} of {entry['kind']} {entry['name']} {verb}"
        return subject, "; ".join(reasons) + (f"; and {more:,} more" if more > 0 else "")

    for subject, reasons in map(about, stale):
        yield (
            f"{subject} stale, from an earlier version: {reasons}. "
            "Submit with --replace to run them anew."
        )
    for subject, reasons in map(about, uncertain):
        yield f"defarm cannot tell whether {subject} up to date: {reasons}."
    for entry in mixed:
        counts = ", ".join(
            f"{n:,} with {name}" for name, n in list(entry["trials_by_hash"].items())[:5]
        )
        yield f"the trials come from mixed versions of {entry['kind']} {entry['name']}: {counts}."
