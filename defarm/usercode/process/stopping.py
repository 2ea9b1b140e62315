"""Stopping a trial from outside, even if its code catches every exception."""

from typing import NoReturn

# While this holds an exception, nothing more is evaluated and the trial has no result.
pending: list[BaseException] = []


class SharedFile(BaseException):
    """The code passes data through this file, which other trials may be using."""


class Edited(BaseException):
    """A file is no longer as it was submitted, so the trial starts again on the submitted copy."""


def stop(reason: BaseException) -> NoReturn:
    pending.append(reason)
    raise pending[0]
