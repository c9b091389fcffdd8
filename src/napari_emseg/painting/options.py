"""Options of live painting."""

from dataclasses import dataclass

from napari_emseg.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class LiveOptions(Options):
    """What the live preview may use."""

    cache: int = option(
        1000,
        "The most MB of features to keep for views already seen.",
        limits=(10, 100_000),
        caption="Memory to use, MB",
    )


EXPORT_FORMATS = ("tif", "h5", "zarr", "nii.gz", "nrrd", "mrc")
