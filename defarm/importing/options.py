"""What the user has said about a source, to settle what the source leaves open."""

import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from defarm.errors import DefarmError

# ["NAME=VALUE"] as on the command line, or {"NAME": "VALUE"}.
Pairs = Mapping[str, object] | Iterable[str] | str | None


@dataclass(frozen=True)
class Options:
    """The options of `import_runs`, checked. Its docstring says what each means."""

    label: str
    protocol: str | None = None
    numbering: str | None = None
    order: str | None = None
    holds: str | None = None
    budget: int | None = None
    decimal: str | None = None
    roles: dict[str, str] = field(default_factory=dict)  # from --column, by the column's name
    only: list[tuple[str, str]] = field(default_factory=list)  # a name may end in the ! of !=
    sheet: str | None = None  # from --only sheet=NAME
    folders_protocol: str | None = None


def pairs_in(option: str, given: Pairs) -> list[tuple[str, str]]:
    """Returns the names, in lower case, and their values. A list of values has commas between."""
    if isinstance(given, Mapping):
        pairs = [(str(name), _joined(value)) for name, value in given.items()]
    else:
        pairs = []
        texts = [given] if isinstance(given, str) else given
        for text in texts or []:
            name, equals, value = text.partition("=")
            if not equals:
                raise DefarmError(f"{option} takes NAME=VALUE; got {text!r}")
            pairs.append((name, value))
    return [(name.strip().casefold(), value.strip()) for name, value in pairs]


def _joined(value: object) -> str:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return ",".join(map(str, value))
    return str(value)


def in_c_numbering(number: int, numbering: str | None) -> int:
    """Returns a function's number in the organisers' C code. "1-29" closes the gap that F2 left."""
    return number + 1 if numbering == "1-29" and number > 1 else number


def flag(option: str, name: str, value: str) -> str:
    """Spells an option for a message, so that it can be pasted into a shell."""
    return f"--{option} {shlex.quote(f'{name}={value}')}"
