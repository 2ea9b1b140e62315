"""Which stored trials are stale, and what to tell their owner."""

import shlex
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from defarm.store.batches import read_records
from defarm.store.inventory import Stored
from defarm.store.manifest import Manifest
from defarm.store.staleness.comparing import FileComparison, Freshness
from defarm.store.staleness.imported import imported_version, model_name
from defarm.store.staleness.submitted import Submitted
from defarm.words import counted

_MOST_NAMED = 3
_NOT_RECORDED = "their import did not record the model's version; drop them, and import them again"
Reasons = Callable[[Freshness], Sequence[str]]


class Staleness:
    def __init__(
        self, folder: Path, stored: list[Stored], job_folder: Path, submitted: Submitted
    ) -> None:
        self._stored = [group for group in stored if group.source_hash]
        self._imported = [group for group in stored if group.is_imported]
        self._models = set(submitted.latest)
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

    def uncheckable(self) -> list[Stored]:
        """Returns the groups whose callable hides its state, so that no change could be seen."""
        return [g for g in self._stored if any(each.is_hidden for each in self._freshness(g))]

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

    def _imported_freshness(self, group: Stored) -> Freshness:
        if version := imported_version(group):
            return self.comparison.freshness(*version)
        is_own = model_name(group) in self._models or ":" in group.key[1]
        return Freshness(doubt=_NOT_RECORDED if is_own else "")

    def _summary_of_imports(self, reasons_of: Reasons) -> list[dict[str, Any]]:
        """Its entries also have the label under which the runs were `imported`."""
        found: dict[tuple[str, str], dict[str, Any]] = {}
        for group in self._imported:
            if reasons := reasons_of(self._imported_freshness(group)):
                label = group.key[0]
                name = model_name(group)
                empty = {"kind": "function", "name": name, "trials": 0, "reasons": []}
                entry = found.setdefault((label, name), empty | {"imported": label})
                entry["trials"] += len(group.seeds)
                entry["reasons"] = list(dict.fromkeys([*entry["reasons"], *reasons]))
        return list(found.values())

    def _summary(self, reasons_of: Reasons) -> list[dict[str, Any]]:
        found = []
        for (kind, name), trials in self._hashes().items():
            reasons = {
                digest: reasons_of(self.comparison.freshness(name, digest)) for digest in trials
            }
            if count := sum(trials[digest] for digest in trials if reasons[digest]):
                distinct = list(dict.fromkeys(each for some in reasons.values() for each in some))
                found.append({"kind": kind, "name": name, "trials": count, "reasons": distinct})
        return found + self._summary_of_imports(reasons_of)

    def mixed(self) -> list[dict[str, Any]]:
        """Returns the functions and algorithms whose results come from more than one version."""
        return [
            {"kind": kind, "name": name, "trials_by_hash": versions}
            for (kind, name), trials in self._hashes().items()
            if len(versions := self.comparison.versions(name, trials)) > 1
        ]

    def warnings(self) -> list[str]:
        return list(warnings(self.stale(), self.uncertain(), self.mixed()))


def _subject(entry: dict[str, Any]) -> str:
    count = entry["trials"]
    verb = "is" if count == 1 else "are"
    if label := entry.get("imported"):
        return f"{counted(count, 'imported run')} of {label} on {entry['name']} {verb}"
    return f"{counted(count, 'trial')} of {entry['kind']} {entry['name']} {verb}"


def _reasons(entry: dict[str, Any]) -> str:
    more = len(entry["reasons"]) - _MOST_NAMED
    return "; ".join(entry["reasons"][:_MOST_NAMED]) + (f"; and {more:,} more" if more > 0 else "")


def remedy_for(entry: dict[str, Any]) -> str:
    if label := entry.get("imported"):
        only = shlex.quote(f"algorithm={label}")
        return f"Put that version back, or take them out with `defarm drop DIR --only {only}`."
    return "Submit with --replace to run them anew."


def warnings(
    stale: Iterable[dict[str, Any]],
    uncertain: Iterable[dict[str, Any]],
    mixed: Iterable[dict[str, Any]],
) -> Iterator[str]:
    for entry in stale:
        remedy = remedy_for(entry)
        yield f"{_subject(entry)} stale, from an earlier version: {_reasons(entry)}. {remedy}"
    for entry in uncertain:
        yield f"defarm cannot tell whether {_subject(entry)} up to date: {_reasons(entry)}."
    for entry in mixed:
        counts = ", ".join(
            f"{n:,} with {name}" for name, n in list(entry["trials_by_hash"].items())[:5]
        )
        yield f"the trials come from mixed versions of {entry['kind']} {entry['name']}: {counts}."
