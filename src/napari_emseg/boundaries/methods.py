"""The boundary methods by name. A new one is a `BoundaryPredictor`, and a line in `METHODS`."""

from pkgutil import resolve_name
from typing import NamedTuple

from napari_emseg.boundaries.convnet.options import ConvnetOptions
from napari_emseg.boundaries.pixels.options import PixelOptions
from napari_emseg.core.options import Options


class Method(NamedTuple):
    """`predictor` names a class, which is imported on first use because torch is slow to load.

    Attributes:
        caption: What the window calls it.
        live: It is a `PixelClassifier`, which is quick enough to follow the brush.
        speckled: Its probabilities vary from pixel to pixel, so that objects need more smoothing.
        dictionary: If it builds on a `Dictionary` of patches, the options of learning one.
    """

    predictor: str
    options: type[Options]
    caption: str = ""
    learns_classes: bool = True
    live: bool = False
    speckled: bool = True
    dictionary: type[Options] | None = None


_HERE = "napari_emseg.boundaries"
FOR_NEURONS, FOR_CLASSES = "convnet", "pretrained"
METHODS = {
    "convnet": Method(
        f"{_HERE}.convnet.predictor:Convnet", ConvnetOptions, "Neural network", speckled=False
    ),
    "pretrained": Method(
        f"{_HERE}.pixels.organelles:FiltersAndOrganelles",
        PixelOptions,
        "Filters and pretrained",
        live=True,
        speckled=False,
    ),
    "filters": Method(f"{_HERE}.pixels.predictor:Filters", PixelOptions, "Filters", live=True),
    "zernike": Method(f"{_HERE}.pixels.predictor:Zernike", PixelOptions, "Zernike", live=True),
    "wide": Method(
        f"{_HERE}.wide.predictor:Wide",
        resolve_name(f"{_HERE}.wide.options:WideOptions"),
        "Wide, on k-means features",
        learns_classes=False,
        dictionary=resolve_name(f"{_HERE}.wide.options:DictionaryOptions"),
    ),
    "filters+kmeans": Method(
        f"{_HERE}.wide.classes:FiltersAndKMeans",
        PixelOptions,
        "Filters and k-means",
        live=True,
        dictionary=resolve_name(f"{_HERE}.wide.options:DictionaryOptions"),
    ),
    "kmeans": Method(
        f"{_HERE}.wide.classes:KMeans",
        PixelOptions,
        "K-means",
        live=True,
        dictionary=resolve_name(f"{_HERE}.wide.options:DictionaryOptions"),
    ),
}
CAPTIONS = {name: method.caption or name for name, method in METHODS.items()}


def dictionary_users(*, painted: bool) -> list[str]:
    """The methods that build on a dictionary, and if need be learn classes. The usual is first."""
    return [n for n, m in METHODS.items() if m.dictionary and (m.learns_classes or not painted)]
