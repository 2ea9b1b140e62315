"""A reader starts again if a writer has rewritten its files, and else reports them as damaged."""

import os
from pathlib import Path

import pytest
from helpers import assert_same_results

import defarm
from defarm.store import files, merging
from defarm.store.details import stream
from defarm.store.files import DamagedFile
from defarm.store.scanning import scan

FOLDER = Path("out")
MARK = FOLDER / ".suspect"
FIRST_TRACE = FOLDER / "traces/part-000001-0.parquet"


@pytest.fixture(autouse=True)
def trial_ids(here, monkeypatch):
    """Stores seeds 0 and 1 in one batch, and seeds 2 and 3 in another. Returns the ids by seed."""
    monkeypatch.setattr("defarm.farm.scheduling.dispatch.COMMIT_SECONDS", 1e6)
    problems = {"functions": "sphere", "dimensions": 2}
    for seeds in (2, 4):
        job = {"algorithms": "de", "problems": problems, "seeds": seeds, "budget": 100}
        results = defarm.submit(job, FOLDER, in_process=True)
    return results.trials["trial_id"].tolist()


def traced_trials(listing):
    return set().union(*(files.trial_ids_in(part.path) for part in listing.parts("traces")))


def traced_trials_despite_damage(listing):
    try:
        return traced_trials(listing)
    except DamagedFile as error:
        listing.damage.append(error)
        return set()


@pytest.mark.parametrize("read", [traced_trials, traced_trials_despite_damage])
def test_a_scan_starts_again_after_a_rewrite(trial_ids, read):
    damage = []

    def read_after_a_drop(listing):
        if FIRST_TRACE.exists():
            defarm.drop(FOLDER, "seed=0")
        return read(listing)

    assert scan(FOLDER, read_after_a_drop, damage) == set(trial_ids[1:])
    assert damage == []
    assert not MARK.exists()


def test_real_damage_is_raised_and_marks_the_folder():
    os.truncate(FIRST_TRACE, 9)
    with pytest.raises(DamagedFile, match=FIRST_TRACE.name):
        scan(FOLDER, traced_trials)
    assert MARK.exists()


def test_damage_that_a_reader_has_passed_over_is_named_once():
    os.truncate(FIRST_TRACE, 9)
    damage = []
    scan(FOLDER, traced_trials_despite_damage, damage)
    assert damage == [f"{FIRST_TRACE} is damaged"]
    assert MARK.exists()


def test_a_stream_yields_each_trial_once_across_a_rewrite(trial_ids):
    traces = stream(FOLDER, "traces", set(trial_ids), ["evaluations"])
    first, _ = next(traces)
    defarm.drop(FOLDER, "seed=3")
    others = [trial_id for trial_id, _ in traces]
    assert sorted([first, *others]) == sorted(trial_ids[:3])


def test_a_merge_starts_again_after_a_rewrite_of_its_input(monkeypatch):
    def drop_after_the_listing(_):
        if FIRST_TRACE.exists():
            defarm.drop(FOLDER, "seed=0")

    monkeypatch.setattr(merging, "_refuse_conflicts", drop_after_the_listing)
    defarm.merge(FOLDER, "merged")
    assert_same_results("merged", FOLDER)


def test_a_merge_leaves_no_mark_in_a_damaged_input():
    os.truncate(FIRST_TRACE, 9)
    with pytest.raises(DamagedFile, match=FIRST_TRACE.name):
        defarm.merge(FOLDER, "merged")
    assert not MARK.exists()
