"""The Run as the kit shows it: a few of its fields, none of which can be changed."""

from typing import Any

from numba import types
from numba.core import errors, imputils
from numba.core.typing.templates import AttributeTemplate
from numba.experimental import structref
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from defarm.core.jit import kernel
from defarm.core.run import RUN
from defarm.core.structs import fields_of
from defarm.core.types import VECTOR, Vector

_CONSTANT = VECTOR.copy(readonly=True)
_SHOWN = {
    "evaluations": ("evaluations", types.int64),
    "budget": ("budget", types.int64),
    "local_searches": ("local_searches", types.int64),
    "lower": ("box_lower", _CONSTANT),
    "upper": ("box_upper", _CONSTANT),
}


class _ViewType(types.StructRef):
    def __init__(self) -> None:
        super().__init__(list(RUN.field_dict.items()))
        self.name = "Run"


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


register_model(_ViewType)(models.StructRefModel)
structref.define_boxing(_ViewType, Run)
VIEW = _ViewType()


@infer_getattr
class _Fields(AttributeTemplate):
    key = _ViewType

    def generic_resolve(self, _: Any, name: str) -> Any:
        return _SHOWN[name][1] if name in _SHOWN else None


@lower_getattr_generic(_ViewType)
def _get(context: Any, builder: Any, _: Any, view: Any, name: str) -> Any:
    field, kind = _SHOWN[name]
    value = getattr(fields_of(context, builder, RUN, view), field)
    return imputils.impl_ret_borrowed(context, builder, kind, value)


@lower_setattr_generic(_ViewType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    raise errors.TypingError(f"run.{name} cannot be changed")


def _cast(given: Any, wanted: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return imputils.impl_ret_borrowed(context, builder, wanted, arguments[0])

    return intrinsic(lambda _, run: (wanted(run), generate) if run == given else None)


inner_run, _view = _cast(VIEW, RUN), _cast(RUN, VIEW)


@kernel
def view_of(run: Any) -> Run:
    return _view(run)


@kernel
def _shown(run: Any) -> tuple[Any, ...]:
    return run.evaluations, run.budget, run.local_searches, run.lower, run.upper
