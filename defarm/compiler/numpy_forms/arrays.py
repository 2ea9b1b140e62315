"""What all the forms share, and lists in the place of arrays and of indices."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import imputils
from numba.core.errors import TypingError
from numba.extending import lower_builtin, type_callable

from defarm.compiler.jit import by_types

FORMS: dict[Any, Any] = {}  # NumPy's function, and ours
SEQUENCES = (types.List, types.BaseTuple)


def checked(choose: Callable[..., Any]) -> Any:
    return by_types(choose, boundscheck=True, forceinline=False, _nrt=True)


def form_of(*originals: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator. Its function is called with the arguments' types, and returns their code."""

    def define(choose: Callable[..., Any]) -> Any:
        form = checked(choose)
        FORMS.update(dict.fromkeys(originals, form))
        return form

    return define


def is_none(kind: Any) -> bool:
    return kind is None or kind == types.none or kind == types.Omitted(None)


def constant(kind: Any, name: str) -> Any:
    """Returns the value of an argument that decides the type of the result."""
    if isinstance(kind, types.Literal):
        return kind.literal_value
    if isinstance(kind, types.Omitted):
        return kind.value
    if isinstance(kind, types.Type):
        raise TypingError(f"`{name}` must be written out as a constant")
    return kind


def dimensions(kind: Any) -> int:
    """Returns those of the array that `as_array` would make."""
    if isinstance(kind, types.Array):
        return int(kind.ndim)
    if isinstance(kind, types.List):
        return 1 + dimensions(kind.dtype)
    if isinstance(kind, types.BaseTuple):
        return 1 + dimensions(kind.types[0])
    return int(isinstance(kind, types.RangeType))


def _number_type(kind: Any) -> Any:
    return _number_type(kind.dtype) if isinstance(kind, types.Array | types.List) else kind


def _holds_arrays(kind: Any) -> bool:
    if isinstance(kind, types.List | types.UniTuple):
        return isinstance(kind.dtype, types.Array) or _holds_arrays(kind.dtype)
    return isinstance(kind, types.BaseTuple) and any(isinstance(k, types.Array) for k in kind)


@checked
def as_array(a: Any) -> Any:
    """Makes an array of a list, a tuple or a range, and leaves anything else as it is."""
    if isinstance(a, types.RangeType):
        return lambda a: np.arange(a.start, a.stop, a.step)
    if not isinstance(a, SEQUENCES):
        return lambda a: a
    if not _holds_arrays(a):
        return lambda a: np.array(a)
    if not isinstance(a, types.List):
        return lambda a: np.stack(a)
    number, nothing = _number_type(a), (0,) * dimensions(a)

    def stacked(a: Any) -> Any:
        if len(a) == 0:
            return np.empty(nothing, number)
        shape = as_array(a[0]).shape
        whole = np.empty((len(a),) + shape, number)  # noqa: RUF005  (numba cannot unpack here)
        numbers = whole.reshape(-1)
        size = 0
        for each in a:
            row = as_array(each)
            if row.shape != shape:
                raise ValueError("all the arrays in a list must have the same shape")
            for value in row.flat:
                numbers[size] = value
                size = size + 1
        return whole

    return stacked


@form_of(np.array)
def array(object: Any) -> Any:
    if isinstance(object, types.Array):
        return lambda object: object.copy()
    if isinstance(object, (*SEQUENCES, types.RangeType)):
        return lambda object: as_array(object)
    return lambda object: np.array(object)


@form_of(np.asarray)
def asarray(a: Any) -> Any:
    return lambda a: np.asarray(as_array(a))


@form_of(np.clip)
def clip(a: Any, a_min: Any, a_max: Any) -> Any:
    if isinstance(a, types.Array):
        return lambda a, a_min, a_max: np.clip(a, a_min, a_max)
    if is_none(a_min):
        return lambda a, a_min, a_max: np.minimum(as_array(a), a_max)
    if is_none(a_max):
        return lambda a, a_min, a_max: np.maximum(as_array(a), a_min)
    return lambda a, a_min, a_max: np.minimum(np.maximum(as_array(a), a_min), a_max)


def _is_wide_mask(index: Any) -> bool:
    return isinstance(index, types.Array) and index.dtype == types.boolean and index.ndim > 1


def _needs_converting(indexed: Any, index: Any) -> bool:
    is_listed = isinstance(index, types.List | types.RangeType)
    return isinstance(indexed, types.Array) and (is_listed or _is_wide_mask(index))


@checked
def as_index(indexed: Any, index: Any) -> Any:
    """Turns lists, ranges and masks of several dimensions into indices that numba takes."""
    if not _needs_converting(indexed, index):
        return None
    if not _is_wide_mask(index):
        return lambda indexed, index: as_array(index)
    count = index.ndim

    def places(indexed: Any, index: Any) -> Any:
        for axis in range(count):
            if index.shape[axis] != indexed.shape[axis]:
                raise IndexError("a boolean index must have the shape of the array")
        return np.nonzero(index)

    return places


# Any other index stays as it is, with no function to compile.
@type_callable(as_index)
def _type_of_a_plain_index(_: Any) -> Any:
    return lambda indexed, index: None if _needs_converting(indexed, index) else index


@lower_builtin(as_index, types.Any, types.Any)
def _plain_index(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return imputils.impl_ret_borrowed(context, builder, signature.return_type, arguments[1])
