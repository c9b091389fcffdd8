"""The network's inner loops, as LLVM vectors over float32 channels. No index is checked."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from napari_emseg.core.simd import processor_has, splat, vector_at

LANES = 16 if processor_has("avx512f") else 8
COLUMNS = 2 * LANES
ROWS = 3 * LANES // 4
"""The block of a product that fills the registers, of which AVX-512 has twice as many."""
_FUSED = ["contract"]


def aligned_zeros(shape: Sequence[int]) -> np.ndarray:
    """float32 that starts on a cache line. A vector across two lines costs double to load."""
    room = np.zeros(math.prod(shape) + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)


def aligned(values: np.ndarray) -> np.ndarray:
    """A contiguous copy, in `aligned_zeros`."""
    result = aligned_zeros(values.shape)
    result[...] = values
    return result


class _Vectors:
    """Loads and stores at flat indices of an intrinsic's array arguments."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any, lanes: int) -> None:
        self._context, self._builder = context, builder
        self._kinds, self._values = signature.args, values
        self.vector = ir.VectorType(ir.FloatType(), lanes)

    def index(self, start: Any, *steps: tuple[Any, Any]) -> Any:
        """`start`, plus each count times its stride."""
        for count, stride in steps:
            count = start.type(count) if isinstance(count, int) else count
            start = self._builder.add(start, self._builder.mul(count, stride))
        return start

    def load(self, argument: int, index: Any) -> Any:
        return self._builder.load(self._pointer(argument, index, self.vector), align=4)

    def map_tasks(self, argument: int, index: Any) -> Any:
        """One value, in every lane."""
        value = self._builder.load(self._pointer(argument, index, ir.FloatType()))
        return splat(self._builder, value, self.vector.count)

    def store(self, value: Any, argument: int, index: Any) -> None:
        self._builder.store(value, self._pointer(argument, index, self.vector), align=4)

    def weighted_sum(self, weights: Sequence[float], terms: Sequence[Any]) -> Any:
        """Zeros cost nothing, and LLVM drops the multiplications by 1."""
        builder, total = self._builder, None
        for weight, term in sorted(zip(weights, terms, strict=True), key=lambda p: p[0] != 1):
            if weight:
                term = builder.fmul(term, self.vector([weight] * self.vector.count), flags=_FUSED)
                total = term if total is None else builder.fadd(total, term, flags=_FUSED)
        return total

    def _pointer(self, argument: int, index: Any, kind: Any) -> Any:
        array = self._kinds[argument], self._values[argument]
        return vector_at(self._context, self._builder, *array, index, kind)


def both_sides(matrix: np.ndarray) -> Any:
    """An intrinsic that stores `matrix @ tile @ matrix.T`, for `LANES` channels.

    It takes the target and then the source, each as an array, a start, and two strides.
    """
    rows, inputs = matrix.tolist(), range(matrix.shape[1])

    @intrinsic
    def transform(
        _: Any, target: Any, a: Any, b: Any, c: Any, tile: Any, d: Any, e: Any, f: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            vectors, half = _Vectors(context, builder, signature, values, LANES), []

            def place(first: int, i: int, j: int) -> Any:
                return vectors.index(values[first], (i, values[first + 1]), (j, values[first + 2]))

            for i in inputs:
                line = [vectors.load(4, place(5, i, j)) for j in inputs]
                half.append([vectors.weighted_sum(row, line) for row in rows])
            for j, column in enumerate(zip(*half, strict=True)):
                for i, row in enumerate(rows):
                    vectors.store(vectors.weighted_sum(row, column), 0, place(1, i, j))

        numbers = (types.intp,) * 3
        return types.void(target, *numbers, tile, *numbers), generate

    return transform


def product(height: int) -> Any:
    """An intrinsic for `height` by `COLUMNS` values of a matrix product, summed in registers.

    It takes the target, its start and row stride; the left matrix, its start, row stride and
    column stride; the right one, its start and row stride; the length of the sum; and whether to
    add to the target.
    """

    @intrinsic
    def multiply(
        _: Any, target: Any, at: Any, left: Any, on: Any, right: Any, by: Any, n: Any, add: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            vectors = _Vectors(context, builder, signature, values, COLUMNS)
            (into, down), (first, row, column), (start, step) = (
                cgutils.unpack_tuple(builder, values[i]) for i in (1, 3, 5)
            )
            places = [vectors.index(into, (i, down)) for i in range(height)]
            sums = [cgutils.alloca_once_value(builder, vectors.vector(None)) for _ in places]
            with builder.if_then(values[7]):
                for total, place in zip(sums, places, strict=True):
                    builder.store(vectors.load(0, place), total)
            with cgutils.for_range(builder, values[6]) as loop:
                weights = vectors.load(4, vectors.index(start, (loop.index, step)))
                for i, total in enumerate(sums):
                    value = vectors.map_tasks(
                        2, vectors.index(first, (i, row), (loop.index, column))
                    )
                    term = builder.fmul(value, weights, flags=_FUSED)
                    builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)
            for total, place in zip(sums, places, strict=True):
                vectors.store(builder.load(total), 0, place)

        two, three = (types.UniTuple(types.intp, count) for count in (2, 3))
        return types.void(target, two, left, three, right, two, types.intp, types.boolean), generate

    return multiply


@intrinsic
def finish(_: Any, target: Any, at: Any, source: Any, start: Any, extra: Any, floor: Any) -> Any:
    """For `LANES` channels, store the source plus any `extra`, which is laid out as the target is,
    or `floor` if that is more.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vectors = _Vectors(context, builder, signature, values, LANES)
        total = cgutils.alloca_once_value(builder, vectors.load(2, values[3]))
        count = context.make_array(extra)(context, builder, values[4]).nitems
        with builder.if_then(builder.icmp_signed(">", count, count.type(0))):
            builder.store(builder.fadd(builder.load(total), vectors.load(4, values[1])), total)
        value, least = builder.load(total), splat(builder, values[5], LANES)
        lower = builder.fcmp_ordered("<", value, least)
        vectors.store(builder.select(lower, least, value), 0, values[1])

    return types.void(target, types.intp, source, types.intp, extra, types.float32), generate


@intrinsic
def copy_lanes(_: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    """Copy `LANES` channels."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vectors = _Vectors(context, builder, signature, values, LANES)
        vectors.store(vectors.load(2, values[3]), 0, values[1])

    return types.void(target, types.intp, source, types.intp), generate


@intrinsic
def add_lanes(_: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    """Add `LANES` channels to the target's."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vectors = _Vectors(context, builder, signature, values, LANES)
        total = builder.fadd(vectors.load(0, values[1]), vectors.load(2, values[3]))
        vectors.store(total, 0, values[1])

    return types.void(target, types.intp, source, types.intp), generate


@intrinsic
def clear_lanes(_: Any, target: Any, at: Any) -> Any:
    """Set `LANES` channels to 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vectors = _Vectors(context, builder, signature, values, LANES)
        vectors.store(vectors.vector(None), 0, values[1])

    return types.void(target, types.intp), generate
