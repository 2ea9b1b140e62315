"""Where a system keeps its own files, and how it spells, links and dates the others."""

import os
import shutil
import stat
import sys
import time
from contextlib import suppress
from functools import lru_cache

from defarm.system import IS_LINUX, IS_WINDOWS

HOME_VARIABLES = ["HOME", "USERPROFILE"] if IS_WINDOWS else ["HOME"]
SCRIPT_SUFFIXES = (".sh", ".bat", ".cmd", ".ps1")
_COARSE_CLOCK = 5  # Linux dates files by this one, which lags behind the exact time
_CLOCK_TICK_NS = 20_000_000  # and Windows may lag by this much
_MOST_COPIED_BYTES = 10_000_000


def installed_folders() -> list[str]:
    """Returns the folders of the system's programs and settings, and of Python's programs."""
    prefixes = (sys.prefix, sys.base_prefix)
    if IS_WINDOWS:
        names = ("SYSTEMROOT", "PROGRAMFILES", "PROGRAMFILES(X86)", "PROGRAMDATA")
        found = [os.environ[name] for name in names if name in os.environ]
        return [*found, sys.base_prefix, os.path.join(sys.prefix, "Scripts")]
    found = ["/bin", "/sbin", "/etc", "/lib", "/lib64", "/usr", "/run", "/var/cache", "/var/lib"]
    if not IS_LINUX:
        found += ["/System", "/Library", "/opt/homebrew", "/private/etc", "/private/var/db"]
    return [*found, *(os.path.join(prefix, "bin") for prefix in prefixes)]


def settings_folders() -> list[str]:
    """Returns the folders at home where libraries keep their settings and caches."""
    tools = "cache config local matplotlib ipython jupyter keras numba ray fonts conda pyenv"
    names = [f".{name}" for name in tools.split()]
    if not IS_LINUX:
        names.append("AppData" if IS_WINDOWS else "Library")
    return [os.path.expanduser(os.path.join("~", name)) for name in names]


def is_program(path: str) -> bool:
    if IS_WINDOWS:
        return path.lower().endswith((".exe", ".com", ".bat", ".cmd"))
    return os.access(path, os.X_OK)


def is_virtual(path: str) -> bool:
    """Says whether this is a device, or a view of the running system."""
    if IS_WINDOWS:
        return path.startswith("\\\\.\\")
    return path.startswith(("/proc/", "/sys/", "/dev/")) and not path.startswith("/dev/shm/")


@lru_cache(maxsize=4096)
def _spelling(folder: str, name: str) -> str:
    """Raises if there is no such file, so that only a file that exists is remembered."""
    os.lstat(os.path.join(folder, name))
    names = os.listdir(folder)
    alike = (each for each in names if each.casefold() == name.casefold())
    return name if name in names else next(alike, name)


def as_spelled_on_disk(path: str) -> str:
    """Returns one spelling for a file's name, where the file system ignores letter case."""
    if not IS_LINUX:
        folder, name = os.path.split(path)
        with suppress(OSError):
            return os.path.join(folder, _spelling(folder, name))
    return path


def path_in_copy(root: str, path: str) -> str:
    """Returns where an absolute path lies in a copy of the file system. A drive is a folder."""
    drive, rest = os.path.splitdrive(path)
    drive = drive.replace(":", "").replace("\\", "%")
    return os.path.normpath(os.path.join(root, drive, rest.lstrip(os.sep + "/")))


def path_outside_copy(root: str, path: str) -> str:
    """Undoes `path_in_copy`."""
    rest = path[len(root) :]
    if not IS_WINDOWS:
        return rest or os.sep
    drive, _, rest = rest.lstrip(os.sep).partition(os.sep)
    drive = drive.replace("%", os.sep) if drive.startswith("%") else f"{drive}:"
    return f"{drive}{os.sep}{rest}"


def link(source: str, target: str) -> None:
    """Makes `target` stand for `source`. Most users of Windows may make no symbolic links."""
    if sys.platform != "win32":
        os.symlink(source, target)
    elif os.path.isdir(source):
        import _winapi

        _winapi.CreateJunction(source, target)
    elif not os.path.exists(target):
        try:
            os.link(source, target)
        except OSError:  # it is on another drive
            if os.path.getsize(source) <= _MOST_COPIED_BYTES:
                shutil.copy(source, target)


def is_link(path: str) -> bool:
    """Says whether this is a symbolic link, or a junction."""
    with suppress(OSError):
        found = os.lstat(path)
        is_junction = getattr(found, "st_reparse_tag", 0) == 0xA0000003
        return stat.S_ISLNK(found.st_mode) or is_junction
    return False


def change_time(found: os.stat_result) -> int:
    """Returns when a file last changed, in nanoseconds. On Windows, ctime is when it was made."""
    return max(found.st_mtime_ns, found.st_ctime_ns) if IS_WINDOWS else found.st_ctime_ns


def file_time() -> int:
    """Returns the earliest time, in nanoseconds, that a file written from now on can get."""
    if sys.platform == "linux":
        return time.clock_gettime_ns(_COARSE_CLOCK)
    return time.time_ns() - (_CLOCK_TICK_NS if IS_WINDOWS else 0)
