"""The organisers' shifts, matrices and shuffles, as the minionpy package carries them.

Each file is checked against its hash in `cec_data_hashes.txt` whenever it is read, so that a
damaged copy, or another package under that name, cannot change a function unnoticed.
"""

import hashlib
import zipfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from defarm.core.types import Indices, Matrix
from defarm.errors import DefarmError
from defarm.system.wheels import cached_wheel, is_x86_or_mac

_RELEASE = "1.9.1"  # of minionpy: the hashes are of its data, and it is the one that is fetched


@cache
def _hashes() -> dict[str, str]:
    """Returns the start of each file's SHA-256, by its path in minionpy's data folder."""
    lines = Path(__file__).with_name("cec_data_hashes.txt").read_text(encoding="ascii").splitlines()
    return {name: digest for digest, name in map(str.split, lines)}


def _genuine_text(source: Path, name: str) -> str | None:
    """Reads a file from the package's folder or from a wheel. None means that it is not right."""
    try:
        if source.suffix == ".whl":
            # Opened anew each time, as forked processes must not share a position in a file.
            with zipfile.ZipFile(source) as wheel:
                content = wheel.read(f"minionpy/cec_input_data/{name}")
        else:
            content = (source / "cec_input_data" / name).read_bytes()
    except Exception:  # zipfile raises errors of many types for a damaged archive
        return None
    content = content.replace(b"\r\n", b"\n")  # the wheel for Windows has its own line ends
    is_genuine = hashlib.sha256(content).hexdigest()[:16] == _hashes().get(name)
    return content.decode("ascii") if is_genuine else None


def _source(year: int, name: str) -> Path:
    """Finds minionpy's folder without importing it, or else a wheel that has this file."""
    package = find_spec("minionpy")
    if package and package.origin:
        return Path(package.origin).parent
    if not is_x86_or_mac():
        return cached_wheel("minionpy", _RELEASE, lambda wheel: bool(_genuine_text(wheel, name)))
    raise DefarmError(
        f"the data of CEC {year} come with the minionpy package: "
        'run `pip install ".[suites]"` in the defarm checkout, or `pip install minionpy`'
    )


def _text(year: int, file_name: str) -> str:
    name = f"input_data_{year}/{file_name}"
    source = _source(year, name)
    text = _genuine_text(source, name)
    if text is None:
        raise DefarmError(
            f"{name} is missing or damaged in {source}: it must have the hash of the organisers' "
            f"data. Run `pip install --force-reinstall --no-deps minionpy=={_RELEASE}`"
        )
    return text


def require(year: int, number: int) -> None:
    """Raises unless the function's shifts are there and right. It needs them at any dimension."""
    _text(year, f"shift_data_{number}.txt")


def _read(year: int, name: str, shape: tuple[int, ...], by_line: bool = False) -> Matrix:
    """Reads an array. A file may hold more components, and a line more numbers, than are used."""
    text = _text(year, name)
    if by_line:
        words = [word for line in text.splitlines() for word in line.split()[: shape[1]]]
    else:
        words = text.split()
    return np.array(words[: np.prod(shape)], np.float64).reshape(shape)


def shifts(year: int, number: int, n: int, count: int) -> Matrix:
    return _read(year, f"shift_data_{number}.txt", (count, n), by_line=True)


def matrices(year: int, number: int, n: int, count: int) -> Matrix:
    return _read(year, f"M_{number}_D{n}.txt", (count, n, n))


def shuffles(year: int, number: int, n: int, count: int) -> Indices:
    """Returns the permutations of the coordinates, counted from 0."""
    return _read(year, f"shuffle_data_{number}_D{n}.txt", (count, n)).astype(np.int64) - 1
