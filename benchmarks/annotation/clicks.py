"""Outlines from a click or a box, on one section each of mitochondria and of whole cells."""

import time

import numpy as np
from scipy import ndimage
from skimage.measure import label

from benchmarks.shared.common import quiet, read
from napari_emseg.painting.clicks.outliner import Prompt
from napari_emseg.painting.clicks.points import OutlineMethod
from napari_emseg.painting.regions import Region, box_around
from napari_emseg.pipeline.job import Job

MOST, NARROWEST_NM, Z = 25, 100, 1
TRUTHS = {
    "vnc": "classes",
    "sbem-mito": "mitochondria",
    "fafb-mito": "mitochondria",
    "cortex": "labels",
}


def profiles(mask, z):
    ids = label(mask[z], connectivity=1)
    boxes = enumerate(ndimage.find_objects(ids), 1)
    return [Region((slice(z, z + 1), *box), ids[None, *box] == id) for id, box in boxes]


def corrected(prompt, found, true, size):
    """With a second click, in the middle of the widest error."""
    box = box_around([found.box, true.box])
    ours, theirs = found.within(box), true.within(box)
    errors = Region.of(theirs & ~ours, box), Region.of(ours & ~theirs, box)
    voxel, _ = max((error.widest(size) for error in errors if error), key=lambda at: at[1])
    if true.holds(voxel):
        return prompt._replace(inside=(*prompt.inside, voxel[1:]))
    return prompt.without(voxel[1:], found)


def measure(tissue, method):
    name = f"{tissue}-test"
    mask = read(name, TRUTHS[tissue]).data
    mask = mask == 3 if tissue == "vnc" else mask
    outliner = OutlineMethod(method, download=True).outliner(Job(read(name, "raw")), quiet)
    size, nothing = outliner.size, np.zeros(mask.shape, bool)
    wide = [one for one in profiles(mask, Z) if one.widest(size)[1] >= NARROWEST_NM]
    overlaps = {"a click": [], "two": [], "a box": [], "carried": []}
    preparing, answering = [], []
    for true in wide[:MOST]:
        voxel = true.widest(size)[0]
        start = time.process_time()
        outliner.prepare(outliner.crop_at(voxel), quiet)
        ready, prompt = time.process_time(), Prompt(Z, (voxel[1:],))
        found = outliner.outline(prompt, quiet)
        preparing.append(ready - start)
        answering.append(time.process_time() - ready)
        corners = tuple(zip(*((side.start, side.stop - 1) for side in true.box[1:]), strict=True))
        boxed = outliner.outline(Prompt(Z, corners=corners), quiet)
        better = found and outliner.outline(corrected(prompt, found, true, size), quiet)
        for how, outline in (("a click", found), ("two", better), ("a box", boxed)):
            overlaps[how].append(true.overlap(outline) if outline else 0)
        if further := found and next(outliner.carried(found, 1, nothing, quiet), None):
            overlaps["carried"].append(max(map(further.overlap, profiles(mask, Z + 1))))
    print(
        f"{tissue}, {method}:",
        *(f"{how} {np.median(of):.2f} of {len(of)};" for how, of in overlaps.items()),
        f"{np.mean(np.greater(overlaps['a click'], 0.75)):.0%} of clicks above 0.75;",
        f"core-seconds for a crop {np.median([s for s in preparing if s > 0.01]):.2f},",
        f"and a click {np.median(answering):.3f}",
        flush=True,
    )


if __name__ == "__main__":
    for tissue in TRUTHS:
        measure(tissue, "sam")
    measure("cortex", "membranes")
