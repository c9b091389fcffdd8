"""The wiring diagram as GraphML, and the synapses as annotations for neuroglancer."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.io.neuroglancer.precomputed_annotations import write_lines
from napari_emseg.proofread.edits.columns import SynapseStatus as Status
from napari_emseg.proofread.edits.edit import Annotation
from napari_emseg.proofread.measuring import Measurer
from napari_emseg.proofread.wiring import area_unit

_NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def write_graphml(path: Path, measurer: Measurer, with_notes: bool) -> None:
    """A node for each neuron that has a connection, and an edge for each connection."""
    import networkx

    snapshot, rows = measurer.snapshot, measurer.own_synapses()
    rows = rows[rows["fragments"].all(axis=1)]
    pairs, which = np.unique(snapshot.body[rows["fragments"]], axis=0, return_inverse=True)
    graph, bodies = networkx.DiGraph(), np.unique(pairs).tolist()
    for body, rgb in zip(bodies, np.rint(255 * snapshot.rgb(bodies)).astype(np.uint8), strict=True):
        status, note, kind, _ = snapshot.annotations.get(body, Annotation())
        texts = {"type": kind, "status": status, "note": note * with_notes}
        said: dict[str, Any] = {k: _NOT_IN_XML.sub("\ufffd", v) for k, v in texts.items() if v}
        said |= {"colour": "#" + rgb.tobytes().hex(), "voxels": int(snapshot.sizes[body])}
        if measurer.voxel_size:
            said["volume_nm3"] = float(said["voxels"] * np.prod(measurer.voxel_size))
        graph.add_node(str(snapshot.ids[body]), **said)
    summed = 1, rows["status"] == Status.FOUND, rows["area"], rows["area"] == 0
    sums = (np.bincount(which.ravel(), np.broadcast_to(one, len(rows))).tolist() for one in summed)
    for ids, count, unchecked, area, unknown in zip(snapshot.ids[pairs], *sums, strict=True):
        said = {"weight": int(count), "unchecked": int(unchecked)}
        if measurer.voxel_size and not unknown:
            said["area_nm2"] = round(area * area_unit(measurer.voxel_size), 0)
        graph.add_edge(*map(str, ids), **said)
    networkx.write_graphml(graph, path, named_key_ids=True)


def write_annotations(folder: Path, measurer: Measurer, first_voxel: np.ndarray) -> None:
    """A line for each synapse, in the voxels of precomputed labels that start at `first_voxel`."""
    snapshot, rows = measurer.snapshot, measurer.own_synapses()
    numbers = {"score": rows["score"]}
    if measurer.voxel_size:
        numbers["area_nm2"] = rows["area"] * area_unit(measurer.voxel_size)
    pre, post = snapshot.ids[snapshot.body[rows["fragments"]]].T
    write_lines(
        folder,
        rows["sites"] + first_voxel + 0.5,  # neuroglancer's voxel i reaches from i to i + 1
        (first_voxel, first_voxel + snapshot.fragments.shape),
        measurer.voxel_size or (1, 1, 1),
        numbers=numbers,
        kinds={"status": (rows["status"], [status.name.lower() for status in Status])},
        related={"pre_neuron": pre, "post_neuron": post},
    )
