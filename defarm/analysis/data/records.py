"""A study as a competition records it: each run's error at the protocol's checkpoints."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from defarm.analysis.data import caveats
from defarm.analysis.data.study import Study
from defarm.analysis.data.traces import each_curve, scores_at
from defarm.errors import DefarmError
from defarm.papers.protocols import FLOOR, PROTOCOLS, Protocol
from defarm.words import counted


def floored(errors: Any) -> Any:
    return np.where(errors <= FLOOR, 0.0, errors)


def lost_traces_error(runs: int) -> DefarmError:
    return DefarmError(f"the traces of {counted(runs, 'run')} are lost; submit again")


def recorded_errors(study: Study, name: str) -> dict[str, Any]:
    """Returns each run's errors at the checkpoints of the named protocol, by trial_id."""
    when: dict[str, Any] = {}
    groups = study.trials.groupby(["dimension", "budget", "population"])["trial_id"]
    for (dimension, budget, population), names in groups:
        counts = PROTOCOLS[name].checkpoints(int(dimension), int(budget))
        if name == "cec2026":
            # It begins with the initial population, or as much of that as its next row has seen.
            counts = [min(population, counts[0]), *counts]
        when |= dict.fromkeys(names, np.maximum(counts, 1))
    found = {run: floored(scores_at(x, y, when[run])) for run, x, y in each_curve(study)}
    if len(found) < len(when):
        raise lost_traces_error(len(when) - len(found))
    return found


def differences_from(study: Study, protocol: Protocol) -> Iterator[str]:
    """Yields the reasons why figures from this study are not the competition's."""
    wanted = {(function, n) for function in protocol.functions for n in protocol.budgets}
    present = {(case.function, case.dimension) for case in study.cases}
    others = [case.title for case in study.cases if (case.function, case.dimension) not in wanted]
    if others:
        yield f"{caveats.in_brief(others)}: not part of {protocol.title}."
    if (covered := len(wanted & present)) < len(wanted):
        yield f"this covers {covered} of the {len(wanted)} problems of {protocol.title}."
    counts = {len(runs) for case in study.cases for runs in case.runs.values()}
    if counts != {protocol.runs}:
        ours = " to ".join(map(str, sorted({min(counts), max(counts)})))
        yield f"{protocol.title} has {protocol.runs} runs on each problem, and this has {ours}."
    yield from caveats.off_protocol(study.trials, protocol)
    yield from caveats.cut_short(study.trials, None, FLOOR)
