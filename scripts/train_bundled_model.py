"""Train the first fly network, and the forest that ships in the package.

Run train_bundled_second_classifier.py, train_bundled_energy.py and train_networks.py after it.
docs/model-card.md describes the result.

Usage: train_bundled_model.py WORK [NETWORK ...]

The three networks (whole, half0, half1) are kept in the folder WORK, so an interrupted run goes
on where it was. Naming networks trains only those, which lets each have a core of its own.
"""

import os
import sys
from pathlib import Path

import h5py
import numpy as np
from safetensors.numpy import load_file, save_file

from napari_emseg.agglomerate.options import EdgeOptions
from napari_emseg.agglomerate.second_training import EdgeTrainingSetup
from napari_emseg.agglomerate.tuning import tune
from napari_emseg.boundaries.convnet.augment import degrade
from napari_emseg.boundaries.convnet.predictor import Convnet
from napari_emseg.boundaries.method import Example
from napari_emseg.core.affinities import settle
from napari_emseg.core.arrays import dense_ids
from napari_emseg.core.intensity import standardise
from napari_emseg.core.progress import unwatched
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.model.contents import ModelContents, StoredPredictor
from napari_emseg.model.model import BUNDLED, Model, contents_of
from napari_emseg.pipeline.job import Job, placed
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.steps.preparing import prepared_in_memory
from napari_emseg.training.boundaries import training_setup
from napari_emseg.training.neurons import DEFAULT_METHOD
from napari_emseg.training.options import TrainOptions
from napari_emseg.training.voxel_methods import Labelled

ROOT = Path(__file__).resolve().parents[1]
CARD = """\
The model that ships with napari-emseg. Its docs have the whole model card.

The fly network learnt from FIB-SEM of Drosophila, imaged and labelled by the FlyEM project at
HHMI's Janelia Research Campus: github.com/janelia-flyem/neuroproof_examples (Creative Commons
Attribution) and github.com/janelia-flyem/gala (BSD 3-clause, copyright 2012 HHMI). HHMI does not
endorse this software. It and its shape energy also learnt from FlyEM's medulla, by way of
github.com/funkelab/lsd and under the same licence, and from the volume of janelia-flyem/gala.
The networks also learnt from the skeletons of FlyEM's seven-column medulla (ODC-By 1.0): Takemura
et al. 2015, github.com/janelia-flyem/SevenMedullaColumnConnectome.
"""
DATA = Path(os.environ.get("EMSEG_DATA", ROOT.parent / "shared" / "data"))
VOLUMES = ["medulla-train", "fib-small-train"]
VOXEL_SIZE = (10.0, 10.0, 10.0)
STEPS = {"whole": 11_000, "half0": 2_400, "half1": 2_400}
VARIANTS = 4
# Tuned on medulla-sections, which this network never sees.
THRESHOLDS = {"delayed": 0.5, "context": 0.5}


def read(volume, dataset):
    if not DATA.is_dir():
        sys.exit(f"{DATA} is missing; set EMSEG_DATA to the folder of real volumes")
    with h5py.File(DATA / f"{volume}.h5") as file:
        return file[dataset][()]


def half(array, index):
    return np.ascontiguousarray(np.array_split(array, 2, axis=-1)[index])


def show(report):
    curve = report.preview
    if curve is not None and (curve.held_out_loss or curve.step % 500 == 0):
        print(
            f"step {curve.step}: loss {curve.loss:.4f}, held out {curve.held_out_loss}", flush=True
        )


def network(name, examples, work):
    """`whole` learns from everything; `half0` and `half1` never see the half that they name."""
    path = work / f"{name}.safetensors"
    if not path.exists():
        training, held_out = examples, []
        if name != "whole":
            unseen = int(name[-1])
            training, held_out = (
                [Example(*(half(array, index) for array in example)) for example in examples]
                for index in (1 - unseen, unseen)
            )
        options = TrainOptions.read("convnet", {"steps": STEPS[name]})
        setup = training_setup(options, len(training[0].image), VOXEL_SIZE, contents_of(BUNDLED), 0)
        trained = Convnet.train(training, held_out, setup, show)
        save_file(trained.state()[1], path)
    return Convnet.from_state({}, load_file(path), VOXEL_SIZE)


def held_out_cases(predictor, volume, example, index, rng):
    """Graphs on the half that `predictor` never saw: as it is, then turned and degraded."""
    image, truth = (half(array, index) for array in example)
    cases = []
    for variant in range(VARIANTS):
        order = np.roll([0, 1, 2], variant)
        seen, labels = (np.ascontiguousarray(array.transpose(order)) for array in (image, truth))
        if variant:
            seen = standardise(degrade(seen, False, rng))
        affinities = settle(predictor.predict(seen, device="auto", progress=unwatched))
        cases.append(case_of(Run(seen, VOXEL_SIZE), affinities, labels))
        if not variant:  # users also bring fragments of their own
            fragments = dense_ids(half(read(volume, "fragments"), index))
            cases.append(case_of(Run(seen, VOXEL_SIZE, fragments=fragments), affinities, labels))
    return cases


def foreign_cases():
    """Graphs on ilastik's boundary map, so that the classifier also knows such maps."""
    raw, boundaries, fragments, truth = (
        read("fib-small-train", name) for name in ("raw", "boundaries", "fragments", "labels")
    )
    options = {"map_membranes": "high"}
    cases = []
    for given in (fragments, None):
        job = Job(
            placed(raw, VOXEL_SIZE),
            boundaries=boundaries,
            fragments=given,
            options=ChainOptions().updated(options),
        )
        inputs = prepared_in_memory(job, unwatched)
        cases.append(case_of(inputs, inputs.affinities, truth))
    return cases


def case_of(inputs, affinities, truth):
    return Labelled(inputs.replace(affinities=affinities), truth).case(FragmentOptions(), unwatched)


def held_out_folds(examples, work):
    rng, folds = np.random.default_rng(0), []
    for index in range(2):
        predictor = network(f"half{index}", examples, work)
        folds.append(
            [
                case
                for volume, example in zip(VOLUMES, examples, strict=True)
                for case in held_out_cases(predictor, volume, example, index, rng)
            ]
        )
    return folds


def main(work, *names):
    work = Path(work)
    work.mkdir(parents=True, exist_ok=True)
    examples = [Example(standardise(read(name, "raw")), read(name, "labels")) for name in VOLUMES]
    for name in names:
        network(name, examples, work)
    if names:
        return
    setup = EdgeTrainingSetup(EdgeOptions(edge_features="none"), 0.5, 0, "auto")
    tuned = tune(held_out_folds(examples, work), foreign_cases(), (None, None), setup, unwatched)
    print("thresholds", tuned.thresholds, "held-out VI", tuned.errors)
    contents = ModelContents(
        voxel_size=VOXEL_SIZE,
        boundaries=StoredPredictor("convnet", *network("whole", examples, work).state()),
        fragments=FragmentOptions(),
        forest=tuned.forest,
        method=DEFAULT_METHOD,
        thresholds=tuned.thresholds | THRESHOLDS,
        card=CARD,
    )
    Model(contents).save(BUNDLED, overwrite=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
