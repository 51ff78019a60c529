"""Explicit SIMD for Numba: a vector type with arithmetic, and raw pointers to load it from.

LLVM's loop vectoriser stops at 256 bits, and gives up on loops that keep several rows in registers. Here a vector is
an LLVM vector as wide as the machine's registers, which LLVM lowers for any processor. A scalar that meets a vector is
converted to the vector's type, so a Python literal never drags float32 up to float64. Multiplies and adds may fuse;
no other fast-math rule applies, so NaN and infinity behave. Nothing checks bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchsim.kernels.toolkit import simd_tails
from torchsim.kernels.toolkit.jit import inline

Vector: TypeAlias = Any
Pointer: TypeAlias = Any
_Typed: TypeAlias = tuple[Any, Callable[..., Any]]

_HAS_AVX512 = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
REGISTER_BYTES = 64 if _HAS_AVX512 else 32
_I32 = ir.IntType(32)


class VectorType(types.Type):
    """A register's worth of floats, or the truth values that compare two of them."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count))


def _vector_of(dtype: Any) -> VectorType:
    return VectorType(dtype, 8 * REGISTER_BYTES // dtype.bitwidth)


def _first_vector(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, VectorType)), None)


def _repeat(builder: Any, scalar: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, count)(ir.Undefined), scalar, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, count)(None))


def _widen(context: Any, builder: Any, value: Any, kind: Any, vector: VectorType) -> Any:
    if isinstance(kind, VectorType):
        return value
    return _repeat(builder, context.cast(builder, value, kind, vector.dtype), vector.count)


def _call(builder: Any, name: str, vector: VectorType, result: Any, args: list[Any], suffix: str = "") -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    name = f"llvm.{name}.v{vector.count}f{vector.dtype.bitwidth}{suffix}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _define_operator(function: Any, emit: Callable[[Any, Any, Any], Any], compares: bool = False) -> None:
    def result(left: Any, right: Any) -> Any:
        vector = _first_vector(left, right)
        return VectorType(types.boolean, vector.count) if vector is not None and compares else vector

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _first_vector(*signature.args)
        left, right = (_widen(context, builder, *pair, vector) for pair in zip(args, signature.args, strict=True))
        return emit(builder, left, right)

    type_callable(function)(lambda context: result)
    for kinds in ((VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)):
        lower_builtin(function, *kinds)(lower)


def _arithmetic(instruction: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, left, right: getattr(builder, instruction)(left, right, flags=("contract",))


def _comparison(symbol: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_operator(getattr(operator, _name), _arithmetic(_instruction))
    _define_operator(getattr(operator, "i" + _name), _arithmetic(_instruction))
for _name, _symbol in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")):
    _define_operator(getattr(operator, _name), _comparison(_symbol), compares=True)


@type_callable(operator.add)
def _type_advance(context: Any) -> Callable[[Any, Any], Any]:
    return lambda left, right: left if isinstance(left, types.CPointer) and isinstance(right, types.Integer) else None


@lower_builtin(operator.add, types.CPointer, types.Integer)
def _advance(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(args[0], [args[1]])


@intrinsic
def pointer(typing: Any, address: Any, like: Any) -> _Typed:
    """The integer `address` as a pointer to elements of the type of `like`: a scalar, an array or a pointer."""
    kind = types.CPointer(getattr(like, "dtype", like))

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(kind))

    return kind(address, like), lower


@intrinsic
def start_of(typing: Any, array: Any) -> _Typed:
    """A pointer to the first element of a contiguous array, which the kernel's caller keeps alive."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), lower


@intrinsic
def lanes(typing: Any, like: Any) -> _Typed:
    """The number of elements in a vector loaded from `like`."""
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, _vector_of(like.dtype).count)


@intrinsic
def splat(typing: Any, value: Any, like: Any) -> _Typed:
    """`value` in every lane of a vector of the element type of `like`: a pointer, an array or a vector."""
    vector = _vector_of(like.dtype)
    return vector(value, like), lambda context, builder, _, args: _widen(context, builder, args[0], value, vector)


def _lanes_below(builder: Any, count: Any, vector: VectorType) -> Any:
    indices = ir.VectorType(_I32, vector.count)(list(range(vector.count)))
    return builder.icmp_signed("<", indices, _repeat(builder, builder.trunc(count, _I32), vector.count))


@intrinsic
def load(typing: Any, source: Any) -> _Typed:
    """The vector at `source`, which need not be aligned."""
    vector = _vector_of(source.dtype)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.bitcast(args[0], context.get_value_type(vector).as_pointer()), align=1)

    return vector(source), lower


@intrinsic
def store(typing: Any, destination: Any, value: Any) -> _Typed:
    """Write a vector at `destination`, which need not be aligned."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[1], builder.bitcast(args[0], args[1].type.as_pointer()), align=1)

    return types.void(destination, _vector_of(destination.dtype)), lower


@intrinsic
def load_first(typing: Any, source: Any, count: Any) -> _Typed:
    """The first `count` elements at `source`, then zeros. Memory past them is not touched."""
    vector = _vector_of(source.dtype)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        if not _HAS_AVX512:
            return simd_tails.load(builder, source=args[0], count=args[1], kind=kind)
        operands = [builder.bitcast(args[0], kind.as_pointer()), _I32(1), _lanes_below(builder, args[1], vector)]
        return _call(builder, "masked.load", vector, kind, [*operands, kind(None)], ".p0")

    return vector(source, types.int64), lower


@intrinsic
def _store_masked(typing: Any, destination: Any, value: Any, count: Any) -> _Typed:

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(args[0], args[1].type.as_pointer())
        operands = [args[1], address, _I32(1), _lanes_below(builder, args[2], value)]
        _call(builder, "masked.store", value, ir.VoidType(), operands, ".p0")

    return types.void(destination, _vector_of(destination.dtype), types.int64), lower


def _in_pieces(*, adds: bool) -> Any:
    def typed(typing: Any, destination: Any, value: Any, count: Any) -> _Typed:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
            simd_tails.store(builder, destination=args[0], count=args[2], value=args[1], adds=adds)

        return types.void(destination, _vector_of(destination.dtype), types.int64), lower

    return intrinsic(typed)


@inline
def _store_whole_or_masked(destination: Pointer, value: Vector, count: int) -> None:
    if count >= lanes(destination):
        store(destination, value)
    else:
        _store_masked(destination, value, count)


@inline
def _add_masked(destination: Pointer, value: Vector, count: int) -> None:
    _store_whole_or_masked(destination, load_first(destination, count) + value, count)


store_first = _store_whole_or_masked if _HAS_AVX512 else _in_pieces(adds=False)
"""`store_first(destination, value, count)` writes no more than the first `count` lanes of a vector."""
add_first = _add_masked if _HAS_AVX512 else _in_pieces(adds=True)
"""The same, adding them to what is there."""


@intrinsic
def keep_first(typing: Any, value: Any, count: Any) -> _Typed:
    """The first `count` lanes of a vector, then zeros."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, count = args
        return builder.select(_lanes_below(builder, count, value), vector, vector.type(None))

    return value(value, types.int64), lower


@intrinsic
def where(typing: Any, condition: Any, yes: Any, no: Any) -> _Typed:
    """Choose lane by lane. One of `yes` and `no` may be a scalar."""
    vector = _first_vector(yes, no)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(
            args[0], _widen(context, builder, args[1], yes, vector), _widen(context, builder, args[2], no, vector)
        )

    return vector(condition, yes, no), lower


def _unary(name: str) -> Any:
    def typed(typing: Any, value: Any) -> _Typed:
        return value(value), lambda context, builder, _, args: _call(builder, name, value, args[0].type, [args[0]])

    return intrinsic(typed)


sqrt, absolute = _unary("sqrt"), _unary("fabs")


@inline
def at_least(value: Vector, bound: Any) -> Vector:
    """The larger in each lane. NaN in `value` stays."""
    return where(value < bound, bound, value)


@inline
def at_most(value: Vector, bound: Any) -> Vector:
    """The smaller in each lane. NaN in `value` stays."""
    return where(value > bound, bound, value)


@intrinsic
def _exp(typing: Any, value: Any) -> _Typed:
    """eˣ as 2ⁿ times a Taylor series, to the last bit or two, for x that keeps it a normal number."""
    bits = value.dtype.bitwidth
    mantissa, bias, degree = (23, 127, 6) if bits == 32 else (52, 1023, 13)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        whole = ir.VectorType(ir.IntType(bits), value.count)

        def fused(left: Any, right: Any, addend: Any) -> Any:
            return _call(builder, "fmuladd", value, kind, [left, right, addend])

        def constant(number: float, of: Any = kind) -> Any:
            return of([number] * value.count)

        magic = constant(1.5 * 2**mantissa + bias)  # Adding it rounds to n, and leaves n + bias in the low bits.
        shifted = fused(args[0], constant(1 / math.log(2)), magic)
        rest = fused(builder.fsub(shifted, magic), constant(-math.log(2)), args[0])
        series = constant(1 / math.factorial(degree))
        for power in reversed(range(degree)):
            series = fused(series, rest, constant(1 / math.factorial(power)))
        scale = builder.shl(builder.bitcast(shifted, whole), constant(mantissa, whole))
        return builder.fmul(series, builder.bitcast(scale, kind))

    return value(value), lower


@inline
def decay(value: Vector) -> Vector:
    """e⁻ˣ for x ≥ 0. Past e⁻⁴⁰ it is 0, which keeps products clear of denormal numbers, on which a processor crawls."""
    return where(value > 40, 0, _exp(0 - at_most(value, 40)))


@inline
def sigmoid(value: Vector) -> Vector:
    """1 / (1 + e⁻ˣ), with x taken as at least −20."""
    return 1 / (1 + _exp(0 - at_most(at_least(value, -20), 40)))


def _shuffle(order: Callable[[int, int], int]) -> Any:
    """A function of two vectors whose lane i is lane `order(i, lanes)` of the two end to end."""

    def typed(typing: Any, first: Any, second: Any) -> _Typed:
        indices = ir.VectorType(_I32, first.count)([order(lane, first.count) for lane in range(first.count)])
        return first(first, second), lambda context, builder, _, args: builder.shuffle_vector(*args, indices)

    return intrinsic(typed)


_evens = _shuffle(lambda lane, _: 2 * lane)
_odds = _shuffle(lambda lane, _: 2 * lane + 1)
_delayed = _shuffle(lambda lane, count: lane + count - 1)
zip_low = _shuffle(lambda lane, count: lane // 2 + lane % 2 * count)
zip_high = _shuffle(lambda lane, count: (lane + count) // 2 + lane % 2 * count)


@inline
def load_complex(source: Pointer, count: int) -> tuple[Vector, Vector]:
    """The real and the imaginary parts of the first `count` complex numbers, then zeros."""
    step = lanes(source)
    low = load_first(source, 2 * count)
    high = load_first(source + step, 2 * count - step)
    return _evens(low, high), _odds(low, high)


@inline
def load_complex_after(source: Pointer, count: int) -> tuple[Vector, Vector]:
    """As `load_complex`, with a zero before the first number."""
    real, imaginary = load_complex(source, count)
    return _delayed(splat(0, source), real), _delayed(splat(0, source), imaginary)


@inline
def store_complex(destination: Pointer, real: Vector, imaginary: Vector, count: int) -> None:
    """Write no more than `count` complex numbers."""
    step = lanes(destination)
    store_first(destination, zip_low(real, imaginary), 2 * count)
    store_first(destination + step, zip_high(real, imaginary), 2 * count - step)


@inline
def get(slots: Pointer, index: int) -> Vector:
    """One of a row of vectors."""
    return load(slots + index * lanes(slots))


@inline
def put(slots: Pointer, index: int, value: Vector) -> None:
    """Set one of a row of vectors."""
    store(slots + index * lanes(slots), value)


@inline
def add(slots: Pointer, index: int, value: Vector) -> None:
    """Add to one of a row of vectors."""
    put(slots, index, get(slots, index) + value)


@inline
def skip(slots: Pointer, count: int) -> Pointer:
    """A row of vectors without its first `count`."""
    return slots + count * lanes(slots)


@intrinsic
def add_pair(typing: Any, destination: Any, first: Any, second: Any) -> _Typed:
    """Add two numbers to two neighbours in memory, with one load and one store."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pair = ir.VectorType(args[1].type, 2)(ir.Undefined)
        for lane in (0, 1):
            pair = builder.insert_element(pair, args[1 + lane], _I32(lane))
        address = builder.bitcast(args[0], pair.type.as_pointer())
        builder.store(builder.fadd(builder.load(address, align=1), pair), address, align=1)

    return types.void(destination, destination.dtype, destination.dtype), lower


@intrinsic
def bits(typing: Any, condition: Any) -> _Typed:
    """A comparison as an integer, with bit i for lane i."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(condition.count)), ir.IntType(64))

    return types.int64(condition), lower


@intrinsic
def count_bits(typing: Any, value: Any) -> _Typed:
    """How many bits of an integer are set."""
    return types.int64(types.int64), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def store_whole(typing: Any, destination: Any, value: Any) -> _Typed:
    """Write the whole part of each lane to a pointer to int32. The lanes must fit."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        whole = builder.fptosi(args[1], ir.VectorType(_I32, value.count))
        builder.store(whole, builder.bitcast(args[0], whole.type.as_pointer()), align=1)

    return types.void(types.CPointer(types.int32), value), lower


@intrinsic
def recast(typing: Any, source: Any, like: Any) -> _Typed:
    """The same memory, as elements of the type of the scalar `like`."""
    kind = types.CPointer(like)
    return kind(source, like), lambda context, builder, _, args: builder.bitcast(args[0], context.get_value_type(kind))


@inline
def fill(memory: Pointer, count: int, value: float) -> None:
    """Set `count` elements, rounded up to whole vectors."""
    for i in range(0, count, lanes(memory)):
        store(memory + i, splat(value, memory))


@intrinsic
def total(typing: Any, value: Any) -> _Typed:
    """The sum of the lanes, added in pairs."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        summed = args[0]
        half = value.count // 2
        while half:
            order = ir.VectorType(_I32, value.count)([lane ^ half for lane in range(value.count)])
            summed = builder.fadd(summed, builder.shuffle_vector(summed, summed, order))
            half = half // 2
        return builder.extract_element(summed, _I32(0))

    return value.dtype(value), lower


@intrinsic
def claim(typing: Any, counter: Any) -> _Typed:
    """Take the next job number from the first element of an array that all threads share."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), lower
