"""Options of the boundary methods that put trees on features."""

from dataclasses import dataclass

from napari_emseg.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class PixelOptions(Options):
    """The features and the trees of the methods that can follow the brush."""

    extra_features: str = option(
        "none",
        "network adds the bundled network's features, which is slower and more accurate.",
        choices={"none": "None", "network": "The network's (slower)"},
        caption="Extra features",
    )
    trees: int | None = option(
        None,
        "Trees to fit. auto is 200 for painted classes, and 600 for neurons.",
        limits=(2, 5000),
        caption="Decision trees",
    )
    examples: int | None = option(
        None,
        "The most voxels to learn from. auto is 10,000 for classes, and 200,000 for neurons.",
        limits=(100, 2_000_000),
        caption="Voxels to learn from",
    )
    disk: float = option(
        240.0,
        "zernike: the disk's diameter in nm. The paper's is 480.",
        limits=(10, 5000),
        caption="Zernike disk, nm",
        only_with=("boundary_method", ("zernike",)),
    )
    bands: int = option(
        18,
        "zernike: the radial bands to keep.",
        limits=(2, 30),
        caption="Zernike rings",
        only_with=("boundary_method", ("zernike",)),
    )
