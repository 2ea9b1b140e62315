"""The clock by which files are dated."""

import sys
import time

_COARSE_CLOCK = 5  # Linux dates files by this one, which lags behind the exact time


def file_time() -> int:
    """Returns the time, in nanoseconds, that a file would get if it were written now."""
    return time.clock_gettime_ns(_COARSE_CLOCK) if sys.platform == "linux" else time.time_ns()
