"""Moving two neighbouring numbers in one instruction, which numba does not do by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return the two places that (array, index, array, index) name, as pointers to pairs."""
    pair = ir.VectorType(context.get_data_type(signature.args[0].dtype), 2).as_pointer()
    starts = [
        context.make_array(signature.args[n])(context, builder, arguments[n]).data for n in (0, 2)
    ]
    return [
        builder.bitcast(builder.gep(start, [index]), pair)
        for start, index in zip(starts, arguments[1::2], strict=True)
    ]


@intrinsic
def copy_pair(_: Any, to: Any, i: Any, source: Any, j: Any) -> Any:
    """``to.flat[i : i + 2] = source.flat[j : j + 2]``, for contiguous arrays of one type."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        there, here = _addresses(context, builder, signature, arguments)
        builder.store(builder.load(here, align=4), there, align=4)

    return types.void(to, types.intp, source, types.intp), emit


@intrinsic
def add_pair(_: Any, to: Any, i: Any, source: Any, j: Any) -> Any:
    """``to.flat[i : i + 2] += source.flat[j : j + 2]``, likewise."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        there, here = _addresses(context, builder, signature, arguments)
        total = builder.fadd(builder.load(there, align=4), builder.load(here, align=4))
        builder.store(total, there, align=4)

    return types.void(to, types.intp, source, types.intp), emit
