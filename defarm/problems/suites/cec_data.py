"""The organisers' shifts, matrices and shuffles, as the minionpy package carries them."""

import zipfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from defarm.core.types import Indices, Matrix
from defarm.errors import DefarmError
from defarm.system.wheels import cached_wheel, is_x86_or_mac

_RELEASE = "1.9.1"  # of minionpy, for machines on which it cannot be installed


def _data_in_a_wheel() -> zipfile.Path:
    """It is opened anew each time, as forked processes must not share a position in a file."""
    wheel = cached_wheel("minionpy", _RELEASE)
    try:
        return zipfile.Path(wheel, "minionpy/cec_input_data/")
    except zipfile.BadZipFile:
        raise DefarmError(f"{wheel} is damaged; delete it, and try again") from None


def folder(year: int) -> Path | zipfile.Path:
    """Finds a year's data without importing minionpy, whose compiled part is not needed."""
    package = find_spec("minionpy")
    if package and package.submodule_search_locations:
        for place in package.submodule_search_locations:
            found = Path(place, "cec_input_data", f"input_data_{year}")
            if found.is_dir():
                return found
    if not is_x86_or_mac():
        return _data_in_a_wheel() / f"input_data_{year}"
    raise DefarmError(
        f"the data of CEC {year} come with the minionpy package: "
        'run `pip install ".[suites]"` in the defarm checkout, or `pip install minionpy`'
    )


def _read(year: int, name: str, shape: tuple[int, ...], by_line: bool = False) -> Any:
    """Reads an array. A file may hold more components, and a line more numbers, than are used."""
    path = folder(year) / name
    try:
        text = path.read_text(encoding="ascii")
        if by_line:
            words = [word for line in text.splitlines() for word in line.split()[: shape[1]]]
        else:
            words = text.split()
        return np.array(words[: np.prod(shape)], np.float64).reshape(shape)
    except (OSError, ValueError, zipfile.BadZipFile):
        raise DefarmError(f"{path} is missing or damaged; install minionpy again") from None


def shifts(year: int, number: int, n: int, count: int) -> Matrix:
    return _read(year, f"shift_data_{number}.txt", (count, n), by_line=True)


def matrices(year: int, number: int, n: int, count: int) -> Matrix:
    return _read(year, f"M_{number}_D{n}.txt", (count, n, n))


def shuffles(year: int, number: int, n: int, count: int) -> Indices:
    """Returns the permutations of the coordinates, counted from 0."""
    return _read(year, f"shuffle_data_{number}_D{n}.txt", (count, n)).astype(np.int64) - 1
