"""Mitochondria of `-test`, with no training or from a little paint on `-train`.

Arguments: [PART ...], of bundled, pixels, strokes and filters. By default, all.
"""

import sys

import numpy as np
from scipy import ndimage

import napari_emseg
from benchmarks.shared.common import quiet, read
from benchmarks.shared.strokes import class_strokes, random_pixels

NAMES, TISSUES = ("other", "mitochondrion"), ("vnc", "sbem-mito", "fafb-mito")


def mitochondria(volume):
    if volume.startswith("vnc"):
        return read(volume, "classes").data == 3
    return read(volume, "mitochondria").data > 0


def profile_f1(found, truth):
    """Two profiles match if they share more than half of their union."""
    matched = profiles = 0
    for sections in zip(found, truth, strict=True):
        (ours, n), (theirs, m) = map(ndimage.label, sections)
        shared = np.bincount((ours * (m + 1) + theirs).ravel(), minlength=(n + 1) * (m + 1))
        shared = shared.reshape(n + 1, m + 1)
        either = shared.sum(axis=0) + shared.sum(axis=1)[:, None] - shared
        matched += np.count_nonzero(2 * shared[1:, 1:] > either[1:, 1:])
        profiles += n + m
    return 2 * matched / profiles


def report(title, tissue, model):
    raw, truth = read(f"{tissue}-test", "raw"), mitochondria(f"{tissue}-test")
    ids = napari_emseg.find_objects(raw, model=model, progress=quiet)
    dice = 2 * np.count_nonzero(truth & (ids > 0)) / (truth.sum() + np.count_nonzero(ids))
    print(
        f"{tissue}, {title}: Dice {dice:.3f}, F1 {profile_f1(ids > 0, truth):.3f}, "
        f"{ids.max()} objects of {ndimage.label(truth)[1]}",
        flush=True,
    )


def bundled():
    for tissue in TISSUES:
        report("bundled", tissue, None)


def pixels(method="pretrained"):
    for tissue in TISSUES:
        paint = random_pixels(mitochondria(f"{tissue}-train") + np.uint8(1), 2000, 0)
        how = {"class_names": NAMES, "boundary_method": method, "progress": quiet}
        model = napari_emseg.train(read(f"{tissue}-train", "raw"), classes=paint, **how)
        report(f"4,000 pixels, {method}", tissue, model)


def strokes():
    for seed in range(3):
        paint = class_strokes(read("vnc-train", "classes").data, 15, seed)
        model = napari_emseg.train(read("vnc-train", "raw"), classes=paint, progress=quiet)
        report(f"75 strokes, seed {seed}", "vnc", model)


def filters():
    pixels("filters")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["bundled", "pixels", "strokes", "filters"]:
        globals()[part]()
