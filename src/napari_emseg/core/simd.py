"""Vector instructions for kernels, where the compiler would not find them by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

LANES = 8
RUN = 32


def processor_has(feature: str) -> bool:
    """Whether numba compiles for an instruction set, such as "avx2"."""
    return f"+{feature}" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def vector_at(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Any) -> Any:
    """A pointer to the `vector` that starts at a flat `index` of a contiguous array."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def splat(builder: Any, value: Any, count: int) -> Any:
    """A vector that holds `value` in each of its `count` places."""
    vector, index = ir.VectorType(value.type, count), ir.IntType(32)
    first = builder.insert_element(vector(ir.Undefined), value, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, count)([0] * count))


@intrinsic
def add_lanes(_: Any, target: Any, at: Any, source: Any, starts: Any) -> Any:
    """Add `source.flat[start : start + LANES]` to `target.flat[at : at + LANES]`, in float32, for
    each of a tuple of `starts`.

    No index is checked. LLVM turns this into whatever vectors the processor has.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector, kinds = ir.VectorType(ir.FloatType(), LANES), signature.args
        into = vector_at(context, builder, kinds[0], values[0], values[1], vector)
        total = builder.load(into, align=4)
        for start in cgutils.unpack_tuple(builder, values[3]):
            out_of = vector_at(context, builder, kinds[2], values[2], start, vector)
            total = builder.fadd(total, builder.load(out_of, align=4))
        builder.store(total, into, align=4)

    return types.void(target, types.intp, source, types.UniTuple(types.intp, len(starts))), generate


@intrinsic
def symmetric_sum(
    _: Any, target: Any, at: Any, source: Any, start: Any, step: Any, weights: Any
) -> Any:
    """For `RUN` neighbouring float32 places, the sum over k of `weights[k]` times the two values
    of `source` that lie k steps to either side. The sums stay in registers. No index is checked.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector, kinds = ir.VectorType(ir.FloatType(), RUN), signature.args
        taps = context.make_array(kinds[5])(context, builder, values[5])
        total = cgutils.alloca_once_value(builder, vector([0.0] * RUN))
        with cgutils.for_range(builder, taps.nitems) as loop:
            away = builder.mul(loop.index, values[4])
            before, after = (
                builder.load(
                    vector_at(context, builder, kinds[2], values[2], place, vector), align=4
                )
                for place in (builder.sub(values[3], away), builder.add(values[3], away))
            )
            weight = splat(builder, builder.load(builder.gep(taps.data, [loop.index])), RUN)
            term = builder.fmul(weight, builder.fadd(before, after), flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        into = vector_at(context, builder, kinds[0], values[0], values[1], vector)
        builder.store(builder.load(total), into, align=4)

    return types.void(target, types.intp, source, types.intp, types.intp, weights), generate


@intrinsic
def add_rows(
    _: Any,
    target: Any,
    at: Any,
    step: Any,
    source: Any,
    start: Any,
    stride: Any,
    count: Any,
    row: Any,
) -> Any:
    """Add `count` float32 rows, `stride` apart in `source`, to rows `step` apart in `target`.

    A row is as long as the tuple `row`. No index is checked.
    """
    length = len(row)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        with cgutils.for_range(builder, values[6]) as loop:
            firsts = [
                builder.add(values[i + 1], builder.mul(loop.index, values[i + 2])) for i in (0, 3)
            ]
            done = 0
            while done < length:
                vector = ir.VectorType(
                    ir.FloatType(), min(16, 1 << (length - done).bit_length() - 1)
                )
                into, out_of = (
                    vector_at(
                        context,
                        builder,
                        signature.args[i],
                        values[i],
                        builder.add(first, first.type(done)),
                        vector,
                    )
                    for i, first in zip((0, 3), firsts, strict=True)
                )
                total = builder.fadd(builder.load(into, align=4), builder.load(out_of, align=4))
                builder.store(total, into, align=4)
                done += vector.count

    numbers = (types.intp, types.intp)
    return types.void(target, *numbers, source, *numbers, types.intp, row), generate


@intrinsic(prefer_literal=True)
def small_zeros(_: Any, count: Any, dtype: Any) -> Any:
    """`np.zeros` for a constant `count`, on the stack. A kernel must not return it."""
    kind, length = types.Array(dtype.dtype, 1, "C"), count.literal_value

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        item = context.get_data_type(kind.dtype)
        size, data = context.get_abi_sizeof(item), cgutils.alloca_once(builder, item, length)
        cgutils.memset(builder, data, cgutils.intp_t(size * length), 0)
        array, step = context.make_array(kind)(context, builder), cgutils.intp_t(size)
        sides = {"shape": [cgutils.intp_t(length)], "strides": [step]}
        context.populate_array(array, data=data, **sides, itemsize=step, meminfo=None)
        return array._getvalue()

    return kind(count, dtype), generate


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Ask for `array.flat[at]` to be brought into the cache. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = vector_at(
            context, builder, signature.args[0], values[0], values[1], ir.IntType(8)
        )
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # to read, soon, as data

    return types.void(array, types.intp), generate
