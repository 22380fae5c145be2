"""Weighted sums of rows in vector registers. Left to itself, the compiler handles such short loops badly.

The vectors are LLVM's own, which it maps onto whatever the processor has. Nothing here checks bounds.
"""

import math
from collections.abc import Iterator
from typing import Any

import numba.extending
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from mkrem_plugin.arrays import Array, Shape

LANES = 16
"""The float32 values in a cache line. The length of every row is a multiple of it."""

# Numba's annotations describe these as the interpreter sees them, not as compiled code does.
float32: Any = numba.float32
uint64: Any = numba.uint64
_intrinsic: Any = numba.extending.intrinsic
_njit: Any = numba.njit

inner_loop = _njit(
    _nrt=False,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    error_model="numpy",
    fastmath={"contract", "nnan", "nsz"},
)
"""For functions that only compiled code calls. They count no references, for which threads would contend."""

_FUSED = ("contract",)


def whole_vectors(length: Any) -> Any:
    """`length`, rounded up to a multiple of `LANES`."""
    return -(-length // LANES) * LANES


def aligned_zeros(shape: Shape) -> Array:
    """A float32 array that starts on a cache line."""
    size = math.prod(shape)
    memory = np.zeros(size + LANES, np.float32)
    start = -memory.ctypes.data // 4 % LANES
    return memory[start : start + size].reshape(shape)


def read_only(values: Array) -> Array:
    """A read-only view, so that a loop is compiled once for all of the user's arrays."""
    view = np.require(values, requirements=["C", "A"]).view()
    view.flags.writeable = False
    return view


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


def _address(builder: Any, row: Any, position: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(row, [position]), vector.as_pointer())


def _spread(builder: Any, value: Any, vector: Any) -> Any:
    integer = ir.IntType(32)
    single = builder.insert_element(vector(None), value, integer(0))
    return builder.shuffle_vector(single, single, ir.VectorType(integer, vector.count)(None))


def _add_product(builder: Any, total: Any, weight: Any, values: Any) -> Any:
    return builder.fadd(total, builder.fmul(weight, values, flags=_FUSED), flags=_FUSED)


class _Rows:
    """Emits the pieces that `gather` and `scatter` share."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def data(kind: Any, value: Any) -> Any:
            return _data(context, builder, kind, value)

        def index(kind: Any, value: Any) -> Any:
            return context.cast(builder, value, kind, types.intp)

        def each(convert: Any, kinds: Any, values: Any) -> list[Any]:
            return list(map(convert, kinds, cgutils.unpack_tuple(builder, values)))

        few, places, many, base, offsets, weights, first, last, length = zip(
            signature.args, arguments, strict=True
        )
        self.builder = builder
        self.few = [builder.gep(data(*few), [place]) for place in each(index, *places)]
        self.many = builder.gep(data(*many), [index(*base)])
        self.offsets, self.weights = data(*offsets), each(data, *weights)
        self.first, self.last, self.length = index(*first), index(*last), index(*length)
        has_room = len(self.few) == 1 or "+avx512f" in context.codegen().magic_tuple()[2]
        self.widths = (64, 32, LANES) if has_room else (32, LANES)

    def pieces(self) -> Iterator[tuple[Any, Any]]:
        """Loop along the rows in the widest vectors that fit: each one's type and start."""
        builder, number = self.builder, self.length.type
        start = number(0)
        for width in self.widths:
            stop = builder.and_(self.length, number(-width))
            with cgutils.for_range_slice(builder, start, stop, number(width)) as (position, _):
                yield ir.VectorType(ir.FloatType(), width), position
            start = stop

    def terms(self, vector: Any, position: Any) -> Iterator[tuple[Any, list[Any]]]:
        """Loop over the many rows: each one's address, and its weights in every lane."""
        builder = self.builder
        with cgutils.for_range(builder, self.last, start=self.first) as loop:
            offset = builder.load(builder.gep(self.offsets, [loop.index]))
            weights = [builder.load(builder.gep(each, [loop.index])) for each in self.weights]
            yield (
                _address(builder, builder.gep(self.many, [position]), offset, vector),
                [_spread(builder, weight, vector) for weight in weights],
            )


def _emit_gather(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    rows = _Rows(context, builder, signature, arguments)
    for vector, position in rows.pieces():
        targets = [_address(builder, row, position, vector) for row in rows.few]
        totals = [cgutils.alloca_once_value(builder, builder.load(target, align=4)) for target in targets]
        for source, weights in rows.terms(vector, position):
            values = builder.load(source, align=4)
            for total, weight in zip(totals, weights, strict=True):
                builder.store(_add_product(builder, builder.load(total), weight, values), total)
        for target, total in zip(targets, totals, strict=True):
            builder.store(builder.load(total), target, align=4)


def _emit_scatter(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    rows = _Rows(context, builder, signature, arguments)
    for vector, position in rows.pieces():
        sources = [builder.load(_address(builder, row, position, vector), align=4) for row in rows.few]
        for target, weights in rows.terms(vector, position):
            total = builder.load(target, align=4)
            for values, weight in zip(sources, weights, strict=True):
                total = _add_product(builder, total, weight, values)
            builder.store(total, target, align=4)


@_intrinsic
def gather(
    _context: Any,
    few: Any,
    places: Any,
    many: Any,
    base: Any,
    offsets: Any,
    weights: Any,
    first: Any,
    last: Any,
    length: Any,
) -> Any:
    """`few[places[k]:][:length] += weights[k][i] * many[base + offsets[i]:][:length]` for `first <= i < last`.

    `places` and `weights` are tuples of one or two. Values and weights are contiguous float32.
    """
    return types.void(few, places, many, base, offsets, weights, first, last, length), _emit_gather


@_intrinsic
def scatter(
    _context: Any,
    few: Any,
    places: Any,
    many: Any,
    base: Any,
    offsets: Any,
    weights: Any,
    first: Any,
    last: Any,
    length: Any,
) -> Any:
    """The transpose of `gather`: it adds the few rows to the many."""
    return types.void(few, places, many, base, offsets, weights, first, last, length), _emit_scatter


@_intrinsic
def clear(_context: Any, values: Any, start: Any, length: Any) -> Any:
    """`values[start:][:length] = 0`."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), LANES)
        row = builder.gep(_data(context, builder, values, arguments[0]), [arguments[1]])
        number = arguments[2].type
        with cgutils.for_range_slice(builder, number(0), arguments[2], number(LANES)) as (position, _):
            builder.store(vector(None), _address(builder, row, position, vector), align=4)

    return types.void(values, types.intp, types.intp), emit


@inner_loop
def copy_scaled(target: Array, place: int, source: Array, start: int, length: int, scale: float) -> None:
    """`target[place:][:length] = scale * source[start:][:length]`, for any length."""
    if length < LANES:
        for i in range(uint64(length)):
            target[uint64(place) + i] = scale * source[uint64(start) + i]
    else:
        for i in range(0, length, LANES):
            back = min(i, length - LANES)  # the last vector overlaps the one before
            _copy_vector(target, place + back, source, start + back, scale)


@_intrinsic
def _copy_vector(_context: Any, target: Any, place: Any, source: Any, start: Any, scale: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), LANES)
        new, old = (
            _address(
                builder, _data(context, builder, signature.args[i], arguments[i]), arguments[i + 1], vector
            )
            for i in (0, 2)
        )
        builder.store(
            builder.fmul(builder.load(old, align=4), _spread(builder, arguments[4], vector)), new, align=4
        )

    return types.void(target, types.intp, source, types.intp, types.float32), emit
