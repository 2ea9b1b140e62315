"""Getting the data in a package that has no wheel for this machine, from a wheel for another."""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from defarm.caches import user_cache
from defarm.errors import DefarmError
from defarm.locks import Lock

_ANY_WHEEL = "--no-deps --only-binary :all: --platform win_amd64 --python-version 3.11"


def is_x86_or_mac() -> bool:
    """Says whether this is one of the machines for which nearly every package has a wheel."""
    return sys.platform == "darwin" or platform.machine().lower() in ("x86_64", "amd64")


def _download(requirement: str, into: str) -> str:
    """Returns pip's complaint, if any. A Python without pip uses the one on the PATH."""
    pip, environment = [sys.executable, "-m", "pip"], dict(os.environ)
    if not find_spec("pip"):
        pip = [shutil.which("pip") or "pip3"]
        environment = {k: v for k, v in environment.items() if not k.startswith("PYTHON")}
    words = [*pip, "download", "--quiet", *_ANY_WHEEL.split(), "--dest", into, requirement]
    try:
        ended = subprocess.run(
            words, capture_output=True, text=True, errors="replace", env=environment, check=False
        )
    except OSError:
        return "there is no pip"
    return (ended.stderr.strip() or "pip failed").splitlines()[-1] if ended.returncode else ""


def cached_wheel(package: str, version: str) -> Path:
    """Returns a wheel in defarm's cache. The first time, pip downloads it. Nothing in it runs."""
    folder, requirement = user_cache() / "wheels", f"{package}=={version}"

    def found_in(place: str | Path) -> Path | None:
        return next(Path(place).glob(f"{package}-{version}-*.whl"), None)

    if wheel := found_in(folder):
        return wheel
    folder.mkdir(parents=True, exist_ok=True)
    with Lock(folder / "lock"), tempfile.TemporaryDirectory(dir=folder) as arriving:
        if wheel := found_in(folder):
            return wheel
        print(f"Downloading {requirement} with pip, once, for its data.", file=sys.stderr)
        complaint = _download(requirement, arriving)
        if wheel := found_in(arriving):
            return wheel.replace(folder / wheel.name)
    raise DefarmError(
        f"cannot download {requirement} ({complaint}). On any machine, run "
        f"`pip download {_ANY_WHEEL} {requirement}`, and put the file into {folder}"
    )
