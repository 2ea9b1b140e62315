"""A results folder from someone else, and a check that commands stay inside it."""

import json
import os
import shutil
from pathlib import Path

import pyarrow.parquet as pq
from helpers import ROOT, command

FOLDER = Path("study/results")
READERS = [("status",), ("best",), ("table", "--at", 30), ("export",), ("merge", "--out", "merged")]
DROP = ("drop", "--only", "seed=0")


def fresh_copy(version=3):
    """Format 3 has an own model, a finished trial and an unfinished one."""
    for name in ("study", "merged"):
        shutil.rmtree(name, ignore_errors=True)
    shutil.copytree(ROOT / f"tests/data/format-{version}", "study")
    return FOLDER


def outside():
    """Returns all that lies in the working folder, less the results and a merged copy."""
    found = {}
    for top, inner, names in os.walk("."):
        inner[:] = [name for name in inner if Path(top, name) not in (FOLDER, Path("merged"))]
        found[top] = {name: Path(top, name).read_bytes() for name in names}
    return found


def answer(name, *words):
    """Runs a command on the folder. It must change nothing outside, and end with no traceback."""
    before = outside()
    shutil.rmtree("merged", ignore_errors=True)
    if name == "submit":
        ended = command(name, "study/job.toml", "--in-process", "--out", FOLDER, *words)
    else:
        ended = command(name, FOLDER, *words)
    assert outside() == before and ended.code in (0, 1, 2)
    if ended.code == 2:
        assert ended.err.count("error: ") == 1 and len(ended.err.rpartition("error: ")[2]) < 1000
    return ended


def assert_refused(words, *parts):
    ended = answer(*words)
    assert ended.code == 2 and all(str(part) in ended.err for part in parts), ended.err


def put_json(name, content):
    (FOLDER / name).parent.mkdir(exist_ok=True)
    (FOLDER / name).write_text(json.dumps(content), encoding="utf-8")


def rewrite(name, change=lambda table: table, **header):
    """Changes a Parquet file's rows, and the keys of its header."""
    with pq.ParquetFile(FOLDER / name) as file:
        table, metadata = file.read(), dict(file.metadata.metadata or {})
    metadata |= {key.encode(): json.dumps(value).encode() for key, value in header.items()}
    pq.write_table(change(table).replace_schema_metadata(metadata), FOLDER / name)


def stored_records(name):
    return json.loads(pq.read_metadata(FOLDER / name).metadata[b"defarm_sources"])
