"""Noticing a Ctrl-C that this process has not been given."""

import shutil
import subprocess
from contextlib import suppress


class CtrlCWitness:
    """During `os.system` a process ignores Ctrl-C. Another one in its group ends by it."""

    def __init__(self) -> None:
        echo, pipe = shutil.which("cat"), subprocess.PIPE
        self._echo = subprocess.Popen([echo], stdin=pipe, stdout=pipe, bufsize=0) if echo else None

    def has_seen_it(self) -> bool:
        if not (self._echo and self._echo.stdin and self._echo.stdout):
            return False
        with suppress(OSError):
            self._echo.stdin.write(b".")
            if self._echo.stdout.read(1):
                return False
        return True

    def close(self) -> None:
        if self._echo:
            with self._echo:
                self._echo.kill()
