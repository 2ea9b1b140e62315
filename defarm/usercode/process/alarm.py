"""`evaluation_timeout`: ending one call of a model that takes too long."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

GRACE_SECONDS = 2.0  # after which a call that hears no signal is ended with its process


class Overdue(BaseException):
    """Not an Exception, so that a model's `except Exception` lets it through."""


def overdue_error(seconds: float) -> TimeoutError:
    return TimeoutError(f"an evaluation took longer than {seconds:g} s")


@contextmanager
def alarm(
    seconds: float, clock: Callable[[], float], on_wait: Callable[[float | None], None]
) -> Iterator[None]:
    """Raises Overdue in a call that is still running, and also after one that has come back late.

    clock: it may stand still, as while numba compiles.
    on_wait: is told how long to wait from now, and None at the end.
    """
    deadline = clock() + seconds

    def wait(left: float) -> None:
        on_wait(left)
        if can_ring:
            signal.setitimer(signal.ITIMER_REAL, left)

    def ring(*_: object) -> None:
        if is_calling and (left := deadline - clock()) > 0:
            wait(max(left, 0.01))
        elif is_calling:
            signal.setitimer(signal.ITIMER_REAL, 0.2)  # in case the model catches it
            raise Overdue

    is_calling = True
    can_ring = hasattr(signal, "SIGALRM") and threading.current_thread() is threading.main_thread()
    usual = signal.signal(signal.SIGALRM, ring) if can_ring else None
    try:
        wait(seconds)
        yield
        is_calling = False
    finally:
        is_calling = False
        if can_ring:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, signal.SIG_DFL if usual is None else usual)
        on_wait(None)
    if clock() > deadline:
        raise Overdue
