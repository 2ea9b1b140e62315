"""Patterns by which code chooses its data. A further match would change what it reads."""

import glob
import os
from collections.abc import Iterable, Iterator

from defarm.usercode.provenance.digests import digest_of


def matches(pattern: str, folder: str = os.sep) -> list[str]:
    """The files, by their paths as the pattern spells them."""
    found = glob.glob(os.path.expanduser(pattern), root_dir=folder, recursive=True)
    return sorted(path for path in found if os.path.isfile(os.path.join(folder, path)))


def listing_digest(pattern: str, folder: str) -> str:
    depth = len(pattern.split("*")[0].split("/")) - 1 if os.path.isabs(pattern) else 0
    return digest_of(os.fsencode(p.split(os.sep, depth)[-1]) for p in matches(pattern, folder))


def inferred_patterns(read: Iterable[str], listed: set[str]) -> Iterator[str]:
    """For folders that were listed with no pattern: one whose every match was read."""
    kinds: dict[tuple[str, str], list[str]] = {}
    for path in read:
        if (folder := os.path.dirname(path)) in listed:
            kinds.setdefault((folder, os.path.splitext(path)[1]), []).append(path)
    for (folder, suffix), paths in kinds.items():
        stem = os.path.commonprefix([os.path.splitext(path)[0] for path in paths])  # noqa: RUF071
        for start in (os.path.join(folder, ""), stem.rstrip("0123456789")):
            if matches(f"{glob.escape(start)}*{suffix}") == sorted(paths):
                yield f"{start}*{suffix}"
                break
