"""A Numba type that holds one number for each row of a tile.

With it a kernel is written as the formula for a single row and runs on `WIDTH` rows at once. Each operation
becomes one LLVM vector instruction, which LLVM splits to fit the processor, so nothing depends on an
auto-vectoriser. There are three kinds of lanes: float64, uint64, and the booleans that comparisons give.
Plain numbers mix freely with them.

Everything here but `empty_lanes` and `padded` exists only inside compiled code.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

# Numba files its cached code under these same features, so code is never loaded for another width.
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES

PARTS = 8 if "+avx512f" in _FEATURES else 4
"""The numbers in a register. A running sum is kept as this many partial sums, so adding a tile needs no shuffle."""
WIDTH = 4 * PARTS
"""Rows in a tile. Fewer leave a multiply-add waiting for the one before; more spill out of the registers."""

# These are Numba types with no Python class behind them; the aliases are for the reader.
Lanes: TypeAlias = Any
Bits: TypeAlias = Any
Mask: TypeAlias = Any
LaneArray: TypeAlias = Any
Emitter: TypeAlias = Callable[..., ir.Value]


def empty_lanes(*shape: int, dtype: DTypeLike = np.float64, width: int = WIDTH) -> np.ndarray:
    """An uninitialised array of shape (*shape, width) that starts on a cache line."""
    n_bytes = math.prod(shape) * width * np.dtype(dtype).itemsize
    buffer = np.empty(n_bytes + 64, np.uint8)
    return np.ndarray((*shape, width), dtype, buffer, -buffer.ctypes.data % 64)


def padded(array: np.ndarray) -> np.ndarray:
    """A copy whose last axis has zeros up to a multiple of WIDTH, for lanes that run along it."""
    *shape, length = array.shape
    result = empty_lanes(*shape, width=-(-length // WIDTH) * WIDTH)
    result[..., :length], result[..., length:] = array, 0.0
    return result


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, scalar: types.Type, element: ir.Type) -> None:
        self.scalar = scalar
        self.vector = ir.VectorType(element, WIDTH)
        super().__init__(f"Lanes({scalar})")

    def __reduce__(self) -> tuple[object, ...]:
        return lanes_of, (self.scalar,)


class _LaneArrayType(types.Type):  # type: ignore[misc]
    def __init__(self, array: types.Array) -> None:
        self.array = array
        super().__init__(f"LaneArray({array})")


_FLOAT = _LanesType(types.float64, ir.DoubleType())
_BITS = _LanesType(types.uint64, ir.IntType(64))
_MASK = _LanesType(types.boolean, ir.IntType(1))
_INDEX = ir.IntType(32)


def lanes_of(scalar: types.Type) -> _LanesType:
    """All floats are float64 in lanes, and all integers uint64."""
    return _FLOAT if isinstance(scalar, types.Float) else _BITS if isinstance(scalar, types.Integer) else _MASK


def resized(builder: ir.IRBuilder, value: ir.Value, element: ir.Type) -> ir.Value:
    """Floats as floats, or integers as integers, of another size."""
    vector = ir.VectorType(element, WIDTH)
    if value.type == vector:
        return value
    if isinstance(element, ir.IntType):
        return (builder.zext if element.width > value.type.element.width else builder.trunc)(value, vector)
    return (builder.fpext if element == ir.DoubleType() else builder.fptrunc)(value, vector)


register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))
register_model(_LaneArrayType)(lambda manager, kind: models.ArrayModel(manager, kind.array))


def _shuffle(builder: ir.IRBuilder, vector: ir.Value, picks: list[int]) -> ir.Value:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks))


def _widen(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, source: types.Type, kind: _LanesType
) -> ir.Value:
    """`value` as lanes of `kind`: itself, or a plain number repeated."""
    if isinstance(source, _LanesType):
        return value
    number = context.cast(builder, value, source, kind.scalar)
    return _shuffle(builder, builder.insert_element(kind.vector(ir.Undefined), number, _INDEX(0)), [0] * WIDTH)


def _common_kind(*operands: types.Type) -> _LanesType | None:
    kinds = {operand for operand in operands if isinstance(operand, _LanesType)}
    plain = all(isinstance(operand, _LanesType | types.Number) for operand in operands)
    return kinds.pop() if plain and len(kinds) == 1 else None


# Operators


def _define_operator(
    function: Callable[..., object], emitters: dict[_LanesType, Emitter], result: _LanesType | None
) -> None:
    def typer(left: types.Type, right: types.Type) -> _LanesType | None:
        kind = _common_kind(left, right)
        return (result or kind) if kind in emitters else None

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        kind = _common_kind(*signature.args)
        assert kind is not None
        pairs = zip(arguments, signature.args, strict=True)
        return emitters[kind](builder, *(_widen(context, builder, *pair, kind) for pair in pairs))

    type_callable(function)(lambda context: typer)
    for operands in [(_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)]:
        lower_builtin(function, *operands)(lower)


def _comparison(symbol: str) -> Emitter:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


_emit = ir.IRBuilder
for _name, _emitters in {
    "add": {_FLOAT: _emit.fadd, _BITS: _emit.add},
    "sub": {_FLOAT: _emit.fsub, _BITS: _emit.sub},
    "mul": {_FLOAT: _emit.fmul, _BITS: _emit.mul},
    "truediv": {_FLOAT: _emit.fdiv},
    "and": {_BITS: _emit.and_, _MASK: _emit.and_},
    "or": {_BITS: _emit.or_, _MASK: _emit.or_},
    "xor": {_BITS: _emit.xor, _MASK: _emit.xor},
    "lshift": {_BITS: _emit.shl},
    "rshift": {_BITS: _emit.lshr},
}.items():
    _define_operator(getattr(operator, f"__{_name}__"), _emitters, None)
    _define_operator(getattr(operator, f"__i{_name}__"), _emitters, None)
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define_operator(getattr(operator, _name), {_FLOAT: _comparison(_symbol)}, _MASK)


# Functions


def primitive(typer: Callable[..., types.Type]) -> Callable[[Emitter], Emitter]:
    """Make a compiled-only function from its typing rule and a function that emits its instructions."""

    def define(emit: Emitter) -> Emitter:
        type_callable(emit)(lambda context: typer)
        lower_builtin(emit, types.VarArg(types.Any))(
            lambda context, builder, signature, arguments: emit(context, builder, signature, *arguments)
        )
        return emit

    return define


def _call_llvm(builder: ir.IRBuilder, name: str, value: ir.Value) -> ir.Value:
    suffix = f"v{WIDTH}f64" if isinstance(value.type, ir.VectorType) else "f64"
    function_type = ir.FunctionType(value.type, [value.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, f"llvm.{name}.{suffix}"), [value])


@primitive(lambda value: _FLOAT)
def repeated(context: BaseContext, builder: ir.IRBuilder, signature: Signature, value: ir.Value) -> ir.Value:
    """repeated(x): the number x in every lane."""
    return _widen(context, builder, value, signature.args[0], _FLOAT)


@primitive(lambda value: value)
def sqrt(context: BaseContext, builder: ir.IRBuilder, signature: Signature, value: ir.Value) -> ir.Value:
    """sqrt(x), of lanes or of a plain float."""
    return _call_llvm(builder, "sqrt", value)


@primitive(lambda value: value)
def floor(context: BaseContext, builder: ir.IRBuilder, signature: Signature, value: ir.Value) -> ir.Value:
    """floor(x), of lanes or of a plain float."""
    return _call_llvm(builder, "floor", value)


@primitive(lambda value: value)
def absolute(context: BaseContext, builder: ir.IRBuilder, signature: Signature, value: ir.Value) -> ir.Value:
    """absolute(x), of lanes or of a plain float."""
    return _call_llvm(builder, "fabs", value)


@primitive(lambda: _BITS)
def lane_numbers(context: BaseContext, builder: ir.IRBuilder, signature: Signature) -> ir.Value:
    """lane_numbers(): 0, 1, 2..."""
    return ir.Constant(_BITS.vector, list(range(WIDTH)))


@primitive(lambda value, lane: value.scalar)
def lane_of(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, value: ir.Value, lane: ir.Value
) -> ir.Value:
    """lane_of(x, i): the number in lane i."""
    return builder.extract_element(value, lane)


@primitive(lambda value: types.float64)
def lane_sum(context: BaseContext, builder: ir.IRBuilder, signature: Signature, value: ir.Value) -> ir.Value:
    """lane_sum(x): the sum of the lanes."""
    while half := value.type.count // 2:
        value = builder.fadd(*(_shuffle(builder, value, list(range(first, first + half))) for first in (0, half)))
    return builder.extract_element(value, _INDEX(0))


@primitive(lambda value: _MASK)
def is_nan(context: BaseContext, builder: ir.IRBuilder, signature: Signature, value: ir.Value) -> ir.Value:
    """is_nan(x): the lanes that hold NaN."""
    return builder.fcmp_unordered("uno", value, value)


@primitive(lambda mask, chosen, other: _common_kind(chosen, other) or lanes_of(chosen))
def where(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, mask: ir.Value, *choices: ir.Value
) -> ir.Value:
    """where(mask, a, b): a in the lanes where mask holds, b in the others."""
    pairs = zip(choices, signature.args[1:], strict=True)
    return builder.select(mask, *(_widen(context, builder, *pair, signature.return_type) for pair in pairs))


@primitive(lambda mask: types.boolean)
def any_lane(context: BaseContext, builder: ir.IRBuilder, signature: Signature, mask: ir.Value) -> ir.Value:
    """any_lane(mask): whether it holds in at least one lane."""
    word = ir.IntType(WIDTH)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, word), word(0))


@primitive(lambda value: _BITS if value == _FLOAT else types.uint64)
def as_bits(context: BaseContext, builder: ir.IRBuilder, signature: Signature, value: ir.Value) -> ir.Value:
    """as_bits(x): the IEEE 754 representation of float64 lanes, or of a plain float64."""
    return builder.bitcast(value, context.get_value_type(signature.return_type))


@primitive(lambda bits: _FLOAT)
def as_float(context: BaseContext, builder: ir.IRBuilder, signature: Signature, bits: ir.Value) -> ir.Value:
    """as_float(bits): the floats with this representation."""
    return builder.bitcast(bits, _FLOAT.vector)


@primitive(lambda bits: _FLOAT)
def to_float(context: BaseContext, builder: ir.IRBuilder, signature: Signature, bits: ir.Value) -> ir.Value:
    """to_float(bits): the floats with these values."""
    return builder.uitofp(bits, _FLOAT.vector)


@primitive(lambda value, coefficients: _FLOAT)
def polynomial(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, value: ir.Value, coefficients: ir.Value
) -> ir.Value:
    """polynomial(x, (c0, c1, ...)): c0 + x (c1 + c2 x + ...).

    The odd and the even terms go by Horner's rule in x^2, side by side: each multiply-add waits for the one before.
    """
    terms = [
        _widen(context, builder, each, types.float64, _FLOAT) for each in cgutils.unpack_tuple(builder, coefficients)
    ]
    square = builder.fmul(value, value)
    for k in range(len(terms) - 3, 0, -1):
        terms[k] = builder.fadd(builder.fmul(terms[k + 2], square), terms[k])
    for k in (1, 0):
        terms[k] = builder.fadd(builder.fmul(terms[k + 1], value), terms[k])
    return terms[0]


# Memory


def _pointer(
    context: BaseContext,
    builder: ir.IRBuilder,
    kinds: Sequence[types.Type],
    array: ir.Value,
    index: ir.Value,
    vector: ir.VectorType,
) -> ir.Value:
    """The address of array[index], in a C-ordered array, as a pointer to `vector`."""
    array_kind, index_kind = kinds
    fields = context.make_array(array_kind)(context, builder, array)
    if isinstance(index_kind, types.BaseTuple):
        indices = list(zip(cgutils.unpack_tuple(builder, index), index_kind, strict=True))
    else:
        indices = [(index, index_kind)]
    assert array_kind.layout == "C"
    assert len(indices) in (array_kind.ndim - 1, array_kind.ndim)
    offset = context.get_constant(types.intp, 0)
    for (value, kind), extent in zip(indices, cgutils.unpack_tuple(builder, fields.shape), strict=False):
        offset = builder.add(builder.mul(offset, extent), context.cast(builder, value, kind, types.intp))
    if len(indices) < array_kind.ndim:
        offset = builder.mul(offset, offset.type(vector.count))
    return builder.bitcast(builder.gep(fields.data, [offset]), vector.as_pointer())


@primitive(lambda array: _LaneArrayType(array))
def lanes(context: BaseContext, builder: ir.IRBuilder, signature: Signature, array: ir.Value) -> ir.Value:
    """lanes(array): a view of an array of shape (..., WIDTH) whose elements are lanes.

    With an index for the last axis too, which can then be longer, the element is the WIDTH numbers from there on.
    """
    if context.enable_nrt:
        context.nrt.incref(builder, signature.args[0], array)
    return array


@primitive(lambda sums, index, value: types.none)
def add_to(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, sums: ir.Value, index: ir.Value, value: ir.Value
) -> ir.Value:
    """add_to(sums, index, x): add all lanes of x to the running sum at `index`; sums is (..., PARTS)."""
    pointer = _pointer(context, builder, signature.args[:2], sums, index, ir.VectorType(ir.DoubleType(), PARTS))
    total = builder.load(pointer, align=8)
    for first in range(0, WIDTH, PARTS):
        total = builder.fadd(total, _shuffle(builder, value, list(range(first, first + PARTS))))
    builder.store(total, pointer, align=8)
    return context.get_dummy_value()


def _element_pointer(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    view, index = signature.args[:2]
    vector = ir.VectorType(context.get_data_type(view.array.dtype), WIDTH)
    return _pointer(context, builder, (view.array, index), arguments[0], arguments[1], vector)


def _type_load(view: types.Type, index: types.Type) -> types.Type | None:
    return lanes_of(view.array.dtype) if isinstance(view, _LaneArrayType) else None


def _type_store(view: types.Type, index: types.Type, value: types.Type) -> types.Type | None:
    return types.none if isinstance(view, _LaneArrayType) and view.array.mutable else None


def _load(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]) -> ir.Value:
    stored = builder.load(_element_pointer(context, builder, signature, arguments), align=4)
    return resized(builder, stored, signature.return_type.vector.element)


def _store(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    dtype = signature.args[0].array.dtype
    value = _widen(context, builder, arguments[2], signature.args[2], lanes_of(dtype))
    stored = resized(builder, value, context.get_data_type(dtype))
    builder.store(stored, _element_pointer(context, builder, signature, arguments), align=4)
    return context.get_dummy_value()


type_callable(operator.getitem)(lambda context: _type_load)
type_callable(operator.setitem)(lambda context: _type_store)
lower_builtin(operator.getitem, _LaneArrayType, types.Any)(_load)
lower_builtin(operator.setitem, _LaneArrayType, types.Any, types.Any)(_store)
