"""Vectors for Numba, as LLVM IR.

LLVM's loop vectoriser cannot turn the projector's scattered 2 × 2 neighbourhoods into whole-vector
loads and stores, so the projector spells them out with these. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model


def _has_wide_vectors() -> bool:
    """Processors with AMX run AVX-512 at full speed and gather fast, unlike AMD's and those patched for Downfall."""
    *_, features = cpu_target.target_context.codegen().magic_tuple()
    return {"+amx-tile", "+avx512f"} <= set(features.split(","))


LANES = 16 if _has_wide_vectors() else 8
QUADS = LANES // 4
TABLE_BITS = 12
_F32, _I8, _I32, _I64 = ir.FloatType(), ir.IntType(8), ir.IntType(32), ir.IntType(64)
_FLOATS, _INTS = ir.VectorType(_F32, LANES), ir.VectorType(_I32, LANES)
_QUAD = ir.VectorType(_F32, 4)
_FUSE = ("contract",)
# The sample that each lane holds. In this order, `store_quads` needs no shuffle across the quads of a register.
_SAMPLES = [QUADS * (lane % 4) + lane // 4 for lane in range(LANES)]
_LANE_OF_SAMPLE = [_SAMPLES.index(sample) for sample in range(LANES)]


class _Vector(types.Type):
    """Named by its lanes."""


floats, ints = _Vector(f"float32x{LANES}"), _Vector(f"int32x{LANES}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, _FLOATS if vector == floats else _INTS)


def _emits(signature: Any, emit: Callable[..., Any]) -> tuple[Any, Callable[..., Any]]:
    """An intrinsic's typing result. `emit(builder, *arguments)` gets arrays as data pointers."""

    def generate(context: Any, builder: Any, typed: Any, values: Any) -> Any:
        arguments = [
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(typed.args, values, strict=True)
        ]
        result = emit(builder, *arguments)
        return context.get_dummy_value() if typed.return_type == types.void else result

    return signature, generate


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_I32, len(lanes)), list(lanes)))


def _splat(builder: Any, value: Any) -> Any:
    one = builder.insert_element(ir.VectorType(value.type, LANES)(ir.Undefined), value, _I32(0))
    return _shuffle(builder, one, one, [0] * LANES)


def _at(builder: Any, data: Any, index: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _load(builder: Any, data: Any, index: Any, kind: Any) -> Any:
    return builder.load(_at(builder, data, index, kind), align=4)


def _store(builder: Any, value: Any, data: Any, index: Any) -> None:
    builder.store(value, _at(builder, data, index, value.type), align=4)


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _overload_arithmetic(python_operator: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        if left == floats:
            return _emits(left(left, right), lambda b, x, y: getattr(b, f"f{instruction}")(x, y, flags=_FUSE))
        return _emits(left(left, right), lambda b, x, y: getattr(b, instruction)(x, y))

    @overload(python_operator)
    def on_vectors(left, right):  # type: ignore[no-untyped-def]  # Numba compares the two signatures.
        if isinstance(left, _Vector) and left == right:
            return lambda left, right: apply(left, right)
        return None


_overload_arithmetic(operator.add, "add")
_overload_arithmetic(operator.sub, "sub")
_overload_arithmetic(operator.mul, "mul")


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A float in every lane."""
    return _emits(floats(types.float32), _splat)


@intrinsic
def splat_int(_: Any, value: Any) -> Any:
    return _emits(ints(types.int32), _splat)


@intrinsic
def sample_numbers(_: Any) -> Any:
    return _emits(ints(), lambda builder: _INTS(_SAMPLES))


@intrinsic
def in_sample_order(_: Any, vector: Any) -> Any:
    return _emits(ints(ints), lambda builder, x: _shuffle(builder, x, x, _LANE_OF_SAMPLE))


@intrinsic
def truncate(_: Any, vector: Any) -> Any:
    return _emits(ints(floats), lambda builder, x: builder.fptosi(x, _INTS))


@intrinsic
def to_floats(_: Any, vector: Any) -> Any:
    return _emits(floats(ints), lambda builder, x: builder.sitofp(x, _FLOATS))


@intrinsic
def at_most(_: Any, vector: Any, limit: Any) -> Any:
    """The unsigned minimum, so that negative lanes become `limit` too."""
    return _emits(ints(ints, ints), lambda builder, x, y: _call(builder, f"llvm.umin.v{LANES}i32", x, y))


@intrinsic
def where_less(_: Any, left: Any, right: Any, vector: Any) -> Any:
    """`vector` in the lanes where `left < right`, and 0 elsewhere."""
    return _emits(
        floats(floats, floats, floats), lambda b, x, y, v: b.select(b.fcmp_ordered("<", x, y), v, _FLOATS(None))
    )


@intrinsic
def look_up(_: Any, table: Any, first: Any, step: Any) -> Any:
    """Sample i is the entry at `first + i * step`, in 32-bit fixed point that wraps around the table."""

    def by_lanes(builder: Any, data: Any, position: Any, increment: Any) -> Any:
        result = _FLOATS(ir.Undefined)
        for lane in _LANE_OF_SAMPLE:
            entry = builder.zext(builder.lshr(position, _I32(32 - TABLE_BITS)), _I64)
            result = builder.insert_element(result, _load(builder, data, entry, _F32), _I32(lane))
            position = builder.add(position, increment)
        return result

    def at_once(builder: Any, data: Any, position: Any, increment: Any) -> Any:
        positions = builder.add(_splat(builder, position), builder.mul(_splat(builder, increment), _INTS(_SAMPLES)))
        entries = builder.lshr(positions, _INTS([32 - TABLE_BITS] * LANES))
        base, every_lane = builder.bitcast(data, _I8.as_pointer()), ir.VectorType(ir.IntType(1), LANES)([1] * LANES)
        return _call(builder, "llvm.x86.avx512.mask.gather.dps.512", _FLOATS(None), base, entries, every_lane, _I32(4))

    return _emits(floats(table, types.uint32, types.uint32), at_once if LANES == 16 else by_lanes)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    return _emits(types.void(array, types.int64, vector), lambda b, data, i, v: _store(b, v, data, i))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    return _emits(floats(array, types.int64), lambda b, data, i: _load(b, data, i, _FLOATS))


@intrinsic
def prefetch_row(_: Any, array: Any, row: Any, width: Any) -> Any:
    """Ask for the cache lines of a short row's first and last value."""

    def emit(builder: Any, data: Any, number: Any, length: Any) -> None:
        start = builder.mul(number, length)
        for index in (start, builder.add(start, builder.sub(length, _I64(1)))):
            address, options = _at(builder, data, index, _I8), (_I32(0), _I32(3), _I32(1))
            kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch"), [address, *options])

    return _emits(types.void(array, types.int64, types.int64), emit)


@intrinsic
def store_quads(_: Any, array: Any, index: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Store the quad (a[i], b[i], c[i], d[i]) of each lane, in the order of the samples."""

    def emit(builder: Any, data: Any, start: Any, *rows: Any) -> None:
        for lane in range(4):
            pairs = _in_each_quad(2 * (lane // 2), (0, LANES, 1, LANES + 1))
            ab, cd = _shuffle(builder, rows[0], rows[1], pairs), _shuffle(builder, rows[2], rows[3], pairs)
            quads = _shuffle(builder, ab, cd, _in_each_quad(2 * (lane % 2), (0, 1, LANES, LANES + 1)))
            _store(builder, quads, data, builder.add(start, _I64(LANES * lane)))

    return _emits(types.void(array, types.int64, floats, floats, floats, floats), emit)


def _in_each_quad(first: int, lanes: tuple[int, ...]) -> list[int]:
    return [4 * quad + first + lane for quad in range(QUADS) for lane in lanes]


def _quad_starts(builder: Any, indices: Any, first: Any) -> list[Any]:
    pairs = [_load(builder, indices, builder.add(first, _I64(quad)), _I32) for quad in range(QUADS)]
    return [builder.shl(builder.zext(pair, _I64), _I64(1)) for pair in pairs]


@intrinsic
def load_quads(_: Any, pairs: Any, indices: Any, first: Any) -> Any:
    """The four floats at each of the pairs `indices[first : first + QUADS]`."""

    def emit(builder: Any, data: Any, *where: Any) -> Any:
        parts = [_load(builder, data, start, _QUAD) for start in _quad_starts(builder, *where)]
        while len(parts) > 1:
            lanes = range(2 * parts[0].type.count)
            parts = [_shuffle(builder, low, high, lanes) for low, high in zip(parts[::2], parts[1::2], strict=True)]
        return parts[0]

    return _emits(floats(pairs, indices, types.int64), emit)


@intrinsic
def add_quads(_: Any, pairs: Any, indices: Any, first: Any, vector: Any) -> Any:
    """The adjoint of `load_quads`. The quads may overlap."""

    def emit(builder: Any, data: Any, index_data: Any, position: Any, values: Any) -> None:
        for quad, start in enumerate(_quad_starts(builder, index_data, position)):
            part = _shuffle(builder, values, values, range(4 * quad, 4 * quad + 4))
            _store(builder, builder.fadd(_load(builder, data, start, _QUAD), part), data, start)

    return _emits(types.void(pairs, indices, types.int64, floats), emit)


@intrinsic
def lane_sum(_: Any, vector: Any) -> Any:
    def emit(builder: Any, values: Any) -> Any:
        while width := values.type.count // 2:
            halves = (_shuffle(builder, values, values, range(start, start + width)) for start in (0, width))
            values = builder.fadd(*halves)
        return builder.extract_element(values, _I32(0))

    return _emits(types.float32(floats), emit)
