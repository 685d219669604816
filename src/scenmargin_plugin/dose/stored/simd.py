"""The two inner loops of the tiled matrix, written with LLVM vectors.

Numba leaves a loop of eight fixed lanes scalar. LLVM lowers these vectors to whatever the
processor has, so nothing here is tied to one instruction set.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8

_SINGLES = ir.VectorType(ir.FloatType(), LANES)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_FUSE = ("contract",)


class _Tiles:
    """Emits the addressing for arguments that begin (values, tiles, start, stop, rows)."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values, self.tiles, rows = (
            context.make_array(signature.args[n])(context, builder, arguments[n]).data
            for n in (0, 1, 4)
        )
        self.builder = builder
        self.values = builder.bitcast(values, _SINGLES.as_pointer())
        self.rows = builder.bitcast(rows, _DOUBLES.as_pointer())
        self.start, self.stop = arguments[2:4]

    def loop(self) -> Any:
        return cgutils.for_range(self.builder, self.stop, start=self.start)

    def entries(self, k: Any) -> Any:
        singles = self.builder.load(self.builder.gep(self.values, [k]), align=4)
        return self.builder.fpext(singles, _DOUBLES)

    def address(self, k: Any) -> Any:
        tile = self.builder.load(self.builder.gep(self.tiles, [k]))
        return self.builder.gep(self.rows, [self.builder.zext(tile, k.type)])


@intrinsic
def scatter(_: Any, values: Any, tiles: Any, start: Any, stop: Any, rows: Any, weight: Any) -> Any:
    """For k from start to stop: ``rows[tiles[k]] += weight * values[k]``, eight lanes at a time."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        at = _Tiles(context, builder, signature, arguments)
        factor = _DOUBLES(None)
        for lane in range(LANES):
            factor = builder.insert_element(factor, arguments[5], ir.IntType(32)(lane))
        with at.loop() as loop:
            address = at.address(loop.index)
            product = builder.fmul(at.entries(loop.index), factor, flags=_FUSE)
            total = builder.fadd(builder.load(address, align=8), product, flags=_FUSE)
            builder.store(total, address, align=8)

    return types.void(values, tiles, types.intp, types.intp, rows, types.float64), emit


@intrinsic
def gather(_: Any, values: Any, tiles: Any, start: Any, stop: Any, rows: Any, squared: Any) -> Any:
    """Sum ``values[k] @ rows[tiles[k]]`` for k from start to stop; square the values if asked."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        at = _Tiles(context, builder, signature, arguments)
        sums = cgutils.alloca_once_value(builder, _DOUBLES(None))
        with at.loop() as loop:
            entries = at.entries(loop.index)
            entries = builder.select(arguments[5], builder.fmul(entries, entries), entries)
            slopes = builder.load(at.address(loop.index), align=8)
            builder.store(builder.fadd(builder.load(sums), builder.fmul(entries, slopes)), sums)
        lanes = [
            builder.extract_element(builder.load(sums), ir.IntType(32)(n)) for n in range(LANES)
        ]
        while len(lanes) > 1:
            lanes = [builder.fadd(a, b) for a, b in zip(lanes[::2], lanes[1::2], strict=True)]
        return lanes[0]

    return types.float64(values, tiles, types.intp, types.intp, rows, types.boolean), emit
