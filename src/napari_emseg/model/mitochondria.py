"""The bundled detector of mitochondria, as a model of two classes."""

from functools import cache

from napari_emseg.boundaries.pixels.organelles import PIXEL_NM, WIDTH, detector_weights
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.model.contents import ModelContents, StoredPredictor


@cache
def bundled_detector() -> ModelContents:
    """It knows no membranes, so it serves only to find objects."""
    settings = {"width": WIDTH, "views": 2, "taught": [True, True], "flat": True}
    return ModelContents(
        voxel_size=(PIXEL_NM,) * 3,
        boundaries=StoredPredictor("convnet", settings, detector_weights()),
        classes=("other", "mitochondrion"),
        fragments=FragmentOptions(),
        forest=None,
        method="mean",
        thresholds={"mean": 0.5},
        card="",
    )
