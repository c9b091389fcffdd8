"""What a user can say of a file of skeletons."""

from dataclasses import dataclass

from napari_emseg.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class SkeletonOptions(Options):
    """How a file of true skeletons is read."""

    skeleton_unit: str | None = option(
        None,
        "The unit of the skeletons' places. By default it is the one that the file states, or else "
        "the one that fits the segmentation.",
        choices=("nm", "um", "voxels"),
        caption="Skeletons' unit",
    )
    skeleton_origin: str | None = option(
        None,
        "For labels with an offset: whether the skeletons count from the origin of the whole "
        "dataset, or from the volume's first voxel. By default it is the one that fits.",
        choices=("dataset", "volume"),
        caption="Skeletons count from",
    )
