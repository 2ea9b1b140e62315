"""One optimisation in this process, with no job file, folder or Ray."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from defarm.errors import DefarmError
from defarm.job.functions import dimensions_of, own_function, plain
from defarm.job.keys import Problems
from defarm.job.labels import read_labels
from defarm.job.planning import cells_at
from defarm.job.validation import checked
from defarm.own.code import Code
from defarm.own.declared import declared
from defarm.own.finding import OwnCode
from defarm.own.hosting import unload_all
from defarm.trial.cell import Trial
from defarm.trial.running import run_trial

_MESSAGES = {
    "budget": "The budget is spent.",
    "target": "The target is reached.",
    "stagnation": "The population stopped changing.",
    "collapse": "The population collapsed into one point.",
    "local_searches": "The limit on local searches is reached.",
    "returned": "The algorithm returned.",
}


class _InThisProcess(OwnCode):
    def find(self, use: Any, name: str, *more: Any, **named: Any) -> tuple[Code, Any]:
        """Nothing is stored, so a callable needs no watching unless it asks for scratch."""
        if callable(use) and not declared(use).scratch:
            return Code(name, live=[use]), use
        return super().find(use, name)


def minimize(
    f: Callable[..., Any],
    bounds: ArrayLike | Bounds | None = None,
    *,
    algorithm: str | Callable[..., Any] = "de",
    budget: int | float | str = "10000 * dim",
    seed: int = 0,
    target: float | None = None,
    **parameters: Any,
) -> OptimizeResult:
    """Optimises `f(x)` within `bounds`, one (lower, upper) pair per variable.

    `parameters` are those of the algorithm, with `population` and `repair`. With a `target` and
    an optimum from `@defarm.objective`, the run ends once the error is that small. The result has
    `x`, `fun`, `nfev`, `nit`, `success` and `message`, as SciPy's has, and `trace`.
    """
    if not callable(f):
        raise DefarmError(f"f must be a function; got {f!r}")
    pairs = plain(declared(f).bounds if bounds is None else bounds)
    if not (isinstance(pairs, list) and pairs and isinstance(pairs[0], list)):
        raise DefarmError("bounds: give one (lower, upper) pair per variable")
    table = {"bounds": pairs, "dimensions": len(pairs), "budget": budget, "seeds": [seed]}
    if target is not None:
        table |= {"target": target, "stop_at_target": True}
    block = checked(Problems, plain(table) | {"functions": [f]})

    with _InThisProcess(Path.cwd()) as here:
        labels = read_labels({"algorithm": {"use": algorithm} | plain(parameters)}, here)
        function = own_function("f", here.find(f, "f")[0], declared(f), block)
    cell, *others = cells_at(function, dimensions_of(function, block.dimensions)[0], labels, block)
    if others:
        raise DefarmError("minimize makes one run; to sweep a list of values, use submit")
    try:
        result = run_trial(Trial(cell, block.seeds[0]))
    finally:
        if any(code.snapshot for code in cell.own_code.values()):
            unload_all()
    return OptimizeResult(
        x=result.best_x,
        fun=result.best_value,
        nfev=result.evaluations,
        nit=result.generations,
        success=target is None or result.evaluations_to_target is not None,
        message=_MESSAGES[result.stop_reason],
        trace=result.trace,
    )
