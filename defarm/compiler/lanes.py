"""Eight floats handled as one value: explicit SIMD, with the same bits on every CPU.

A compiler may not reorder a sum, so it will not vectorise one. Here the order is written down:
eight running sums, then a fixed tree. LLVM maps the lanes to whatever registers the CPU has.
Arithmetic, comparisons and the functions below also take plain floats.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

WIDTH = 8
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)


class LanesType(types.Type):
    pass


LANES = LanesType("Lanes")
MASK = LanesType("Mask")
LANES_ARRAY = types.Array(LANES, 1, "C")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS if kind == LANES else _FLAGS)


def _order(lanes: list[int]) -> Any:
    return ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, _order(order))


def broadcast(builder: Any, scalar: Any, width: int = WIDTH) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, width), None)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INT32(0)), [0] * width)


def integers_like(value: Any, constant: int) -> Any:
    """Returns a 64-bit integer constant with as many lanes as `value`."""
    if isinstance(value.type, ir.VectorType):
        return ir.Constant(ir.VectorType(_INT64, WIDTH), [constant] * WIDTH)
    return _INT64(constant)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _lanewise(kinds: tuple[Any, ...], emit: Callable[..., Any], result: Any = None) -> Any:
    """Returns an operation's signature and code, with floats widened if any operand has lanes."""
    wide = LANES in kinds or MASK in kinds

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = []
        for value, kind in zip(arguments, kinds, strict=True):
            if not isinstance(kind, LanesType | types.Boolean):
                value = context.cast(builder, value, kind, types.float64)
                value = broadcast(builder, value) if wide else value
            operands.append(value)
        return emit(builder, *operands)

    default = LANES if wide else types.float64
    return (result or default)(*kinds), generate


def _define_binary(symbol: Any, emit: Callable[..., Any], result: Any) -> None:
    @type_callable(symbol)
    def result_type(_: Any) -> Any:
        return lambda left, right: result if {left, right} & {LANES, MASK} else None

    @lower_builtin(symbol, LanesType, LanesType)
    @lower_builtin(symbol, LanesType, types.Number)
    @lower_builtin(symbol, types.Number, LanesType)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _lanewise(signature.args, emit)[1](context, builder, signature, arguments)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


for _symbols, _emit, _result in [
    ((operator.add, operator.iadd), ir.IRBuilder.fadd, LANES),
    ((operator.sub, operator.isub), ir.IRBuilder.fsub, LANES),
    ((operator.mul, operator.imul), ir.IRBuilder.fmul, LANES),
    ((operator.truediv,), ir.IRBuilder.fdiv, LANES),
    ((operator.eq,), _comparison("=="), MASK),
    ((operator.lt,), _comparison("<"), MASK),
    ((operator.le,), _comparison("<="), MASK),
    ((operator.gt,), _comparison(">"), MASK),
    ((operator.ge,), _comparison(">="), MASK),
    ((operator.and_,), ir.IRBuilder.and_, MASK),
    ((operator.or_,), ir.IRBuilder.or_, MASK),
]:
    for _symbol in _symbols:
        _define_binary(_symbol, _emit, _result)


def _exactly_rounded(name: str) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        suffix = f"v{WIDTH}f64" if x.type == _FLOATS else "f64"
        return _call(builder, f"llvm.{name}.{suffix}", x.type, x)

    return intrinsic(lambda _, x: _lanewise((x,), emit))


absolute, sqrt, rint, floor = map(_exactly_rounded, ("fabs", "sqrt", "rint", "floor"))


@intrinsic
def where(_: Any, condition: Any, chosen: Any, other: Any) -> Any:
    return _lanewise((condition, chosen, other), ir.IRBuilder.select)


@intrinsic
def power_of_two(_: Any, n: Any) -> Any:
    """2^n for a whole n from -1022 to 1023."""

    def emit(builder: Any, n: Any) -> Any:
        # Adding 2^52 leaves the biased exponent in the lowest bits.
        biased = builder.fadd(n, ir.Constant(n.type, 2.0**52 + 1023))
        bits = builder.bitcast(biased, integers_like(n, 0).type)
        return builder.bitcast(builder.shl(bits, integers_like(n, 52)), n.type)

    return _lanewise((n,), emit)


@intrinsic
def binary_exponent(_: Any, x: Any) -> Any:
    """floor(log2 x) for a positive, normal x."""

    def emit(builder: Any, x: Any) -> Any:
        bits = builder.lshr(builder.bitcast(x, integers_like(x, 0).type), integers_like(x, 52))
        return builder.sitofp(builder.sub(bits, integers_like(x, 1023)), x.type)

    return _lanewise((x,), emit)


@intrinsic
def splat(_: Any, x: Any) -> Any:
    """Returns x in every lane."""
    return _lanewise((x,), broadcast, LANES)


@intrinsic
def positions(_: Any, start: Any) -> Any:
    """start, start + 1, ..., start + 7."""
    steps = ir.Constant(_FLOATS, [float(lane) for lane in range(WIDTH)])
    return _lanewise((start,), lambda builder, x: builder.fadd(broadcast(builder, x), steps), LANES)


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        for distance in (4, 2, 1):
            x = combine(builder, x, _shuffle(builder, x, [k ^ distance for k in range(WIDTH)]))
        return builder.extract_element(x, _INT32(0))

    return intrinsic(lambda _, x: _lanewise((x,), emit, types.float64))


total = _reduction(ir.IRBuilder.fadd)
product = _reduction(ir.IRBuilder.fmul)
largest = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def farthest(_: Any, a: Any, b: Any) -> Any:
    """max(a, b) in the sign, the exponent and 20 more bits. Negatives and NaN beat all others."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        words = ir.VectorType(_INT32, 2 * WIDTH)
        both = (builder.bitcast(each, words) for each in (a, b))
        return builder.bitcast(_call(builder, f"llvm.umax.v{2 * WIDTH}i32", words, *both), _FLOATS)

    return _lanewise((a, b), emit)


@intrinsic
def as_bits(_: Any, mask: Any) -> Any:
    def emit(builder: Any, flags: Any) -> Any:
        return builder.zext(builder.bitcast(flags, ir.IntType(WIDTH)), _INT64)

    return _lanewise((mask,), emit, types.int64)


@intrinsic
def every(_: Any, mask: Any) -> Any:
    def emit(builder: Any, flags: Any) -> Any:
        bits = builder.bitcast(flags, ir.IntType(WIDTH))
        return builder.icmp_unsigned("==", bits, bits.type(2**WIDTH - 1))

    return _lanewise((mask,), emit, types.boolean)


@intrinsic
def same_length(_: Any, rows: Any) -> Any:
    """Promises that the rows are equally long, so that a loop looks for the end of only one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip(rows, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
        shapes = [context.make_array(kind)(context, builder, row).shape for kind, row in arrays]
        first, *others = [builder.extract_value(shape, 0) for shape in shapes]
        for length in others:
            builder.assume(builder.icmp_signed("==", length, first))
        return context.get_dummy_value()

    return types.none(rows), generate


@intrinsic
def as_mask(_: Any, bits: Any, first: Any) -> Any:
    """Returns eight bits of an integer, from bit `first` up, one to a lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits, first = arguments
        if "+avx512f" in context.codegen().magic_tuple()[2]:
            return builder.bitcast(
                builder.trunc(builder.lshr(bits, first), ir.IntType(WIDTH)), _FLAGS
            )
        # With no mask registers, a blend looks at each lane's sign.
        lanes = broadcast(builder, bits)
        shifts = ir.Constant(lanes.type, [63 - k for k in range(WIDTH)])
        signs = builder.shl(lanes, builder.sub(shifts, broadcast(builder, first)))
        return builder.icmp_signed("<", signs, integers_like(lanes, 0))

    return MASK(types.int64, types.int64), generate


def _is_row(kind: Any) -> bool:
    if not isinstance(kind, types.Array):
        return False
    return kind.dtype == types.float64 and kind.ndim == 1 and kind.layout == "C"


def _locate(context: Any, builder: Any, kind: Any, row: Any, start: Any) -> tuple[Any, Any, Any]:
    """Returns the address of row[start], whether eight elements follow, and how many do."""
    array = context.make_array(kind)(context, builder, row)
    address = builder.bitcast(builder.gep(array.data, [start]), _FLOATS.as_pointer())
    left = builder.sub(builder.extract_value(array.shape, 0), start)
    return address, builder.icmp_signed(">=", left, _INT64(WIDTH)), left


def _existing(builder: Any, count: Any) -> Any:
    lanes = ir.Constant(ir.VectorType(_INT64, WIDTH), list(range(WIDTH)))
    return builder.icmp_signed("<", lanes, broadcast(builder, count))


def _load_some(builder: Any, address: Any, mask: Any) -> Any:
    masked = (address, _INT32(8), mask, ir.Constant(_FLOATS, None))
    return _call(builder, "llvm.masked.load.v8f64.p0", _FLOATS, *masked)


@intrinsic
def load(_: Any, row: Any, start: Any) -> Any:
    """row[start : start + 8], with zeros past the row's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, whole, left = _locate(context, builder, row, *arguments)
        loaded = cgutils.alloca_once(builder, _FLOATS)
        with builder.if_else(whole, likely=True) as (inside, at_end):
            with inside:
                builder.store(builder.load(address, align=8), loaded)
            with at_end:
                builder.store(_load_some(builder, address, _existing(builder, left)), loaded)
        return builder.load(loaded)

    return (LANES(row, types.int64), generate) if _is_row(row) else None


@intrinsic
def load_whole(_: Any, row: Any, start: Any) -> Any:
    """row[start : start + 8], all of which must exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_locate(context, builder, row, *arguments)[0], align=8)

    return (LANES(row, types.int64), generate) if _is_row(row) else None


@intrinsic
def prefetch(_: Any, row: Any, start: Any) -> Any:
    """Asks the CPU to bring row[start] into its nearest cache, and does not wait."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _locate(context, builder, row, *arguments)[0]
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])  # read, keep, data
        return context.get_dummy_value()

    return (types.none(row, types.int64), generate) if _is_row(row) else None


def _store_first(builder: Any, values: Any, address: Any, count: Any) -> None:
    """Stores the first `count` lanes, in pieces of 4, 2 and 1.

    A masked store would stall the loads of the row that follows.
    """
    for size in (4, 2, 1):
        done = builder.and_(count, _INT64(WIDTH - 2 * size))
        with builder.if_then(builder.trunc(builder.lshr(count, _INT64(size // 2)), ir.IntType(1))):
            piece = _shuffle(builder, values, list(range(size)))
            first = builder.gep(builder.bitcast(address, ir.DoubleType().as_pointer()), [done])
            builder.store(piece, builder.bitcast(first, piece.type.as_pointer()), align=8)
        stored = builder.icmp_unsigned("!=", builder.and_(count, _INT64(size)), _INT64(0))
        rest = _shuffle(builder, values, [(k + size) % WIDTH for k in range(WIDTH)])
        values = builder.select(stored, rest, values)


@intrinsic
def store(_: Any, row: Any, start: Any, values: Any) -> Any:
    """row[start : start + 8] = values, up to the row's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, whole, left = _locate(context, builder, row, *arguments[:2])
        with builder.if_else(whole, likely=True) as (inside, at_end):
            with inside:
                builder.store(arguments[2], address, align=8)
            with at_end:
                _store_first(builder, arguments[2], address, left)
        return context.get_dummy_value()

    return (types.none(row, types.int64, LANES), generate) if _is_row(row) and row.mutable else None


@intrinsic
def store_whole(_: Any, row: Any, start: Any, values: Any) -> Any:
    """row[start : start + 8] = values, all of which must exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _locate(context, builder, row, *arguments[:2])[0], align=8)
        return context.get_dummy_value()

    return (types.none(row, types.int64, LANES), generate) if _is_row(row) and row.mutable else None


@intrinsic
def as_lanes(_: Any, row: Any) -> Any:
    """Returns the row as an array whose elements are Lanes.

    It must start at a multiple of 64 bytes.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = context.make_array(row)(context, builder, arguments[0])
        view, size = context.make_array(LANES_ARRAY)(context, builder), _INT64(8 * WIDTH)
        data = builder.bitcast(floats.data, _FLOATS.as_pointer())
        count = builder.udiv(floats.nitems, _INT64(WIDTH))
        populate_array(view, data, [count], [size], size, floats.meminfo)
        return imputils.impl_ret_borrowed(context, builder, LANES_ARRAY, view._getvalue())

    return (LANES_ARRAY(row), generate) if _is_row(row) else None


@intrinsic
def store_columns(_: Any, matrix: Any, row: Any, column: Any, target: Any) -> Any:
    """target[j] = matrix[row : row + 8, column + j], for j = 0, ..., 7.

    Past the matrix's ends, columns are zero and the last row is repeated.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(matrix)(context, builder, arguments[0])
        height, width = cgutils.unpack_tuple(builder, source.shape)
        exist = _existing(builder, builder.sub(width, arguments[2]))
        last = builder.sub(height, _INT64(1))
        rows = []
        for k in range(WIDTH):
            i = builder.add(arguments[1], _INT64(k))
            i = builder.select(builder.icmp_signed("<", i, last), i, last)
            start = builder.gep(source.data, [builder.add(builder.mul(i, width), arguments[2])])
            rows.append(_load_some(builder, builder.bitcast(start, _FLOATS.as_pointer()), exist))
        for bit in (1, 2, 4):  # swaps that bit of the row's number with that of the column's
            low = [j if not j & bit else WIDTH + j - bit for j in range(WIDTH)]
            for k in (k for k in range(WIDTH) if not k & bit):
                rows[k], rows[k + bit] = (
                    builder.shuffle_vector(rows[k], rows[k + bit], _order([j + step for j in low]))
                    for step in (0, bit)
                )
        columns = context.make_array(target)(context, builder, arguments[3]).data
        for j, values in enumerate(rows):
            builder.store(values, builder.gep(columns, [_INT64(j)]))
        return context.get_dummy_value()

    return types.none(matrix, types.int64, types.int64, LANES_ARRAY), generate
