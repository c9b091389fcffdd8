"""SWC skeletons. Each is (points z, y, x, radii, parents), and is written as x, y, z."""

import json
import time
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

Skeleton = tuple[np.ndarray, ...]

_UNDEFINED_TYPE = 0


def write(path: Path, skeletons: Iterable[tuple[int, Skeleton]], unit: str) -> None:
    """All neurons, given with their ids, in one file. The header lists each one's nodes."""
    header, lines = [f"# node type x y z radius parent, in {unit}"], list[str]()
    for neuron, skeleton in skeletons:
        first = len(lines) + 1
        lines += _nodes(skeleton, first)
        header.append(f"# neuron {neuron}: nodes {first} to {len(lines)}")
    path.write_text("\n".join([*header, *lines, ""]), encoding="ascii")


def write_zip(path: Path, skeletons: Iterable[tuple[int, Skeleton, dict[str, Any]]]) -> None:
    """`ID.swc` for each neuron. What else is given of it goes on a `Meta` line, as navis has it."""
    with zipfile.ZipFile(path, "w") as archive:
        for neuron, skeleton, facts in skeletons:
            meta = json.dumps({"id": neuron, **facts})  # one line of ASCII, whatever a note holds
            lines = ["# node type x y z radius parent", f"# Meta: {meta}", *_nodes(skeleton, 1), ""]
            member = zipfile.ZipInfo(f"{neuron}.swc", time.localtime()[:6])
            member.external_attr = 0o644 << 16  # or only its owner could read it, once unzipped
            archive.writestr(member, "\n".join(lines), zipfile.ZIP_DEFLATED)


def _nodes(skeleton: Skeleton, first: int) -> Iterator[str]:
    for node, ((z, y, x), radius, parent) in enumerate(zip(*skeleton, strict=True), first):
        link = parent + first if parent >= 0 else -1
        yield f"{node} {_UNDEFINED_TYPE} {x:.10g} {y:.10g} {z:.10g} {radius:.6g} {link}"
