"""`defarm merge` and `defarm drop`: joining results folders, and taking results out of one."""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, replace
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from defarm.errors import DefarmError
from defarm.job.planning import joined_seeds
from defarm.job.selection import Only, resolve
from defarm.store import files, mixtures
from defarm.store.batches import Listing, part_name, read_dataset
from defarm.store.calls import RunningCalls
from defarm.store.full_disk import reporting_full_disk
from defarm.store.inventory import Stored
from defarm.store.joining import Source, write_joined
from defarm.store.layout import JOB_COPY, JOURNAL
from defarm.store.locations import refuse_url
from defarm.store.manifest import Manifest, read_manifest
from defarm.store.results import read_trials
from defarm.store.schema import FAILURES, TRIALS
from defarm.store.staging import new_folder
from defarm.store.staleness.submitted import Submitted
from defarm.store.writer import make_datasets, writing
from defarm.system.files import sync_folder
from defarm.trial.cell import KEY
from defarm.usercode.provenance.record import Record

Folder = str | os.PathLike[str]
_BATCH_BYTES = 256_000_000


class _Input:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.manifest = read_manifest(folder)
        self.listing = Listing(folder)
        if (folder / JOURNAL).exists():
            raise DefarmError(f"{folder} was stopped while moving results aside; submit it again")
        schema = pa.schema(TRIALS.field(name) for name in [*mixtures.COMPARED, "source_hash"])
        texts = ["params", "settings"]
        self.trials = self.listing.read("trials", schema, read_dictionary=texts).to_pandas()
        self.sources = [Source.of(self.listing, *part) for part in self.listing.parts("trials")]

    def versions(self) -> dict[str, dict[str, Record | None]]:
        """Returns the source hashes of each own function and algorithm, with their records."""
        plain = {key: each for s in self.sources for key, each in s.header.records.items()}
        submitted = self.manifest.submitted()
        found: dict[str, dict[str, Record | None]] = {}
        own = (
            self.trials[["function", "params", "settings", "source_hash"]]
            .dropna()
            .drop_duplicates()
        )
        for function, params, settings, source_hash in own.itertuples(index=False):
            for _, name, digest in Stored(
                ("", function), params, settings, source_hash, []
            ).own_code():
                record = plain.get(digest, submitted.adopted_record((name, digest)))
                found.setdefault(name, {})[digest] = None if record is None else Record.of(record)
        return found


def _other_code(one: _Input, other: _Input) -> Iterator[str]:
    mine = one.versions()
    theirs = other.versions()
    for name in mine.keys() & theirs.keys():
        only_mine = mine[name].keys() - theirs[name]
        only_theirs = theirs[name].keys() - mine[name]
        for a, b in ((mine[name][x], theirs[name][y]) for x in only_mine for y in only_theirs):
            if a.contradicts(b) if a and b else not (a or b):
                names = a.differing_files(b) if a and b else []
                verb = "differs" if len(names) == 1 else "differ"
                detail = f": {', '.join(names[:3])} {verb}" if names else ""
                yield f"{one.folder} and {other.folder} ran different versions of {name}{detail}"


def _refuse_conflicts(inputs: list[_Input]) -> None:
    everything = pd.concat([each.trials for each in inputs], ignore_index=True)
    found = [reason for pair in combinations(inputs, 2) for reason in _other_code(*pair)]
    if found := list(dict.fromkeys([*found, *mixtures.conflicts(everything)])):
        more = f"; and {len(found) - 3:,} more" if len(found) > 3 else ""
        raise DefarmError(
            f"cannot merge: {'; '.join(found[:3])}{more}. `defarm drop` moves results aside"
        )


def _chosen_sources(inputs: list[_Input]) -> list[Source]:
    """Takes each trial from one batch: if there is a choice, from one with all its details."""
    sources = [source for each in inputs for source in each.sources]
    for source in sources:
        if missing := [p for paths in source.details.values() for p in paths if not p.exists()]:
            source.details = {
                n: [p for p in ps if p not in missing] for n, ps in source.details.items()
            }
            source.header.lost_trials = source.ids()
    sources.sort(key=lambda s: (bool(s.header.lost_trials), not s.details["improvements"]))
    taken: set[str] = set()
    for source in sources:
        source.only = set(source.ids()) - taken
        taken |= source.only
    return [source for source in sources if source.only]


def _in_batches(sources: list[Source]) -> Iterator[list[Source]]:
    batch = []
    size = 0
    for source in sources:
        batch.append(source)
        size += sum(
            p.stat().st_size for ps in ([source.trials], *source.details.values()) for p in ps
        )
        if size > _BATCH_BYTES or source is sources[-1]:
            yield batch
            batch = []
            size = 0


def _joined_manifest(inputs: list[_Input], out: Path) -> Manifest:
    """Returns the first folder's job, and the trials that any of them has planned."""
    planned: dict[tuple[Any, ...], Any] = {}
    submitted = asdict(Submitted())
    for each in inputs:
        for key, seeds in each.manifest.planned():
            planned[key] = joined_seeds(planned.get(key, seeds), seeds)
        for part, entries in each.manifest.own_code.items():
            submitted[part] = entries | submitted[part]
    with_code = next((each for each in inputs if each.manifest.own_code.get("latest")), inputs[0])
    claims = (each.manifest.reproduces for each in inputs)
    manifest = replace(
        inputs[0].manifest,
        cells=Manifest.cells_of(planned),
        reproduces=next(filter(None, claims), None),
        protocol=next(filter(None, (each.manifest.protocol for each in inputs)), None),
        own_code=submitted,
        replacing=[],
        replaced_by=[],
        cpus={name: n for each in inputs for name, n in each.manifest.cpus.items()},
        races={name: race for each in inputs for name, race in each.manifest.races.items()},
        packages={},
    )
    for each in reversed(inputs):
        manifest.note_packages(each.manifest.packages)
    manifest.set_job_folder(with_code.manifest.job_folder(with_code.folder), out)
    return manifest


def _write(inputs: list[_Input], stage: Path, out: Path) -> None:
    make_datasets(
        stage, [name for each in inputs for s in each.sources for name in s.header.logged]
    )
    for number, sources in enumerate(_in_batches(_chosen_sources(inputs)), 1):
        write_joined(sources, stage, number)
    failures = pa.concat_tables(each.listing.read("failures", FAILURES) for each in inputs)
    is_new = ~failures.select(["trial_id", "attempt", "time"]).to_pandas().duplicated()
    if len(failures):
        files.write_pieces(stage / "failures" / part_name(1), [failures.filter(pa.array(is_new))])
    if (inputs[0].folder / JOB_COPY).is_file():
        shutil.copyfile(inputs[0].folder / JOB_COPY, stage / JOB_COPY)
    _joined_manifest(inputs, out).write(stage)
    for path in stage.iterdir():
        if path.is_dir():
            sync_folder(path)


def merge_folders(folders: Iterable[Folder], out: Path) -> None:
    paths = [Path(folders)] if isinstance(folders, str | os.PathLike) else list(map(Path, folders))
    if not paths:
        raise DefarmError("merge needs at least one results folder")
    refuse_url(out)
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise DefarmError(
            f"{out} is in the way; merge writes a new folder, so choose another --out"
        )
    if inside := [path for path in paths if out.resolve().is_relative_to(path.resolve())]:
        raise DefarmError(f"{out} lies inside {inside[0]}, which is to stay as it is")
    inputs = list(map(_Input, paths))
    _refuse_conflicts(inputs)
    with reporting_full_disk(out), new_folder(out) as stage:
        _write(inputs, stage, out)


def _keys(folder: Path) -> pd.DataFrame:
    """Returns the key of each trial and of each failed attempt, and which of the two it is."""
    keys = ["trial_id", *KEY]
    failed = read_dataset(folder, "failures", pa.schema(map(FAILURES.field, keys))).to_pandas()
    trials = read_trials(folder, keys)
    return pd.concat([trials.assign(is_finished=True), failed.assign(is_finished=False)])


def drop_chosen(folder: Path, only: Only, say: Callable[[str], None]) -> tuple[int, Path | None]:
    """Returns how many finished trials were moved, and where to."""
    read_manifest(folder)
    if not only:
        raise DefarmError("say what to drop, such as --only algorithm=DE")
    with writing(folder, say) as writer:
        manifest = read_manifest(folder)
        rows = _keys(folder).assign(has_moved=False)
        if writer.resumed_move:  # this may be the very command that was interrupted
            rows = pd.concat([rows, _keys(writer.resumed_move).assign(has_moved=True)])
        chosen = resolve(only, lambda key: rows[key].unique().tolist())
        for key, values in chosen.items():
            rows = rows[rows[key].isin(values)]
        if rows.empty:
            raise DefarmError("--only: no stored trial matches all of these at once")
        if rows["has_moved"].all():
            return int(rows["is_finished"].sum()), writer.resumed_move
        rows = rows[~rows["has_moved"]]
        planned = dict(manifest.planned())
        for cell, seeds in planned.items():
            if all(
                value in chosen.get(key, [value]) for key, value in zip(KEY, cell, strict=False)
            ):
                planned[cell] = (
                    [s for s in seeds if s not in chosen["seed"]] if "seed" in chosen else []
                )
        writer.begin(manifest)
        leaving = sorted(set(rows["trial_id"]))
        destination = writer.move_aside(leaving, "dropped", Manifest.cells_of(planned))
        running = RunningCalls(folder)
        for name in running.ids.intersection(leaving):
            running.remove(name)
        writer.compact()
    return int(rows["is_finished"].sum()), destination
