"""The Run as the kit shows it: a few of its fields, none of which can be changed."""

from typing import Any

from defarm.compiler import structref, types
from defarm.compiler.jit import kernel
from defarm.compiler.views import Shown, ViewType, as_view, struct_behind
from defarm.core.run import RUN
from defarm.core.types import VECTOR, Vector

_CONSTANT = VECTOR.copy(readonly=True)
VIEW = ViewType(
    name="Run",
    struct=RUN,
    shown={
        "evaluations": Shown("evaluations", types.int64),
        "budget": Shown("budget", types.int64),
        "local_searches": Shown("local_searches", types.int64),
        "lower": Shown("box_lower", _CONSTANT),
        "upper": Shown("box_upper", _CONSTANT),
    },
)
inner_run = struct_behind


class Run(structref.StructRefProxy):
    """An algorithm's only way to the objective. It counts, keeps the best point and the trace."""

    @property
    def evaluations(self) -> int:
        """The number of evaluations that have been made."""
        return int(_shown(self)[0])

    @property
    def budget(self) -> int:
        """The number of evaluations that may be made."""
        return int(_shown(self)[1])

    @property
    def local_searches(self) -> int:
        """The number of local searches that have been begun."""
        return int(_shown(self)[2])

    @property
    def lower(self) -> Vector:
        """The lower bounds; for a function that has none, those of the initial range."""
        return _shown(self)[3]

    @property
    def upper(self) -> Vector:
        """The upper bounds."""
        return _shown(self)[4]


structref.define_boxing(ViewType, Run)


@kernel
def view_of(run: Any) -> Run:
    return as_view(run, VIEW)


@kernel
def _shown(run: Any) -> tuple[Any, ...]:
    return run.evaluations, run.budget, run.local_searches, run.lower, run.upper
