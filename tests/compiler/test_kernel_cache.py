"""Whatever happens to the kernel cache, a kernel gives its result, and never an outdated one."""

import errno
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from helpers import ROOT, dataset, finish, start, write

from defarm.compiler import jit, kernel_cache
from defarm.locks import Lock
from defarm.system import cache_files


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DEFARM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(kernel_cache, "cache_folder", lambda: tmp_path / "kernels")
    return tmp_path / "kernels"


def twice(x):
    return 2 * x


twice.__module__ = "defarm.core.example"


def origin(argument=4):
    """Calls the kernel as a new process would. Says whether it was compiled or loaded."""
    kernel = jit.kernel(twice)
    assert kernel(argument) == 2 * argument
    (result,) = kernel.overloads.values()
    return "loaded" if result.type_annotation is None else "compiled"


def test_each_signature_is_compiled_once(cache):
    assert [origin(4), origin(0.5)] == ["compiled", "compiled"]
    assert [origin(4), origin(0.5)] == ["loaded", "loaded"]


def flip_a_bit(content):
    damaged = bytearray(content)
    damaged[len(content) // 2] ^= 1
    return damaged


DAMAGES = {
    "empty": lambda content: b"",
    "cut off": lambda content: content[:-1],
    "zeros": lambda content: bytes(len(content)),
    "a flipped bit": flip_a_bit,
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_file_is_replaced(cache, damage):
    origin()
    (file,) = cache.glob("*.nbc")
    file.write_bytes(DAMAGES[damage](file.read_bytes()))
    assert [origin(), origin()] == ["compiled", "loaded"]


def test_a_file_under_anothers_name_is_not_read(tmp_path):
    cache_files.write_checked(tmp_path / "one", b"content")
    shutil.copy(tmp_path / "one", tmp_path / "other")
    assert cache_files.read_checked(tmp_path / "one") == b"content"
    assert cache_files.read_checked(tmp_path / "other") is None


def test_a_cache_that_has_vanished_is_made_again(cache):
    origin()
    shutil.rmtree(cache)
    assert [origin(), origin()] == ["compiled", "loaded"]


@pytest.mark.parametrize("code", [errno.EROFS, errno.ENOSPC], ids=["read-only", "full"])
def test_a_cache_that_takes_nothing_is_still_read(cache, code, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    origin(4)
    before = sorted(cache.iterdir())
    monkeypatch.setattr(os, "replace", refuse)
    monkeypatch.setattr(Lock, "acquire", refuse)
    assert [origin(4), origin(0.5), origin(0.5)] == ["loaded", "compiled", "compiled"]
    assert sorted(cache.iterdir()) == before
    assert caplog.text.count(f"cannot write to the cache {cache.parent}") == 1


def test_a_compile_lock_that_is_never_freed_is_passed_by(cache, monkeypatch):
    monkeypatch.setattr(cache_files, "LOCK_SECONDS", 0.1)
    origin()
    (file,) = cache.glob("*.nbc")
    file.unlink()
    with Lock(file.with_suffix(".lock")):
        assert [origin(), origin()] == ["compiled", "loaded"]


@pytest.mark.parametrize("module", ["defarm.analysis.tables.complexity", "defarm", "elsewhere"])
def test_a_kernel_whose_source_is_not_hashed_is_not_cached(cache, module, monkeypatch):
    monkeypatch.setattr(twice, "__module__", module)
    assert [origin(), origin()] == ["compiled", "compiled"]


def test_hashed_sources_cannot_import_the_others():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    layers = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    names = " | ".join(layers).split(" | ")
    assert kernel_cache.UPPER_LAYERS - {"__init__"} == set(names[: names.index("algorithms")])


def test_nothing_is_saved_once_a_source_has_changed_under_the_process(cache, monkeypatch):
    source = write(cache.parent / "source.py", "")
    monkeypatch.setattr(kernel_cache, "_SOURCES", [source])
    monkeypatch.setattr(kernel_cache, "_SOURCE_TIMES", [source.stat().st_mtime_ns])
    assert [origin(4), origin(4)] == ["compiled", "loaded"]
    os.utime(source, (0, 0))
    assert [origin(0.5), origin(0.5)] == ["compiled", "compiled"]


@pytest.mark.slow
def test_a_new_package_changes_the_folder_and_an_upper_layer_does_not(here):
    shutil.copytree(ROOT / "defarm", "defarm")

    def folder():
        program = "from defarm.compiler.kernel_cache import cache_folder; print(cache_folder())"
        return subprocess.check_output([sys.executable, "-c", program])

    first = folder()
    write("defarm/farm/new.py", "")
    assert folder() == first
    write("defarm/new/constants.py", "")
    assert folder() != first


@pytest.mark.slow
def test_a_job_loads_a_warm_cache_and_mends_a_damaged_one(here):
    write("job.toml", "algorithms='de'\nseeds=2\nproblems={functions='sphere',dimensions=3}")

    def submit(out):
        variables = os.environ | {"DEFARM_CACHE_DIR": str(here / "cache")}
        ended = finish(start("submit", "job.toml", "--in-process", "--out", out, env=variables))
        assert ended.code == 0, ended.err
        return {file: file.stat().st_mtime_ns for file in Path("cache").glob("*/*.nbc")}

    files = submit("first")
    assert submit("second") == files
    for file in files:
        file.write_bytes(flip_a_bit(file.read_bytes()))
    submit("third")
    assert dataset("third", "trials").equals(dataset("first", "trials"))
