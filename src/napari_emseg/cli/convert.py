"""`emseg convert`."""

from argparse import Namespace

from napari_emseg.core.volume import Volume
from napari_emseg.io.volumes import read_volume, write_volume


def convert(arguments: Namespace) -> None:
    """Copy a volume into another format."""
    volume = read_volume(arguments.input, axes=arguments.axes)
    placed = Volume(volume.data, arguments.voxel_size or volume.voxel_size, volume.offset)
    write_volume(arguments.output, placed, overwrite=arguments.overwrite)
    print(f"wrote {arguments.output}")
