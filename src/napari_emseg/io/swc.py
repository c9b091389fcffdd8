"""SWC skeletons."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

_UNDEFINED_TYPE = 0


def write(path: Path, skeletons: Iterable[tuple[int, tuple[np.ndarray, ...]]]) -> None:
    """Write (neuron id, (points z, y, x, radii, parents)). The header lists each one's nodes."""
    header, lines = ["# node type x y z radius parent, in nm"], list[str]()
    for neuron, (points, radii, parents) in skeletons:
        first = len(lines) + 1
        header.append(f"# neuron {neuron}: nodes {first} to {first + len(points) - 1}")
        for (z, y, x), radius, parent in zip(points, radii, parents, strict=True):
            place = f"{x:.10g} {y:.10g} {z:.10g} {radius:.6g}"
            link = parent + first if parent >= 0 else -1
            lines.append(f"{len(lines) + 1} {_UNDEFINED_TYPE} {place} {link}")
    path.write_text("\n".join([*header, *lines, ""]), encoding="ascii")
