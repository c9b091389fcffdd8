"""The boundary methods by name. A new one is a `BoundaryPredictor`, and a line in `METHODS`."""

from pkgutil import resolve_name
from typing import NamedTuple

from napari_emseg.boundaries.convnet.options import ConvnetOptions
from napari_emseg.boundaries.pixels.options import PixelOptions
from napari_emseg.core.options import Options


class Method(NamedTuple):
    """`predictor` names a class, which is imported on first use because torch is slow to load.

    Attributes:
        dictionary: If it builds on a `Dictionary` of patches, the options of learning one.
    """

    predictor: str
    options: type[Options]
    learns_classes: bool = True
    dictionary: type[Options] | None = None


METHODS = {
    "convnet": Method("napari_emseg.boundaries.convnet.predictor:Convnet", ConvnetOptions),
    "filters": Method("napari_emseg.boundaries.pixels.predictor:Filters", PixelOptions),
    "zernike": Method("napari_emseg.boundaries.pixels.predictor:Zernike", PixelOptions),
    "wide": Method(
        "napari_emseg.boundaries.wide.predictor:Wide",
        resolve_name("napari_emseg.boundaries.wide.options:WideOptions"),
        learns_classes=False,
        dictionary=resolve_name("napari_emseg.boundaries.wide.options:DictionaryOptions"),
    ),
}
