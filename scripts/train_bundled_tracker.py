"""Give the bundled model a new tracker, for `3c`. All else in it stays as it is.

The training volumes have cubic voxels. Averaging neighbouring slices makes thick sections of them.
"""

import dataclasses

import numpy as np
from train_bundled_model import VOLUMES, read

import napari_emseg
from napari_emseg.core.intensity import standardise
from napari_emseg.core.progress import unwatched
from napari_emseg.linking.cross.training import tracker_examples, train_tracker
from napari_emseg.model.model import BUNDLED, Model, contents_of, voxel_method
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.run import Run
from napari_emseg.training.voxel_methods import Labelled

STEPS = 3000
CUTS = ((0, 3), (1, 4), (2, 5))  # the axis that is cut across, and the slices in a section


def thick_stacks():
    for volume in VOLUMES:
        for axis, thickness in CUTS:
            raw, truth = (np.moveaxis(read(volume, name), axis, 0) for name in ("raw", "labels"))
            count, size = len(raw) // thickness, (10.0 * thickness, 10.0, 10.0)
            if min(raw.shape[1:]) < 100:
                continue
            raw = raw[: count * thickness].reshape(count, thickness, *raw.shape[1:]).mean(axis=1)
            affinities = napari_emseg.predict(
                raw, voxel_size=size, network="fly", progress=lambda report: None
            )
            middles = truth[thickness // 2 :: thickness][:count]
            yield Labelled(Run(standardise(raw), size, affinities), middles)


def main():
    contents = contents_of(BUNDLED)
    method = voxel_method(contents, "3c", ChainOptions(), "auto")
    examples = [
        example
        for labelled in thick_stacks()
        for example in tracker_examples(
            method.prepare(
                labelled.scene(contents.fragments, unwatched, by_section=True), unwatched
            ),
            labelled.truth,
        )
    ]
    tracker = train_tracker(examples, None, STEPS, 0, "auto", unwatched)
    Model(dataclasses.replace(contents, learnt={**contents.learnt, "3c": tracker})).save(
        BUNDLED, overwrite=True
    )


if __name__ == "__main__":
    main()
