"""All of mkrem that rests on Numba's private parts: the sums of `plain_vectors`, in vector registers.

Left to itself, the compiler handles such short loops badly. The vectors are LLVM's own, which it maps onto
whatever the processor has. Nothing here checks bounds.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mkrem_plugin.projectors import plain_vectors
from mkrem_plugin.projectors.plain_vectors import LANES, ROWS

OUTER_OPTIONS = plain_vectors.OUTER_OPTIONS | {"_nrt": False, "no_cfunc_wrapper": True}
"""The loops count no references, for which threads would contend."""
INNER_OPTIONS = OUTER_OPTIONS | {"no_cpython_wrapper": True}
"""Python cannot call the inner ones, which saves time in compiling."""

_FUSED = ("contract",)


def _data(context: Any, builder: ir.IRBuilder, kind: Any, array: ir.Value) -> Any:
    return context.make_array(kind)(context, builder, array).data


def _address(builder: ir.IRBuilder, row: ir.Value, position: ir.Value, vector: ir.VectorType) -> Any:
    return builder.bitcast(builder.gep(row, [position]), vector.as_pointer())


def _spread(builder: ir.IRBuilder, value: ir.Value, vector: ir.VectorType) -> Any:
    integer = ir.IntType(32)
    single = builder.insert_element(vector(None), value, integer(0))
    return builder.shuffle_vector(single, single, ir.VectorType(integer, vector.count)(None))


def _add_product(builder: ir.IRBuilder, total: ir.Value, weight: ir.Value, values: Any) -> Any:
    return builder.fadd(total, builder.fmul(weight, values, flags=_FUSED), flags=_FUSED)


def _has_wide_registers(context: Any) -> bool:
    return "+avx512f" in context.codegen().magic_tuple()[2]


class _Rows:
    """Emits the pieces that `gather` and `scatter` share."""

    def __init__(self, context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        few, places, many, offsets, weights, _, _ = signature.args
        base, self.first, self.last = cgutils.unpack_tuple(builder, arguments[5])
        start = _data(context, builder, few, arguments[0])
        self.builder, self.length = builder, arguments[6]
        self.few = [
            builder.gep(start, [context.cast(builder, place, kind, types.intp)])
            for kind, place in zip(places, cgutils.unpack_tuple(builder, arguments[1]), strict=True)
        ]
        self.many = builder.gep(_data(context, builder, many, arguments[2]), [base])
        self.offsets = _data(context, builder, offsets, arguments[3])
        self.weights = [
            _data(context, builder, weights[0], each) for each in cgutils.unpack_tuple(builder, arguments[4])
        ]
        has_room = len(self.few) == 1 or _has_wide_registers(context)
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

    def terms(self, vector: ir.VectorType, position: ir.Value) -> Iterator[tuple[Any, list[Any]]]:
        """Loop over the many rows: each one's address, and its weights in every lane."""
        builder = self.builder
        with cgutils.for_range(builder, self.last, start=self.first) as loop:
            offset = builder.load(builder.gep(self.offsets, [loop.index]))
            weights = [builder.load(builder.gep(each, [loop.index])) for each in self.weights]
            yield (
                _address(builder, builder.gep(self.many, [position]), offset, vector),
                [_spread(builder, weight, vector) for weight in weights],
            )


def _emit_gather(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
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


def _emit_scatter(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
    rows = _Rows(context, builder, signature, arguments)
    for vector, position in rows.pieces():
        sources = [builder.load(_address(builder, row, position, vector), align=4) for row in rows.few]
        for target, weights in rows.terms(vector, position):
            total = builder.load(target, align=4)
            for values, weight in zip(sources, weights, strict=True):
                total = _add_product(builder, total, weight, values)
            builder.store(total, target, align=4)


def _row_sums(emit: Callable[..., None]) -> Any:
    @intrinsic
    def sums(
        _context: Any, few: Any, places: Any, many: Any, offsets: Any, weights: Any, terms: Any, length: Any
    ) -> Any:
        return types.void(
            few, places, many, offsets, weights, types.UniTuple(types.intp, 3), types.intp
        ), emit

    return sums


gather, scatter = _row_sums(_emit_gather), _row_sums(_emit_scatter)


@intrinsic
def multiply_rows(
    _context: Any, product: Any, place: Any, left: Any, row: Any, right: Any, first: Any, last: Any
) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        c, a, b = (context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 4))
        (rows, pitch), (_, length) = (cgutils.unpack_tuple(builder, each.shape) for each in (a, b))
        number, vector, last_row = (
            length.type,
            ir.VectorType(ir.FloatType(), LANES),
            builder.sub(rows, rows.type(1)),
        )
        targets, lefts = [], []
        for k in map(number, range(ROWS)):
            targets.append(builder.gep(c.data, [builder.mul(builder.add(arguments[1], k), length)]))
            own = builder.add(arguments[3], k)
            own = builder.select(builder.icmp_signed("<", own, last_row), own, last_row)
            lefts.append(builder.gep(a.data, [builder.mul(own, pitch)]))
        start = number(0)
        for count in (4, 3, 2, 1) if _has_wide_registers(context) else (1,):
            width = number(count * LANES)
            stop = builder.sub(length, builder.urem(builder.sub(length, start), width))
            with cgutils.for_range_slice(builder, start, stop, width) as (position, _):
                places = [builder.add(position, number(j * LANES)) for j in range(count)]
                totals = [[cgutils.alloca_once_value(builder, vector(None)) for _ in places] for _ in lefts]
                with cgutils.for_range(builder, arguments[6], start=arguments[5]) as loop:
                    source = builder.gep(b.data, [builder.mul(loop.index, length)])
                    values = [builder.load(_address(builder, source, at, vector), align=4) for at in places]
                    for own, sums in zip(lefts, totals, strict=True):
                        weight = _spread(builder, builder.load(builder.gep(own, [loop.index])), vector)
                        for total, value in zip(sums, values, strict=True):
                            builder.store(_add_product(builder, builder.load(total), weight, value), total)
                for target, sums in zip(targets, totals, strict=True):
                    for total, at in zip(sums, places, strict=True):
                        builder.store(builder.load(total), _address(builder, target, at, vector), align=4)
            start = stop

    return types.void(product, types.intp, left, types.intp, right, types.intp, types.intp), emit


@intrinsic
def clear(_context: Any, values: Any, start: Any, length: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, _signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), LANES)
        row = builder.gep(_data(context, builder, values, arguments[0]), [arguments[1]])
        number = arguments[2].type
        with cgutils.for_range_slice(builder, number(0), arguments[2], number(LANES)) as (position, _):
            builder.store(vector(None), _address(builder, row, position, vector), align=4)

    return types.void(values, types.intp, types.intp), emit


def _vectors(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any, count: int) -> list[Any]:
    """The addresses that the first `count` pairs of an array and an index name."""
    vector = ir.VectorType(ir.FloatType(), LANES)
    return [
        _address(builder, _data(context, builder, signature.args[i], arguments[i]), arguments[i + 1], vector)
        for i in range(0, 2 * count, 2)
    ]


@intrinsic
def copy_vector(_context: Any, target: Any, place: Any, source: Any, start: Any, scale: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        new, old = _vectors(context, builder, signature, arguments, 2)
        values = builder.load(old, align=4)
        builder.store(builder.fmul(values, _spread(builder, arguments[4], values.type)), new, align=4)

    return types.void(target, types.intp, source, types.intp, types.float32), emit


@intrinsic
def multiply_vectors(
    _context: Any, target: Any, place: Any, source: Any, start: Any, factors: Any, at: Any
) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        new, *old = _vectors(context, builder, signature, arguments, 3)
        builder.store(builder.fmul(*(builder.load(each, align=4) for each in old)), new, align=4)

    return types.void(target, types.intp, source, types.intp, factors, types.intp), emit


def _samples(
    context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any
) -> Iterator[tuple[Any, ...]]:
    """Loop over bilinear samples: the addresses of each one's two pairs of voxels, their values, and their weights."""
    pair, four = ir.VectorType(ir.FloatType(), 2), ir.VectorType(ir.FloatType(), 4)
    near = _data(context, builder, signature.args[0], arguments[0])
    fields = zip(signature.args[2], cgutils.unpack_tuple(builder, arguments[2]), strict=True)
    places, corners, table, entries = (_data(context, builder, *field) for field in fields)
    far, corners = builder.gep(near, [arguments[1]]), builder.bitcast(corners, four.as_pointer())

    def load(row: ir.Value, position: ir.Value) -> Any:
        return builder.load(builder.gep(row, [position]), align=4)

    with cgutils.for_range(builder, arguments[3]) as loop:
        place, scale = load(places, loop.index), load(table, load(entries, loop.index))
        pairs = [_address(builder, row, place, pair) for row in (near, far)]
        voxels = _lanes(builder, builder.load(pairs[0], align=4), builder.load(pairs[1], align=4), 0, 1, 2, 3)
        yield pairs, voxels, builder.fmul(load(corners, loop.index), _spread(builder, scale, four))


def _lanes(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, *lanes: int) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(lanes))(list(lanes)))


@intrinsic
def sum_corners(_context: Any, values: Any, stride: Any, samples: Any, count: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        total = cgutils.alloca_once_value(builder, ir.VectorType(ir.FloatType(), 4)(None))
        for _, voxels, weights in _samples(context, builder, signature, arguments):
            # Not fused: each sample waits for the sum before it, and a plain addition is the quicker.
            builder.store(builder.fadd(builder.load(total), builder.fmul(weights, voxels)), total)
        lanes = (builder.extract_element(builder.load(total), ir.IntType(32)(lane)) for lane in range(4))
        return reduce(builder.fadd, lanes)

    return types.float32(values, types.intp, samples, types.intp), emit


@intrinsic
def add_to_corners(_context: Any, values: Any, stride: Any, samples: Any, count: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        for pairs, voxels, weights in _samples(context, builder, signature, arguments):
            sums = builder.fadd(voxels, weights)
            for pair, lane in zip(pairs, (0, 2), strict=True):
                builder.store(_lanes(builder, sums, sums, lane, lane + 1), pair, align=4)

    return types.void(values, types.intp, samples, types.intp), emit
