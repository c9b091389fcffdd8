"""A small real volume, fetched once and checked against its hash."""

from pathlib import Path

import pooch

from napari_emseg.core.errors import InputError, one_line
from napari_emseg.core.volume import Volume
from napari_emseg.io.volumes.access import read_volume

CREDIT = "Drosophila FIB-SEM, imaged and labelled by FlyEM, HHMI Janelia (janelia-flyem/gala)"
SOURCE = (
    "https://raw.githubusercontent.com/janelia-flyem/gala/"
    "db73a1c84d8a99975a2a8fb68660a83d8889ab1e/tests/example-data/"
)
HASHES = {
    "test-image.h5": "fc5198ad73f5c950727e8da805631bc27fb597f96a8aa1eb1cfab17f1f695a50",
    "test-gt.lzf.h5": "a4ce069d5314ebfe327e2598e144eb8800fb0462b1c674a0c0b909fdf9a2ad8d",
}
_VOXEL_SIZE = (10.0, 10.0, 10.0)


def fly_sample() -> tuple[Volume, Volume]:
    """Raw EM and true neurons, 50 x 100 x 200 voxels, from the user's cache or the network."""
    cache = Path(pooch.os_cache("napari-emseg"))
    volumes = []
    for name, digest in HASHES.items():
        try:
            path = pooch.retrieve(SOURCE + name, f"sha256:{digest}", name, cache)
        except (OSError, ValueError) as error:
            raise InputError(
                f"could not download {name} ({one_line(error)})",
                "check the connection, or open the synthetic sample",
            ) from error
        volumes.append(Volume(read_volume(path).data, _VOXEL_SIZE))
    return volumes[0], volumes[1]
