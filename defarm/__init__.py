"""defarm: an experiment farm for differential evolution."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from defarm.errors import DefarmError
from defarm.version import __version__

if TYPE_CHECKING:
    from defarm.analysis.export.command import export
    from defarm.analysis.plots.figures import plot
    from defarm.analysis.published.audit import audit
    from defarm.analysis.report.page import report
    from defarm.analysis.statistics.ranks import rank
    from defarm.analysis.statistics.scores import score
    from defarm.analysis.statistics.significance import compare
    from defarm.analysis.tables.command import table
    from defarm.analysis.tables.complexity import complexity
    from defarm.api.best import best
    from defarm.api.functions import function
    from defarm.api.minimize import minimize
    from defarm.api.results import Results, drop, load, merge
    from defarm.api.submitting import submit
    from defarm.api.tuning import tune
    from defarm.importing.command import import_runs
    from defarm.usercode.calling.algorithm import Run
    from defarm.usercode.calling.details import record
    from defarm.usercode.declaring import algorithm, objective

__all__ = [
    "DefarmError",
    "Results",
    "Run",
    "__version__",
    "algorithm",
    "audit",
    "best",
    "compare",
    "complexity",
    "drop",
    "export",
    "function",
    "import_runs",
    "load",
    "merge",
    "minimize",
    "objective",
    "plot",
    "rank",
    "record",
    "report",
    "score",
    "submit",
    "table",
    "tune",
]

# Imported on first use, so that `defarm --help` does not wait for numba, pandas and Ray.
_HOMES = {
    "Results": "api.results",
    "Run": "usercode.calling.algorithm",
    "algorithm": "usercode.declaring",
    "audit": "analysis.published.audit",
    "best": "api.best",
    "compare": "analysis.statistics.significance",
    "complexity": "analysis.tables.complexity",
    "function": "api.functions",
    "import_runs": "importing.command",
    "drop": "api.results",
    "merge": "api.results",
    "export": "analysis.export.command",
    "load": "api.results",
    "minimize": "api.minimize",
    "objective": "usercode.declaring",
    "plot": "analysis.plots.figures",
    "rank": "analysis.statistics.ranks",
    "record": "usercode.calling.details",
    "report": "analysis.report.page",
    "score": "analysis.statistics.scores",
    "submit": "api.submitting",
    "table": "analysis.tables.command",
    "tune": "api.tuning",
}


def __getattr__(name: str) -> Any:
    if name == "kit":
        return import_module("defarm.kit")
    if name not in _HOMES:
        raise AttributeError(f"module 'defarm' has no attribute {name!r}")
    return getattr(import_module(f"defarm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
