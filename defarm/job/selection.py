"""`--only KEY=V1,V2`: a part of a study.

`resolve` matches the request against the values that exist, in a plan or in a results folder. A
value that matches none is an error, so that a typing slip does not select nothing in silence.
"""

import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from defarm.errors import DefarmError, choose, unknown
from defarm.job.spellings import is_reordered
from defarm.trial.cell import CELL_KEY, KEY, Plan

# ["dimension=10,50"], or {"dimension": [10, 50]}.
Only = Mapping[str, object] | Iterable[str] | str | None
# A value of one key of a trial: text for the algorithm and the function, and else a whole number.
_KeyValue = Any


def _requests(only: Only) -> Iterable[tuple[str, object]]:
    """Yields pairs of a key and what is wanted of it, in whichever form they were given."""
    if isinstance(only, Mapping):
        for key, values in only.items():
            if isinstance(values, Iterable) and not isinstance(values, str):
                yield from ((key, value) for value in values)
            else:
                yield key, values
        return
    texts = [only] if isinstance(only, str) else only
    for text in texts or []:
        key, equals, values = text.partition("=")
        if not equals or not values.strip():
            raise DefarmError(f"--only takes KEY=VALUE, such as dimension=10,50; got {text!r}")
        yield key, values


def _names(key: str, wanted: str, present: Collection[str]) -> set[str]:
    """Returns the names that `wanted` stands for, by the strictest reading that finds any."""
    if wanted in present:
        return {wanted}
    name = re.escape(wanted.strip())
    # The name itself; else a label's whole sweep, or a whole suite.
    for pattern in (name, rf"{name}( \w+=.*|_f\d+)"):
        if found := {value for value in present if re.fullmatch(pattern, value, re.IGNORECASE)}:
            return found
    spelled = os.path.normpath(wanted.replace("\\", "/"))
    if found := {v for v in present if os.path.normpath(v) == spelled or is_reordered(v, wanted)}:
        return found
    if "," in wanted:  # last, because a label may hold commas itself
        return set().union(*(_names(key, part, present) for part in wanted.split(",")))
    raise DefarmError(f"--only: {unknown(key, wanted.strip(), present)}")


def _numbers(key: str, wanted: str, present: Collection[int]) -> set[int]:
    chosen: set[int] = set()
    for part in wanted.split(","):
        match = re.fullmatch(r"\s*([0-9]{1,18})\s*(?:-\s*([0-9]{1,18})\s*)?", part)
        if not match:
            raise DefarmError(
                f"--only: {key} takes whole numbers or a range like 0-9; got {part!r}"
            )
        first = int(match[1])
        last = int(match[2] or match[1])
        found = {value for value in present if first <= value <= last}
        if not found:
            known = sorted(present)
            if len(known) <= 12:
                listed = ", ".join(map(str, known))
            else:
                listed = f"{known[0]} to {known[-1]}"
            raise DefarmError(
                f"--only: there is no {key} {part.strip()}; there is {listed or 'none'}"
            )
        chosen |= found
    return chosen


def resolve(
    only: Only, present: Callable[[str], Collection[_KeyValue]]
) -> dict[str, set[_KeyValue]]:
    """Returns the chosen values of each key that is named. Each must match one that is present."""
    chosen: dict[str, set[_KeyValue]] = {}
    for written, wanted in _requests(only):
        key = choose("--only key", written, KEY)
        match = _names if key in ("algorithm", "function") else _numbers
        chosen.setdefault(key, set()).update(match(key, str(wanted), present(key)))
    return chosen


def all_seeds(some: Iterable[Sequence[int]]) -> Collection[int]:
    """Returns the union of these seeds.

    Ranges, which may hold millions, are spelled out once at most.
    """
    some = list(some)
    longest = max((each for each in some if isinstance(each, range)), key=len, default=range(0))
    # The cells of a block share one list, which need be gone through only once.
    listed = {id(each): each for each in some if not isinstance(each, range)}.values()
    others = {seed for each in listed for seed in each if seed not in longest}
    return others.union(longest) if others else longest


def narrow(plan: Plan, only: Only) -> Plan:
    """Returns the part of the plan that `only` selects."""

    def present(key: str) -> Collection[_KeyValue]:
        if key == "seed":
            return all_seeds(plan.values())
        return dict.fromkeys(getattr(cell, key) for cell in plan)

    chosen = resolve(only, present)
    narrowed: Plan = {}
    for cell, seeds in plan.items():
        if not all(getattr(cell, key) in chosen[key] for key in CELL_KEY if key in chosen):
            continue
        if "seed" in chosen:
            seeds = [seed for seed in seeds if seed in chosen["seed"]]
        if seeds:
            narrowed[cell] = seeds
    if not narrowed:
        raise DefarmError("--only: no trial matches all of these at once")
    return narrowed
