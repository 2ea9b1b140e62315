"""The settings of a Python process that a script may change, to be saved and put back."""

import decimal
import logging
import multiprocessing.context
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Settings = dict[str, Any]
_UNCONFIGURED = (logging.NOTSET, (), (), True, False)
_streams: list[Any] = []  # a wrapper that is collected would close the stream under it


class _Setting(NamedTuple):
    get: Callable[[], Any]
    set: Callable[[Any], Any]


def _attribute(owner: Any, name: str) -> _Setting:
    return _Setting(lambda: getattr(owner, name), lambda value: setattr(owner, name, value))


def _list(name: str) -> _Setting:
    return _Setting(lambda: list(getattr(sys, name)), lambda value: setattr(sys, name, list(value)))


def _stream(name: str) -> _Setting:
    def put(stream: Any) -> None:
        if (other := getattr(sys, name)) not in _streams:
            _streams.append(other)
        setattr(sys, name, stream)

    return _Setting(lambda: getattr(sys, name), put)


def _handler(number: signal.Signals) -> _Setting:
    def put(handler: Any) -> None:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(number, handler)

    return _Setting(lambda: signal.getsignal(number), put)


def _folder() -> str | None:
    try:
        return os.getcwd()
    except FileNotFoundError:
        return None


def _set_environment(wanted: dict[str, str]) -> None:
    for name in os.environ.keys() - wanted.keys():
        del os.environ[name]
    os.environ.update(wanted.items() - os.environ.items())


def _set_filters(filters: list[Any]) -> None:
    warnings.resetwarnings()
    warnings.filters.extend(filters)  # type: ignore[attr-defined]


def _loggers() -> dict[str, logging.Logger]:
    named = list(logging.root.manager.loggerDict.items())
    return {"": logging.root} | {n: each for n, each in named if isinstance(each, logging.Logger)}


def _logging() -> dict[str, Any]:
    states = {
        name: (each.level, tuple(each.handlers), tuple(each.filters), each.propagate, each.disabled)
        for name, each in _loggers().items()
    }
    return {name: state for name, state in states.items() if state != _UNCONFIGURED}


def _set_logging(wanted: dict[str, Any]) -> None:
    for name, each in _loggers().items():
        each.level, handlers, filters, each.propagate, each.disabled = wanted.get(
            name, _UNCONFIGURED
        )
        each.handlers, each.filters = list(handlers), list(filters)
    logging.root.setLevel(logging.root.level)  # clears what the loggers remember


def _decimals() -> dict[str, Any]:
    names = ("prec", "rounding", "Emin", "Emax", "clamp")
    context = decimal.getcontext()
    return {name: getattr(context, name) for name in names} | {"traps": dict(context.traps)}


def _plot_style() -> dict[str, Any] | None:
    style = getattr(sys.modules.get("matplotlib"), "rcParams", None)
    return style and {key: value for key, value in dict.items(style) if key != "backend"}


def _set_plot_style(style: dict[str, Any] | None) -> None:
    if style is None:
        sys.modules["matplotlib"].rc_file_defaults()
    else:
        dict.update(sys.modules["matplotlib"].rcParams, style)


_SIGNALS = ("SIGINT", "SIGTERM", "SIGALRM", "SIGCHLD", "SIGHUP", "SIGPIPE", "SIGUSR1", "SIGUSR2")
_SETTINGS = {
    "argv": _list("argv"),
    "path": _list("path"),
    "folder": _Setting(_folder, lambda folder: os.chdir(folder or ".")),
    "environment": _Setting(os.environ.copy, _set_environment),
    "bytecode": _attribute(sys, "dont_write_bytecode"),
    "exceptions": _attribute(sys, "excepthook"),
    "recursion": _Setting(sys.getrecursionlimit, sys.setrecursionlimit),
    "warnings": _Setting(lambda: list(warnings.filters), _set_filters),
    "warning display": _attribute(warnings, "showwarning"),
    "logging": _Setting(_logging, _set_logging),
    "logging off": _Setting(lambda: logging.root.manager.disable, logging.disable),
    "numpy errors": _Setting(np.geterr, lambda state: np.seterr(**state)),
    "numpy printing": _Setting(np.get_printoptions, lambda state: np.set_printoptions(**state)),
    "decimals": _Setting(_decimals, lambda state: decimal.setcontext(decimal.Context(**state))),
    "start method": _attribute(multiprocessing.context._default_context, "_actual_context"),
    "plot style": _Setting(_plot_style, _set_plot_style),
    **{name: _stream(name) for name in ("stdin", "stdout", "stderr")},
    **{name: _handler(getattr(signal, name)) for name in _SIGNALS if hasattr(signal, name)},
}


def current() -> Settings:
    return {name: setting.get() for name, setting in _SETTINGS.items()}


def apply(settings: Settings) -> None:
    for name, value in settings.items():
        _SETTINGS[name].set(value)


def differing(settings: Settings, others: Settings) -> Settings:
    return {name: value for name, value in settings.items() if value != others[name]}


def restore(settings: Settings) -> None:
    apply({name: value for name, value in settings.items() if value != _SETTINGS[name].get()})


def new_log_files(settings: Settings, earlier: Settings) -> list[logging.FileHandler]:
    now, before = (
        {handler for state in each["logging"].values() for handler in state[1]}
        for each in (settings, earlier)
    )
    return [handler for handler in now - before if isinstance(handler, logging.FileHandler)]


def of_a_script(path: str, search_path: list[str], folder: str) -> Settings:
    """How a file finds Python when it is run with no arguments, whoever imports it."""
    return {
        "argv": [path],
        "path": [*search_path, *sys.path],
        "folder": folder,
        "bytecode": True,
        "logging": _logging() | {"": (logging.WARNING, *_UNCONFIGURED[1:])},
        "numpy errors": {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"},
        "start method": None,
    }
