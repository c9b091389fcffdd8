"""Make the bundled general model, from the networks of train_general_network.py.

Usage: train_bundled_general.py WORK

Its forest must judge maps that are worse than those of the network's own training data. So it
learns from each animal as the other's network sees it, from restyled crops, and from painted maps.
"""

import dataclasses
import sys
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file
from section_crops import cut, restyled
from skimage.measure import label
from sklearn.ensemble import RandomForestClassifier
from train_general_network import VOXEL_SIZE, read, source

import napari_emseg
from napari_emseg.agglomerate.examples import STAGES, joined_examples, staged_examples
from napari_emseg.boundaries.resample import VoxelRange
from napari_emseg.core.forest import forest_from_sklearn
from napari_emseg.core.intensity import standardise
from napari_emseg.core.progress import silent
from napari_emseg.core.threads import core_count
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.graph.features import FEATURES
from napari_emseg.model.contents import ModelContents, StoredPredictor
from napari_emseg.model.model import GENERAL, Model, contents_of
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.prediction import predict_boundaries
from napari_emseg.pipeline.run import Run
from napari_emseg.training.neurons import DEFAULT_METHOD
from napari_emseg.training.voxel_methods import Labelled

sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))
from strokes import strokes_from

RANGE = VoxelRange((10.0, 6.5, 6.5), (1000.0, 9.0, 9.0))
# Chosen on vnc-train, and on the quarter of cortex-train-3 that neither network nor forest sees.
THRESHOLDS = {"mean": 0.45, "standard": 0.55, "delayed": 0.55, "context": 0.5, "multicut": 0.55}
MOUSE = ["cortex-train", "cortex-train-2"]
FLY = ["medulla-train", "medulla-sections", "fib-small-train"]
CROP_SIZE = (40.0, 7.0, 7.0)
# The contact's mean and quartiles of membrane, and how far it stands out. More never merges more.
RISING = [0, 2, 3, 4, 5, FEATURES - 2]
CARD = """\
The general network learnt from the fly volumes above, and from the SNEMI3D training stack of mouse
cortex (CC BY 4.0): Arganda-Carreras, Seung, Vishwanathan and Berger, doi:10.5281/zenodo.7142003;
imaged by Kasthuri et al., Cell 2015, and traced by Daniel Berger. Its shape energy learnt from that
stack alone.
"""


def model_of(name, work):
    weights = load_file(work / f"{name}.safetensors")
    return ModelContents(
        voxel_size=VOXEL_SIZE,
        voxel_range=RANGE,
        boundaries=StoredPredictor("convnet", {"width": 32, "views": 2}, weights),
        fragments=FragmentOptions(),
        forest=None,
        method=DEFAULT_METHOD,
        thresholds=THRESHOLDS,
        card=CARD,
    )


def case_of(model, image, truth, size=CROP_SIZE):
    inputs = Run(image, size)
    affinities = predict_boundaries(inputs, model, ChainOptions(), silent).affinities
    return Labelled(inputs.replace(affinities=affinities), truth).case(model.fragments, silent)


def crops(names, count, rng, restyle=False):
    """Images and their truth. One in four is a single section."""
    sources = [source(name) for name in names]
    for index in range(count):
        shape = (1, 384, 384) if index % 4 == 3 else (10, 224, 224)
        image, labels = cut(sources[index % len(sources)], shape, rng)
        if restyle:
            image = restyled(image, labels, image, rng)
        truth = label(labels.numpy().clip(0), connectivity=1).astype(np.uint32)
        yield standardise(image.numpy()), truth


def painted(image, truth, guide):
    strokes = strokes_from(truth, 19, seed=0, sections=1)
    model = napari_emseg.train(image, classes=strokes, voxel_size=CROP_SIZE, progress=silent)
    return dataclasses.replace(contents_of(model), guide=guide)


def cases(work, rng):
    both, fly, mouse = (model_of(name, work) for name in ("all", "fly", "mouse"))
    yield from (case_of(fly, *crop) for crop in crops(MOUSE, 8, rng))
    yield from (case_of(mouse, *crop) for crop in crops(FLY, 6, rng))
    yield from (case_of(both, *crop) for crop in crops(MOUSE + FLY, 20, rng, restyle=True))
    for index, crop in enumerate(crops(MOUSE + FLY, 7, rng, restyle=True)):
        yield case_of(painted(*crop, [both, both, None][index % 3]), *crop)
    image, truth, size = read("cortex-train-3")
    yield case_of(both, *(np.ascontiguousarray(a[:, 512:, 512:]) for a in (image, truth)), size)


def main(work):
    work = Path(work)
    examples = [staged_examples(case, STAGES) for case in cases(work, np.random.default_rng(0))]
    classifier = RandomForestClassifier(
        48,
        max_leaf_nodes=400,
        min_samples_leaf=5,
        max_samples=30_000,
        monotonic_cst=np.isin(np.arange(FEATURES), RISING).astype(int),
        n_jobs=core_count(),
        random_state=0,
    )
    forest = forest_from_sklearn(classifier.fit(*joined_examples(examples)))
    Model(dataclasses.replace(model_of("all", work), forest=forest)).save(GENERAL, overwrite=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
