"""Run-time checks for the three places that use another project's private names.

Those are `compiler/` for numba, `internals.py` for CPython and NumPy, and `farm/ray/private.py`
for Ray. A version that has not been tested gets a warning. One that breaks an assumption gets an
error, as defarm could otherwise go on with wrong results.
"""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

from defarm.errors import DefarmError


def _release(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


@dataclass(frozen=True, kw_only=True)
class Dependency:
    name: str
    installed: str
    oldest_tested: str
    newest_tested: str

    @property
    def _tested(self) -> str:
        if self.oldest_tested == self.newest_tested:
            return f"{self.name} {self.oldest_tested}"
        return f"{self.name} {self.oldest_tested} to {self.newest_tested}"

    def warn_if_untested(self) -> None:
        oldest = _release(self.oldest_tested)
        newest = _release(self.newest_tested)
        if not oldest <= _release(self.installed) <= newest:
            warnings.warn(
                f"defarm has not been tested with {self.name} {self.installed}, and relies on its "
                f"internals. If anything fails, use {self._tested}.",
                stacklevel=2,
            )

    def require(self, holds: bool, assumption: str) -> None:
        if not holds:
            raise DefarmError(
                f"defarm cannot run on {self.name} {self.installed}: it needs {assumption}. "
                f"Use {self._tested}"
            )

    def require_names(self, owner: object, names: Iterable[str]) -> None:
        """For names that defarm overrides or sets. If one were gone, nothing else would fail."""
        for name in names:
            self.require(hasattr(owner, name), f"{getattr(owner, '__name__', owner)}.{name}")
