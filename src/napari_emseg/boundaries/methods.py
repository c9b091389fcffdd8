"""The boundary methods by name. A new one is a `BoundaryPredictor`, and a line in `METHODS`."""

from typing import NamedTuple

from napari_emseg.boundaries.convnet.options import ConvnetOptions
from napari_emseg.boundaries.pixels.options import PixelOptions
from napari_emseg.boundaries.wide.options import WideOptions
from napari_emseg.core.options import Options


class Method(NamedTuple):
    """`predictor` names a class, which is imported on first use because torch is slow to load."""

    predictor: str
    options: type[Options]
    learns_classes: bool = True


METHODS = {
    "convnet": Method("napari_emseg.boundaries.convnet.predictor:Convnet", ConvnetOptions),
    "filters": Method("napari_emseg.boundaries.pixels.predictor:Filters", PixelOptions),
    "zernike": Method("napari_emseg.boundaries.pixels.predictor:Zernike", PixelOptions),
    "wide": Method("napari_emseg.boundaries.wide.predictor:Wide", WideOptions, False),
}
