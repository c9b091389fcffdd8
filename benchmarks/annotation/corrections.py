"""What corrections teach, on four sections of each `-test` volume."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.shared.common import quiet, read
from napari_emseg import Volume
from napari_emseg.detection.options import ObjectOptions
from napari_emseg.painting.corrections import CorrectedObjects, History
from napari_emseg.painting.file import CorrectionFile
from napari_emseg.painting.lessons import second_opinion, taught_by
from napari_emseg.painting.regions import Region
from napari_emseg.pipeline.finding import ClassMap
from napari_emseg.pipeline.job import Job

JUDGED, OUTLINED = 12, 5


def scores(objects, truth):
    ids = objects.labels[...]
    true, count = ndimage.label(truth)
    dice = 2 * np.count_nonzero(truth & (ids > 0)) / (truth.sum() + np.count_nonzero(ids))
    false = np.count_nonzero(ndimage.mean(truth, ids, [*objects.rows]) < 0.25)
    missed = np.count_nonzero(ndimage.mean(ids > 0, true, range(1, count + 1)) < 0.25)
    return f"Dice {dice:.2f}, {false} false and {missed} missed of {count}"


def found_by(raw, model):
    return ClassMap(Job.of(raw, model, {}, merging=False), None, quiet).objects(
        ObjectOptions(), quiet
    )


def started(raw, found, folder):
    file = CorrectionFile.resume(Path(folder, "unsaved"), raw.data.shape, raw)
    return CorrectedObjects(History(file), found, raw.voxel_size)


def taught(objects, raw):
    found = found_by(raw, taught_by(objects, None, "mitochondrion", Job(raw), quiet))
    found = found if objects.found is None else second_opinion(objects.found, found)
    return CorrectedObjects(objects.history, found, objects.size)


def report(tissue):
    name = f"{tissue}-test"
    raw = read(name, "raw")
    truth = read(name, "classes").data == 3 if tissue == "vnc" else read(name, "mitochondria").data
    raw, truth = Volume(raw.data[:4], raw.voxel_size), truth[:4] > 0
    with tempfile.TemporaryDirectory() as folder:
        objects = started(raw, found_by(raw, None), folder)
        print(f"{tissue}, bundled: {scores(objects, truth)}")
        for id in objects.unchecked()[:JUDGED]:
            box, mask = objects.region(id)
            (objects.accept if truth[box][mask].mean() > 0.5 else objects.reject)(id)
        print(f"{tissue}, {JUDGED} judged: {scores(objects, truth)}")
        print(f"{tissue}, and learnt from: {scores(taught(objects, raw), truth)}")
        objects, (ids, _) = started(raw, None, folder), ndimage.label(truth[1:2])
        for id in np.argsort(-np.bincount(ids.ravel())[1:])[: 2 * OUTLINED : 2] + 1:
            objects.repaint(None, [Region.of(ids == id, np.s_[1:2, 0:, 0:])])
        print(
            f"{tissue}, {OUTLINED} outlines alone: {scores(taught(objects, raw), truth)}",
            flush=True,
        )


if __name__ == "__main__":
    for tissue in ("vnc", "sbem-mito", "fafb-mito"):
        report(tissue)
