"""What submissions have found out about a user's code by running it. It is kept in study.json."""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from defarm.store.staleness.format1_hashes import hash_of
from defarm.usercode.code import Code
from defarm.version import PYTHON

Version = tuple[str, str]  # the name of a function or an algorithm, and a source hash


def _key(version: Version) -> str:
    return " ".join(version)


@dataclass
class Submitted:
    latest: dict[str, dict[str, Any]] = field(default_factory=dict)  # a Record, by name
    defined_in: dict[str, dict[str, str | None]] = field(default_factory=dict)  # of callables
    # The Record of a version that no stored trial carries: one of format 1, or an import's.
    adopted: dict[str, dict[str, Any]] = field(default_factory=dict)
    # For a version whose stored values the model no longer gives: the reason, and its revision.
    contradicted: dict[str, tuple[str, int]] = field(default_factory=dict)
    noisy: dict[str, str] = field(default_factory=dict)  # the latest Record's digest, once told
    pythons: dict[str, str] = field(default_factory=dict)  # by a callable's state

    def updated(
        self, codes: Mapping[str, Code], without_records: Collection[Version], python: str | None
    ) -> "Submitted":
        """Adds a submission's code. `python` is the version of the submission before."""
        hashes = {name: hash_of(codes[name]) for name in codes.keys() & dict(without_records)}
        adopted = {
            _key((name, digest)): codes[name].record.as_dict
            for name, digest in without_records
            if hashes.get(name) == digest
        }
        callables = {name: code for name, code in codes.items() if code.state}
        earlier = {r["state"]: python for r in self.latest.values() if "state" in r and python}
        return replace(
            self,
            latest=self.latest | {name: code.record.as_dict for name, code in codes.items()},
            defined_in=self.defined_in | {name: c.defined_in for name, c in callables.items()},
            adopted=adopted | self.adopted,
            pythons=earlier | self.pythons | {code.state: PYTHON for code in callables.values()},
        )

    def adopted_record(self, version: Version) -> dict[str, Any] | None:
        return self.adopted.get(_key(version))

    def adopt(self, version: Version, record: dict[str, Any]) -> None:
        self.adopted[_key(version)] = record

    def contradiction(self, version: Version) -> tuple[str, int] | None:
        return self.contradicted.get(_key(version))

    def contradict(self, version: Version, reason: str, revision: int) -> None:
        self.contradicted[_key(version)] = reason, revision

    def confirm(self, version: Version) -> None:
        self.contradicted.pop(_key(version), None)

    def keep_only(self, stored: Collection[Version]) -> None:
        """Forgets the contradictions of versions that no longer have results."""
        keys = set(map(_key, stored))
        self.contradicted = {key: each for key, each in self.contradicted.items() if key in keys}

    def revision(self, name: str) -> int:
        """Returns the revision for new results, which no contradicted version has."""
        taken = {n for key, (_, n) in self.contradicted.items() if key.rpartition(" ")[0] == name}
        return next(number for number in itertools.count() if number not in taken)
