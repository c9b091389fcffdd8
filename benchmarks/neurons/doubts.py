"""Hits and false alarms of the check that needs no truth, on crops of the training volumes.

A result is plainly wrong if its VI is above 1.5 or its image is no tissue, and good below 0.7.
"""

import numpy as np
from scipy import ndimage
from skimage import data

import napari_emseg
from benchmarks.neurons.tissues import vi_of
from benchmarks.shared.common import quiet, read
from benchmarks.shared.strokes import strokes_from
from napari_emseg.pipeline.quality import QualityWarning

CROPS = {
    "medulla-train": np.s_[50:98, 120:, 120:],
    "fib-small-train": np.s_[:, :, :120],
    "cortex-train-3": np.s_[:12, :288, 600:888],
    "vnc-train": np.s_[:4, 400:850, 400:850],
}
WRONG, GOOD = 1.5, 0.7


def tissue_cases():
    for file, box in CROPS.items():
        raw = read(file, "raw")
        image, size = raw.data[box], raw.voxel_size
        truth = read(file, "classes" if "vnc" in file else "labels").data[box]
        noisy = image + 0.4 * image.std() * np.random.default_rng(0).standard_normal(image.shape)
        yield file, "default", image, size, truth, {}
        yield file, "noisy", noisy, size, truth, {}
        yield file, "one section", image[:1], size, truth[:1], {}
        for options in (
            {"network": "fly" if size[0] > size[1] else "general"},
            {"method": "mean", "threshold": 0.02},
            {"method": "mean", "threshold": 0.8},
            {"method": "mean", "threshold": 0.95},
            {"membranes": "bright"},
        ):
            yield file, " ".join(map(str, options.values())), image, size, truth, options
        if "vnc" not in file:
            short = {"steps": 20, "width": 8, "edge_features": "none"}
            strokes = {"classes": strokes_from(truth, 10, 0, 1), "guide": "none"}
            for name, how in (("20 steps", {"labels": truth, **short}), ("unguided", strokes)):
                model = napari_emseg.train(image, voxel_size=size, progress=quiet, **how)
                yield file, name, image, size, truth, {"model": model}


def cell_bodies():
    """Crops that lie within the thickest neurite of a section."""
    raw, truth = (read("cortex-train-2", name) for name in ("raw", "labels"))
    for z in (3, 12, 21):
        ids = np.pad(truth.data[z], 1)
        inside = (ids > 0) & (ndimage.maximum_filter(ids, 3) == ndimage.minimum_filter(ids, 3))
        depth = ndimage.distance_transform_edt(inside)
        (y, x), half = np.unravel_index(depth.argmax(), depth.shape), int(0.7 * depth.max())
        box = np.s_[z - 2 : z + 3, y - half : y + half, x - half : x + half]
        yield "inside one cell", f"section {z}", raw.data[box], raw.voxel_size, truth.data[box], {}


def not_tissue():
    noise = np.random.default_rng(0).standard_normal((16, 96, 96))
    images = {"noise": noise, "blank": 0 * noise, "clouds": ndimage.gaussian_filter(noise, 3)}
    for name in ("camera", "moon", "coins", "text", "page", "brick", "grass", "gravel"):
        images[name] = getattr(data, name)()[None, :320, :320]
    for name, image in images.items():
        yield "no tissue", name, image, (10, 10, 10), None, {}


if __name__ == "__main__":
    outcomes = []
    for file, name, image, size, truth, options in (*tissue_cases(), *cell_bodies(), *not_tissue()):
        reports = []
        found = napari_emseg.segment(image, voxel_size=size, progress=reports.append, **options)
        note = next((r.notice for r in reports if isinstance(r.preview, QualityWarning)), "")
        error = np.inf if truth is None else vi_of(found, truth, file)
        outcomes.append((error, bool(note)))
        print(f"{file:17}{name:13}VI {error:4.2f}  {note}", flush=True)
    errors, noted = np.array(outcomes).T
    for kind, among in (("plainly wrong", errors > WRONG), ("good", errors < GOOD)):
        print(f"{noted[among].sum():.0f} of {among.sum()} {kind} results got a note")
