"""Accuracy on other tissue. Arguments: [default] [strokes] [profiles]

vnc and larva have no neuron ids, so each of their sections is scored alone, on its profiles.
"""

import sys
import time

import numpy as np
from scipy import ndimage
from skimage.measure import label

import napari_emseg
from benchmarks.shared.common import DATA, quiet, read
from napari_emseg.painting.file import StrokeFile

TRUTH = {"vnc": "classes", "larva": "membranes"}
VNC_WALLS = (1, 4, 5)  # membrane, synapse, and glia or extracellular space


def truth_of(file):
    return read(file, TRUTH.get(file.partition("-")[0], "labels")).data


def profiles_of(truth, file):
    """Each section's connected cells."""
    if file.startswith(tuple(TRUTH)):
        truth = ~np.isin(truth, VNC_WALLS) if "vnc" in file else truth == 0
    return np.stack([label(section, connectivity=1) for section in truth])


def vi_of(found, truth, file):
    if not file.startswith(tuple(TRUTH)):
        return napari_emseg.evaluate(found, truth, progress=quiet).vi
    pairs = zip(profiles_of(found, ""), profiles_of(truth, file), strict=True)
    return np.mean([napari_emseg.evaluate(a[None], b[None], progress=quiet).vi for a, b in pairs])


def going_on(neurons):
    """The share of profiles of 100 pixels or more that their neuron overlaps one section on."""
    shares = []
    for cells, here, after in zip(profiles_of(neurons, ""), neurons, neurons[1:], strict=False):
        large = np.bincount(cells.ravel())[1:] >= 100
        shares += list(np.bincount(cells.ravel(), (here == after).ravel())[1:][large] > 0)
    return np.mean(shares)


def report(title, file, **options):
    raw, truth, start = read(file, "raw"), truth_of(file), time.perf_counter()
    found = napari_emseg.segment(raw, progress=quiet, **options)
    seconds = time.perf_counter() - start
    known = "" if file.startswith(tuple(TRUTH)) else f", and {going_on(truth):.0%} in the truth"
    print(
        f"{title:28}{file:16}VI {vi_of(found, truth, file):.3f}  {seconds:4.1f} s"
        f"  {going_on(found):.0%} of profiles go on{known}",
        flush=True,
    )
    return found


def default():
    for tissue in ("fib-small", "medulla", "cortex", "vnc", "larva"):
        report("default", f"{tissue}-test")


def strokes():
    painted = StrokeFile.open(DATA / "cortex-test.emseg-strokes").strokes
    for guide in ("network", "none"):
        how = {"classes": painted, "class_names": painted.names, "guide": guide}
        model = napari_emseg.train(read("cortex-test", "raw"), progress=quiet, **how)
        found = report(f"38 strokes, guide {guide}", "cortex-test", model=model)
        edges = ndimage.morphological_gradient(found, (1, 7, 7)) > 0
        print(f"  {edges[painted[...] == 1].mean():.0%} of painted membrane parts two neurons")


def profiles(cells=20, sections=(1, 4, 6), minutes=5):
    """Outlines are drawn from the truth: cells of 100 pixels or more, at random."""
    rng, every = np.random.default_rng(0), profiles_of(truth_of("vnc-train"), "vnc-train")
    outlines = np.zeros_like(every)
    for z in sections:
        large = np.flatnonzero(np.bincount(every[z].ravel()) >= 100)[1:]
        outlines[z] = every[z] * np.isin(every[z], rng.choice(large, cells, replace=False))
    model = napari_emseg.train(read("vnc-train", "raw"), outlines, minutes=minutes, progress=quiet)
    print(model.card)
    report(f"{cells * len(sections)} profiles", "vnc-test", model=model)


if __name__ == "__main__":
    for part in (default, strokes, profiles):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
