"""Crops of real tissue, on which ways to merge are compared.

Predictions are kept in the folder `EMSEG_WORK`, if that is set.
"""

import itertools
import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.shared.common import quiet, read
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.core.affinities import affinities_from_map, settle
from napari_emseg.core.arrays import dense_ids
from napari_emseg.core.intensity import standardise
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.measure.scores import split_and_merge
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.prediction import predict_boundaries
from napari_emseg.pipeline.run import Run
from napari_emseg.training.voxel_methods import Labelled


class Tissue(NamedTuple):
    """A `part` of a file, which is cut into so many `pieces` along z, y and x."""

    raw: str
    labels: str
    general: bool
    pieces: tuple = (1, 2, 2)
    part: tuple = np.s_[:, :, :]

    @property
    def model(self):
        return contents_of(None).with_network(general=self.general)


TISSUES = {
    # The first two are for tuning. The networks have seen medulla-sections up to column 180.
    "medulla-sections": Tissue("medulla-unlabelled", "medulla-sections", False, (2, 2, 2)),
    "cortex-train-3": Tissue("cortex-train-3", "cortex-train-3", True, part=np.s_[:, :512, 512:]),
    "medulla-test": Tissue("medulla-test", "medulla-test", False),
    "cortex-test": Tissue("cortex-test", "cortex-test", True),
    # The networks know these two by heart.
    "medulla-train": Tissue("medulla-train", "medulla-train", False),
    "cortex-train": Tissue("cortex-train", "cortex-train", True),
}


def kept(name, compute):
    """The array that `compute` gives, from the work folder if it is there."""
    if "EMSEG_WORK" not in os.environ:
        return compute()
    path = Path(os.environ["EMSEG_WORK"]) / f"{name}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(draft := path.with_suffix(f".{os.getpid()}.npy"), compute())
        draft.rename(path)
    return np.load(path)


@cache
def volumes_of(name):
    """The standardised image, its voxel size, the bundled affinities as uint8, and the truth."""
    tissue = TISSUES[name]
    raw = read(tissue.raw, "raw")
    inputs = Run(standardise(raw.data[tissue.part]), raw.voxel_size)

    def predicted():
        found = predict_boundaries(inputs, tissue.model, ChainOptions(), quiet)
        return np.rint(255 * found.affinities).astype(np.uint8)

    truth = read(tissue.labels, "labels").data[tissue.part]
    return inputs.image, raw.voxel_size, kept(f"{name}-affinities", predicted), truth


def boxes_of(shape, pieces):
    cuts = (np.linspace(0, n, k + 1).astype(int) for n, k in zip(shape, pieces, strict=True))
    return list(itertools.product(*([slice(*s) for s in itertools.pairwise(c)] for c in cuts)))


def cases_of(name, *, given=False, affinities=None, mitochondria=None):
    """For each piece, the labelled graph of our own fragments, or of the file's `given` ones.

    Args:
        affinities, mitochondria: uint8. By default the bundled network's, and none.
    """
    boxes = boxes_of(volumes_of(name)[0].shape, TISSUES[name].pieces)
    maps = {"affinities": affinities, "mitochondria": mitochondria}
    return [case_in(name, box, given=given, **maps) for box in boxes]


def case_in(name, box=np.s_[:, :, :], *, given=False, affinities=None, mitochondria=None):
    """The same of one box."""
    image, size, bundled, truth = volumes_of(name)
    inputs = Run(
        np.ascontiguousarray(image[box]),
        size,
        fragments=dense_ids(read(name, "fragments").data[box]) if given else None,
        mitochondria=None if mitochondria is None else mitochondria[box],
    )
    found = (bundled if affinities is None else affinities)[(..., *box)] / np.float32(255)
    return Labelled(inputs.replace(affinities=found), truth[box]).case(
        TISSUES[name].model.fragments, quiet
    )


def ilastik_cases(file, pieces):
    """From the map and the fragments that come with fib-small."""
    names = ("raw", "boundaries", "fragments", "labels")
    raw, membranes, fragments, truth = (read(file, name).data for name in names)
    image, membranes = standardise(raw), np.float32(membranes / membranes.max())
    for box in boxes_of(raw.shape, pieces):
        inputs = Run(image[box].copy(), (10.0,) * 3, fragments=dense_ids(fragments[box]))
        affinities = settle(affinities_from_map(membranes[box]))
        yield Labelled(inputs.replace(affinities=affinities), truth[box]).case(
            FragmentOptions(), quiet
        )


def errors_of(case, forest, **options):
    """Split and merge VI after a run with these options."""
    history = agglomerate(case.graph, forest, AgglomerationOptions(**options), quiet)
    return split_and_merge(case.overlap.merged(history.table(len(history))))


def rescored(case, model):
    """With the opinions of the model's second edge classifier, if it has one."""
    if model.second_classifier is None:
        return case
    sure = AgglomerationOptions().sure
    graph = model.second_classifier.rescored(case.volumes, case.graph, model.forest, sure, quiet)
    return case._replace(graph=graph)
