"""The thesis's ways to train `wide`, against `filters`. Arguments: [TISSUE ...]

All variants share one dictionary, and just one has pooling. Their thresholds are tuned on crops of
other training tissue, and they are scored on the quarters of the test volume.
"""

import dataclasses
import sys
import time
import zlib
from functools import cache, partial

import numpy as np

from benchmarks.shared.common import quiet, read
from benchmarks.shared.crops import TISSUES, boxes_of, kept
from benchmarks.shared.intervals import difference
from napari_emseg.agglomerate.curves import THRESHOLDS, best_threshold, error_curve
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.boundaries.method import Example
from napari_emseg.boundaries.wide.dictionary import Centres, learn_centres
from napari_emseg.boundaries.wide.options import DictionaryOptions
from napari_emseg.core.affinities import settle
from napari_emseg.core.arrays import dense_ids
from napari_emseg.core.intensity import standardise
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.run import Run
from napari_emseg.training.boundaries import predictor_class, training_setup
from napari_emseg.training.options import TrainOptions
from napari_emseg.training.voxel_methods import Labelled

# The parts of `-train` to learn from and to hold out, and the tissue to tune on.
PARTS = {
    "medulla": (np.s_[:, :, :100], np.s_[:, :, 210:], "medulla-sections"),
    "cortex": (np.s_[:24, :320, :320], np.s_[:24, 400:, :200], "cortex-train-3"),
}
PLAIN = {"pooled": 0, "iterations": 20, "window": 8, "membrane_faces": 1, "dropout": 0}
VARIANTS = {
    "filters": {},
    "plain": PLAIN,
    "two faces": PLAIN | {"membrane_faces": 2},
    "dropout": PLAIN | {"dropout": 0.5},
    "search": PLAIN | {"penalties": "search", "iterations": 10},
    "window 16": PLAIN | {"window": 16},
    "no margin": PLAIN | {"margin": 0},
    "pooled": PLAIN | {"pooled": 768},
}
METHODS, TUNING_CROPS = ("mean", "standard"), 3


@dataclasses.dataclass(frozen=True, eq=False)
class Remembering(Centres):
    """It assigns each volume only once."""

    known: dict = dataclasses.field(default_factory=dict)

    def assign(self, image, device, progress):
        if (key := zlib.crc32(image.tobytes() + self.firsts.tobytes())) not in self.known:
            assign = partial(super().assign, image, device, progress)
            self.known[key] = kept(f"wide-assigned-{key}", assign)
        return self.known[key]


def examples_of(raw, labels, boxes):
    image = standardise(raw)
    return [Example(np.ascontiguousarray(image[box]), dense_ids(labels[box])) for box in boxes]


@cache
def prepared(tissue):
    """The voxel size, the two examples, the dictionary, and the crops to tune on and to score."""
    raw, crops = read(f"{tissue}-train", "raw"), []
    examples = examples_of(raw.data, read(f"{tissue}-train", "labels").data, PARTS[tissue][:2])
    for name, count in ((PARTS[tissue][2], TUNING_CROPS), (f"{tissue}-test", 4)):
        own = TISSUES[name]
        volumes = read(own.raw, "raw").data[own.part], read(own.labels, "labels").data[own.part]
        crops += examples_of(*volumes, boxes_of(volumes[0].shape, own.pieces)[:count])
    size, rng = raw.voxel_size, np.random.default_rng(0)
    centres = learn_centres(examples[0].image, size, DictionaryOptions(), rng, "cpu", quiet)
    return size, examples, Remembering(centres.firsts, centres.symmetry), crops


def trained(tissue, method, keywords):
    size, (seen, unseen), dictionary, _ = prepared(tissue)
    options = TrainOptions.read(method, keywords)
    setup = training_setup(options, len(seen.image), size, contents_of(None), 600)
    setup = dataclasses.replace(setup, dictionary=dictionary)

    def tell(report):
        if report.notice:
            print(report.notice)

    return predictor_class(method).train([seen], [unseen], setup, tell)


def curves_of(tissue, predictor):
    """(method, crop, threshold): the VI. `standard` has the forest that was made for any map."""
    size, _, _, crops = prepared(tissue)
    model, found = contents_of(None).with_network(general=True), []
    for image, truth in crops:
        affinities = settle(predictor.predict(image, device="cpu", progress=quiet))
        case = Labelled(Run(image, size).replace(affinities=affinities), truth).case(
            model.fragments, quiet
        )
        options = (AgglomerationOptions(method=method) for method in METHODS)
        found.append([list(error_curve(case, model.forest, own, quiet)) for own in options])
    return np.sum(found, axis=-1).swapaxes(0, 1)


def measured(tissue, name):
    """The `curves_of` a variant."""

    def compute():
        prepared(tissue)
        start, keywords = time.process_time(), VARIANTS[name]
        predictor = trained(tissue, "wide" if keywords else "filters", keywords)
        print(f"{tissue}, {name}: trained in {time.process_time() - start:.0f} s of CPU time")
        return curves_of(tissue, predictor)

    return kept(f"wide-{tissue}-{name}", compute)


def tuned_errors(curves):
    """(method, crop), at the thresholds that the first crops choose."""
    chosen = [
        best_threshold(list(own[:TUNING_CROPS]), 10_000, method)[0]
        for method, own in zip(METHODS, curves, strict=True)
    ]
    return curves[range(len(METHODS)), :, np.searchsorted(THRESHOLDS, chosen)]


def main(tissue, names=VARIANTS):
    baseline = tuned_errors(measured(tissue, "filters"))[:, TUNING_CROPS:]
    for name in names:
        errors = tuned_errors(measured(tissue, name))
        for method, every, filters in zip(METHODS, errors, baseline, strict=True):
            tuning, own = np.split(every, [TUNING_CROPS])
            print(
                f"{tissue}, {name}, {method}: tuning {tuning.mean():.2f}; test {own.mean():.2f};",
                f"minus filters {difference(own, filters):+.2f};",
                f"over filters {(own / filters).round(2)}",
                flush=True,
            )


if __name__ == "__main__":
    for tissue in sys.argv[1:] or PARTS:
        main(tissue)
