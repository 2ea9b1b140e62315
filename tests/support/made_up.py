"""Results folders with chosen numbers, written as the farm writes them."""

from pathlib import Path

import numpy as np

from defarm.store.encoding import encode
from defarm.store.manifest import Manifest
from defarm.store.writer import writing
from defarm.trial.cell import Cell, Needs, Result, Settings, Trial


def study(
    folder, runs, *, budget=100, target=0.01, optimum=0.0, maximize=False, reproduces=None, use="de"
):
    """runs: {(algorithm, function[, dimension, population]): a run for each seed}.

    A run is a final error, a trace {evaluations: error}, or None if it has not finished.
    """
    settings = Settings(
        budget,
        None if optimum is None else target,
        False,
        "none",
        None,
        [0, 1],
        optimum,
        maximize,
        [],
    )
    trials, results, planned = [], [], []
    for key, seeds in runs.items():
        cell = Cell(*(*key, 2, 10)[:4], {"use": use}, settings, Needs())
        planned.append([*cell.key, len(seeds)])
        for seed, run in enumerate(seeds):
            if run is not None:
                steps = run if isinstance(run, dict) else {budget: run}
                counts, errors = np.array(list(steps)), np.array(list(steps.values()), float)
                trace = {"evaluations": counts, "best_value": errors + (optimum or 0)}
                trace |= {} if optimum is None else {"best_error": errors}
                hit = next((n for n, error in steps.items() if error <= target), None)
                known = (None, None) if optimum is None else (errors[-1], hit)
                ends = (
                    counts[-1],
                    3,
                    99.0,
                    trace["best_value"][-1],
                    known[0],
                    np.zeros(cell.dimension),
                    known[1],
                )
                trials.append(Trial(cell, seed))
                results.append(Result(*ends, "budget", "", 0.0, trace))
    with writing(Path(folder), print) as writer:
        writer.begin(Manifest("job", None, [".", "."], None, planned, reproduces, {}))
        if trials:
            writer.add(encode(trials, results))
        writer.commit()
    return folder
