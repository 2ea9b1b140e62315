"""Any change to one of a folder's files gives a result, or one clear message."""

import json
import random
import zlib

import pyarrow as pa
import pytest
from foreign import DROP, FOLDER, READERS, answer, fresh_copy, put_json, rewrite, stored_records
from fuzzing import REPEATS, VALUES, mutated, with_another_value

pytestmark = pytest.mark.slow

TRIALS = "trials/part-000001.parquet"
PARTS = [TRIALS, "traces/part-000001-0.parquet", "improvements/part-000001-0.parquet"]
PATHS = ["/", "../..", "~", "~nobody/x.py", "C:\\x", "installed:..", "\ud800", "x" * 5000, "**"]
RECORD = {"listings": {"*.csv": "0"}, "declared": ["*.py"], "folder": "..", "unsure": ["x"]}
RECORD |= {"outputs": ["x"], "arrays": {"a": "0"}, "defaults": {"F": 1}, "revision": 1}


def changed(rng, value):
    """Changes a value somewhere within, or else a text or a key to an awkward path."""
    text = json.dumps(value).split('"')
    if rng.random() < 0.75 or len(text) < 3 or any("\\" in part for part in text):
        return with_another_value(rng, value)
    text[rng.randrange(1, len(text), 2)] = json.dumps(rng.choice(PATHS))[1:-1]
    return json.loads('"'.join(text))


def change_swap(rng):
    swap = {"leave": PARTS, "come": [name.replace("01", "07") for name in PARTS]}
    put_json(".compacting/swap.json", changed(rng, swap))


def change_move(rng):
    move = {"into": "dropped/20260101T000000.000000Z", "trial_ids": ["a"]}
    put_json("replacing.json", changed(rng, move | {"cells": [["de", "f", 2, 10, 2]]}))


def change_json(name):
    def change(rng):
        text = (FOLDER / name).read_text("utf-8")
        if rng.random() < 0.1:
            (FOLDER / name).write_text(mutated(rng, text), "utf-8")
        else:
            put_json(name, changed(rng, json.loads(text)))

    return change


def change_journal(rng):
    (path,) = FOLDER.glob("running/*.journal")
    lines = path.read_bytes().split(b"\n")
    number = rng.randrange(1, len(lines))
    piece = json.loads(lines[number].partition(b" ")[2]) | {"best": [[0.0, 0.0], 5.0]}
    text = json.dumps(changed(rng, piece)).encode()
    lines[number] = b"%08x %s" % (zlib.crc32(text), text)
    path.write_bytes(b"\n".join(lines))


def change_header(rng):
    header = {
        "defarm_sources": {key: each | RECORD for key, each in stored_records(TRIALS).items()},
        "defarm_lost": [[PARTS[1]], ["a"]],
        "defarm_logged": ["a"],
        "defarm_trace_files": 1,
    }
    key = rng.choice([*header, "defarm_sources", "defarm_sources"])
    rewrite(TRIALS, **{key: changed(rng, header[key])})


def change_rows(rng):
    def change(table):
        name = rng.choice([*table.column_names, *["settings"] * 8, "params", "best_variables"])
        if name not in table.column_names:
            return table.slice(0, rng.randrange(len(table)))
        values, kind = table[name].to_pylist(), table[name].type
        row = rng.randrange(len(values))
        if name in ("settings", "params", "best_variables"):
            values[row] = json.dumps(changed(rng, json.loads(values[row])))
        else:
            fitting = [each for each in VALUES if isinstance(each, type(values[row]) | None)]
            values[row] = rng.choice(fitting)
        try:
            return table.set_column(table.column_names.index(name), name, pa.array(values, kind))
        except (pa.ArrowException, OverflowError):
            return table.drop_columns(name)

    rewrite(rng.choice([*PARTS, TRIALS, TRIALS]), change)


def change_bytes(rng):
    path = FOLDER / rng.choice(PARTS)
    content = bytearray(path.read_bytes())
    content[rng.randrange(len(content))] = rng.randrange(256)
    path.write_bytes(content)


CHANGES = {
    "swap": change_swap,
    "move": change_move,
    "study": change_json("study.json"),
    "progress": change_json("running/progress.json"),
    "header": change_header,
    "rows": change_rows,
    "bytes": change_bytes,
}


@pytest.mark.parametrize("name", CHANGES)
def test_commands_that_run_no_code(here, name):
    for seed in range(30 * REPEATS):
        fresh_copy()
        CHANGES[name](rng := random.Random(seed))
        for words in (rng.choice(READERS), DROP):
            assert answer(*words).code in (0, 2), seed


def test_the_calls(here):
    def change(table):
        name = rng.choice(table.column_names[6:])
        values, kind = table[name].to_pylist(), table[name].type
        texts = ["", "[1]", '{"a": [}', '{"0": 5}', None]
        lists, numbers = [[], [1.0], [None, 1.0], None], [0, -1, 2**40, None]
        others = lists if pa.types.is_list(kind) else texts if kind == pa.string() else numbers
        values[rng.choice([0, 9, -1])] = None if name == "cached" else rng.choice(others)
        return table.set_column(table.column_names.index(name), name, pa.array(values, kind))

    for seed in range(20 * REPEATS):
        fresh_copy(4)
        rng = random.Random(seed)
        rewrite("calls/part-000001-0.parquet", change)
        assert answer("plot", "--kind", "calls").code in (0, 2), seed
        job = FOLDER.parent / "job.toml"
        job.write_text(job.read_text().replace("60", "70") + "cache = true" * (seed % 2))
        assert answer("submit").code in (0, 1, 2), seed


def test_the_log_of_a_tuning(here):
    iteration = {"candidates": [1, 0], "lasted": [6, 5], "elites": 1, "mean_ranks": [1.0]}
    race = {"digest": "", "metric": "error", "log_scales": ["F"], "parameters": ["F"]}
    race |= {"values": [{"F": 0.5}, {"F": 0.7}], "iterations": [iteration], "runs": 30}
    race |= {"duel": {"wins": 5, "ties": 0, "losses": 1}, "is_finished": True}

    def relabelled(table):
        return table.set_column(1, "algorithm", pa.array(["de #1"] * len(table)))

    for seed in range(15 * REPEATS):
        study = json.loads((fresh_copy() / "study.json").read_text("utf-8"))
        rewrite(TRIALS, relabelled)
        its = with_another_value(random.Random(seed), race) if seed else race
        put_json("study.json", study | {"races": {"de": its}})
        assert answer("report").code in ((0, 2) if seed else (0,)), seed


def test_commands_that_run_stored_trials_again(here):
    for seed in range(10 * REPEATS):
        fresh_copy()
        change_rows(rng := random.Random(seed))
        assert answer(rng.choice(["verify", "submit"])).code in (0, 1, 2), seed


def test_a_trial_goes_on_whatever_its_journal_holds(here):
    for seed in range(10 * REPEATS):
        fresh_copy(3 + seed % 2)
        change_journal(random.Random(seed))
        assert answer("submit").code == 0, seed
