"""Mitochondria from a little paint on `-train`, scored on `-test`."""

import numpy as np
from common import quiet, read
from scipy import ndimage
from strokes import class_strokes, random_pixels

import napari_emseg

NAMES = ("other", "mitochondrion")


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
    classes = napari_emseg.predict(raw, model=model, progress=quiet)
    results = {
        "components above 0.5": ndimage.label(classes[model.classes.index(NAMES[1])] > 0.5)[0],
        "find_objects": napari_emseg.find_objects(raw, model=model, progress=quiet),
    }
    for name, ids in results.items():
        dice = 2 * np.count_nonzero(truth & (ids > 0)) / (truth.sum() + np.count_nonzero(ids))
        print(
            f"{tissue}, {title}, {name}: Dice {dice:.2f}, F1 {profile_f1(ids > 0, truth):.2f}, "
            f"{ids.max()} objects of {ndimage.label(truth)[1]}",
            flush=True,
        )


for seed in range(3):
    strokes = class_strokes(read("vnc-train", "classes").data, 15, seed)
    model = napari_emseg.train(read("vnc-train", "raw"), classes=strokes, progress=quiet)
    report(f"75 strokes, seed {seed}", "vnc", model)

for tissue in ("vnc", "sbem-mito", "fafb-mito"):
    raw = read(f"{tissue}-train", "raw")
    paint = random_pixels(mitochondria(f"{tissue}-train") + np.uint8(1), 2000, 0)
    model = napari_emseg.train(raw, classes=paint, class_names=NAMES, progress=quiet)
    report("4,000 pixels", tissue, model)
