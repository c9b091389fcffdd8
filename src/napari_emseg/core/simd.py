"""Vector instructions for kernels, where the compiler would not find them by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8


def vector_at(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Any) -> Any:
    """A pointer to the `vector` that starts at a flat `index` of a contiguous array."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@intrinsic
def add_lanes(_: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    """`target.flat[at : at + LANES] += source.flat[start : start + LANES]`, for float32.

    No index is checked. LLVM turns this into whatever vectors the processor has.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), LANES)
        into, out_of = (
            vector_at(context, builder, signature.args[i], values[i], values[i + 1], vector)
            for i in (0, 2)
        )
        total = builder.fadd(builder.load(into, align=4), builder.load(out_of, align=4))
        builder.store(total, into, align=4)

    return types.void(target, types.intp, source, types.intp), generate
