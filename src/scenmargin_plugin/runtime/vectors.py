"""Short vectors for the compiled loops, which numba leaves scalar by itself.

A vector is some neighbouring numbers of a contiguous array. It takes ``+`` and ``*``, with another
vector or with a number. LLVM lowers it to whatever the processor has, so nothing here is tied to
one instruction set. Indices count through the flattened array, and are not checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from .arrays import Floats

_CACHE_LINE_BYTES = 64


class _Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        number = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, kind.lanes))


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> Floats:
    """Return an array that begins on a cache line, so that fewer of its vectors straddle two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE_BYTES, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE_BYTES
    return memory[start : start + size].view(dtype).reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Floats:
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: _Vector) -> Any:
    """Return the pointer to the vector that the arguments (array, index) name."""
    first = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    pointer = context.get_value_type(kind).as_pointer()
    return builder.bitcast(builder.gep(first, [arguments[1]]), pointer)


@intrinsic(prefer_literal=True)
def zeros(_: Any, like: Any, lanes: Any) -> Any:
    """Return a vector of zeros, in the precision of an array. `lanes` must be a constant."""
    kind = _Vector(like.dtype, lanes.literal_value)
    return kind(like, lanes), lambda context, *_: context.get_value_type(kind)(None)


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """``array.flat[index : index + lanes]``. `lanes` must be a constant."""
    kind = _Vector(array.dtype, lanes.literal_value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, kind), align=4)

    return kind(array, types.intp, lanes), emit


@intrinsic
def as_single(_: Any, vector: Any) -> Any:
    """Return a vector of whole numbers in single precision."""
    kind = _Vector(types.float32, vector.lanes)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.sitofp(*arguments, context.get_value_type(kind))

    return kind(vector), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """``array.flat[index : index + lanes] = vector``"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, vector)
        builder.store(arguments[2], address, align=4)

    return types.void(array, types.intp, vector), emit


@intrinsic
def add_to(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """``array.flat[index : index + lanes] += vector``"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, vector)
        added = builder.fadd(builder.load(address, align=4), arguments[2], flags=("contract",))
        builder.store(added, address, align=4)

    return types.void(array, types.intp, vector), emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Return the sum of a vector's lanes, whose number is a power of two."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, lanes = arguments[0], vector.lanes
        while lanes := lanes // 2:
            halves = (_picked(builder, left, [*range(n, n + lanes)]) for n in (0, lanes))
            left = builder.fadd(*halves)
        return builder.extract_element(left, ir.IntType(32)(0))

    return vector.dtype(vector), emit


def _picked(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def _define(operators: list[Callable[..., Any]], instruction: str) -> None:
    """Give a vector an arithmetic operator. A number on its right is repeated in every lane."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        is_vector = isinstance(right, _Vector)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            one, other = arguments
            if not is_vector:
                other = builder.insert_element(one.type(None), other, ir.IntType(32)(0))
                other = _picked(builder, other, [0] * left.lanes)
            return getattr(builder, instruction)(one, other, flags=("contract", "nsz"))

        return left(left, left if is_vector else left.dtype), emit

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba wants the lambda's signature.
        return (lambda left, right: apply(left, right)) if isinstance(left, _Vector) else None

    for symbol in operators:
        overload(symbol, jit_options={"forceinline": True})(choose)


_define([operator.add, operator.iadd], "fadd")
_define([operator.mul], "fmul")
