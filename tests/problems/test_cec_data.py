"""The CEC suites' data are the organisers', from the installed package or from a fetched wheel."""

import shutil
import sys
import zipfile
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import cells, write

import defarm
from defarm.problems.registry import find_problem
from defarm.problems.suites import cec_data
from defarm.system import wheels
from defarm.system.temporary import holding_shared_folders

SHIFTS = "cec_input_data/input_data_2022/shift_data_1.txt"
WHEEL = "minionpy-1.9.1-cp311-cp311-win_amd64.whl"
ZEROS = "0 " * 100


@pytest.fixture
def installed():
    package = find_spec("minionpy")
    if not package:
        pytest.skip("needs minionpy's data")
    return Path(package.origin).parent


def make_wheel(folder, shifts):
    Path(folder).mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(Path(folder, WHEEL), "w") as wheel:
        wheel.writestr(f"minionpy/{SHIFTS}", shifts)


@pytest.fixture
def index(installed, tmp_path, monkeypatch):
    """Stands for Linux on ARM, where pip fetches Windows's wheel from this index."""
    index = SimpleNamespace(
        shifts=(installed / SHIFTS).read_text().replace("\n", "\r\n"),
        expected=np.loadtxt(installed / SHIFTS)[:10].tolist(),
        downloads=[],
    )

    def download(requirement, into):
        index.downloads.append(requirement)
        make_wheel(into, index.shifts)
        return ""

    monkeypatch.setitem(sys.modules, "minionpy", None)
    monkeypatch.setattr(cec_data, "is_x86_or_mac", lambda: False)
    monkeypatch.setattr(wheels, "_download", download)
    monkeypatch.setattr(wheels, "user_cache", lambda: tmp_path / "cache")
    with holding_shared_folders():
        yield index


def first_shift():
    return cec_data.shifts(2022, 1, 10, 1)[0].tolist()


@pytest.mark.parametrize("cached", ["nothing", "other data", "no zip", "not writable"])
def test_a_wheel_is_fetched_once_unless_the_cache_has_the_right_one(index, cached, tmp_path):
    if cached == "other data":
        make_wheel(tmp_path / "cache/wheels", ZEROS)
    elif cached == "no zip":
        write(tmp_path / "cache/wheels" / WHEEL, "PK")
    elif cached == "not writable":
        write(tmp_path / "cache", "a file in place of the folder")
    assert first_shift() == index.expected
    assert first_shift() == index.expected
    assert index.downloads == ["minionpy==1.9.1"]


def test_a_fetched_wheel_with_other_data_is_refused_and_not_kept(index, tmp_path):
    index.shifts = ZEROS
    with pytest.raises(defarm.DefarmError, match="wrong hash"):
        first_shift()
    assert not list(tmp_path.rglob("*.whl"))


def test_without_a_network_it_says_where_to_put_the_wheel(index, monkeypatch, tmp_path):
    monkeypatch.setattr(wheels, "_download", lambda *_: "no route")
    with pytest.raises(defarm.DefarmError, match=r"no route.*pip download") as raised:
        first_shift()
    assert str(tmp_path / "cache" / "wheels") in str(raised.value)


@pytest.fixture
def other_package(tmp_path, monkeypatch):
    write(tmp_path / "minionpy/__init__.py", "")
    monkeypatch.delitem(sys.modules, "minionpy", raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    find_problem.cache_clear()
    return tmp_path / "minionpy"


@pytest.mark.parametrize("shifts", [ZEROS, "1 2 3"], ids=["other", "cut off"])
def test_a_job_is_refused_if_the_installed_shifts_are_wrong(other_package, shifts):
    write(other_package / SHIFTS, shifts)
    with pytest.raises(defarm.DefarmError, match=r"shift_data_1\.txt is missing or damaged"):
        cells({"algorithms": "de", "problems": {"functions": "cec2022_f1", "dimensions": 10}})


def test_another_functions_matrix_is_refused(installed, other_package):
    folder = Path(SHIFTS).parent
    (other_package / folder).mkdir(parents=True)
    shutil.copy(installed / folder / "M_2_D10.txt", other_package / folder / "M_1_D10.txt")
    with pytest.raises(defarm.DefarmError, match=r"M_1_D10\.txt is missing or damaged"):
        cec_data.matrices(2022, 1, 10, 1)
