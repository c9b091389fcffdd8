"""Small real volumes, fetched once and checked against their hashes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pooch

from napari_emseg.core.errors import InputError, one_line
from napari_emseg.core.progress import Progress, Report, unwatched
from napari_emseg.core.volume import Volume, VoxelSize
from napari_emseg.io.volumes.access import read_volume


class Download(NamedTuple):
    """A sample on the web.

    Attributes:
        source: The address of the folder that holds its files.
        raw, truth: The SHA-256 of each file by its name. Several are stacked in this order.
    """

    name: str
    credit: str
    source: str
    voxel_size: VoxelSize
    raw: Mapping[str, str]
    truth: Mapping[str, str]

    def fetch(self, progress: Progress = unwatched) -> tuple[Volume, Volume | None]:
        """Raw EM, and any true neurons, from the user's cache or the network."""
        raw = self._stack(self.raw, progress)
        return raw, self._stack(self.truth, progress) if self.truth else None

    def _stack(self, hashes: Mapping[str, str], progress: Progress) -> Volume:
        cache, parts = pooch.os_cache("napari-emseg"), []
        for index, (name, digest) in enumerate(hashes.items()):
            progress(Report(f"Fetching the {self.name} sample", index / len(hashes)))
            try:
                path = pooch.retrieve(self.source + name, f"sha256:{digest}", name, cache)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"could not download {name} ({one_line(error)})",
                    "check the connection, or open the synthetic sample",
                ) from error
            parts.append(read_volume(path).data)
        return Volume(np.concatenate(parts), self.voxel_size)


FLY = Download(
    "fly",
    "Drosophila FIB-SEM, imaged and labelled by FlyEM, HHMI Janelia (janelia-flyem/gala)",
    "https://raw.githubusercontent.com/janelia-flyem/gala/"
    "db73a1c84d8a99975a2a8fb68660a83d8889ab1e/tests/example-data/",
    (10.0, 10.0, 10.0),
    {"test-image.h5": "fc5198ad73f5c950727e8da805631bc27fb597f96a8aa1eb1cfab17f1f695a50"},
    {"test-gt.lzf.h5": "a4ce069d5314ebfe327e2598e144eb8800fb0462b1c674a0c0b909fdf9a2ad8d"},
)
_CORTEX_SECTIONS = (
    "120b25ca1d5714654cf5c6b95152f7b3f4bd52e4e5685dcbe1e9767104c319df",
    "f21fcc05160fba4f2a39ca805d6253099c3981f975ddd99d05387f0474b31644",
    "83c323cbd16dda6203e1ac93b617ca596ef815683722ac1d3c844aecf69b6335",
    "5d58fc25411bd1d2fa6d41961d3a65b90344200cae7f842fbc8a809534be009f",
    "d127edfff05098737c0862d4482ec1bfd03fe06baba4973660051e9f6fdda7d9",
    "cfbc2911949a40eeffa67b56b188fcc094b748c8f8665882a9f2d97630b302cc",
    "6e768221a108274364c0663954da5d843519fe4ff9686a7fb95e836c5ce1481b",
    "9aa63b0fa991d07255e8c42b1aa62eaf92e1834fecdcbdfe777028cc09c3f73b",
    "8f64c2a77b89bcd03f231ba3b706a916f12ccc91faefe751d9a20575023a8a93",
    "2b40c7f96f2e27dd8cee275df3a261c02ddf9ffd2c3514d03df9c9a547e0fbc3",
    "17c0f15a97a58d5210917dbded3b5e1c4e8014d134fe31b6105f5ef065f1d59b",
    "62b038d65e3e901eef6032ea5d91465f1347ed02a4bd75cfad99dfb913d9b4ef",
    "cdb30b7de11f5fa8621060d0c8c0b5ea31b720cbf98ba864dc31306e2c6f386f",
    "70afe0f9e92b9d7c3ba391305a4518c345bad20bc48b8e138d1fa044d7faae33",
    "0fe6f7bce8ef0a08eaf7e77fbe23cef22be91f0510f764775473d4af6f2f4fe3",
    "8e1151a6ed5cacc1a7353f1f4ca963ebd567c4c167268ebab5a6bcf1fcaf0c10",
    "717482d84e085b457306afb7b972a71ec3ca0f8fb788a67ffc988b9b83566939",
    "5bdb3d3477a01d94d42d63790b6c95ac788949cc97697e1402655143fb68f622",
    "1586444e81762c31afd29d6f6fd543d3a110f99899f71f766c2edb07aedecf29",
    "415add7b6ca4a92256259dcf6ae07f0e3237fe2df2c1b7c026371c00eb060283",
    "ef0b3b1e9d7651bcc6dfe4ae7f068e76213a9338b57caa7b1f201afda2893758",
    "e71a499bb2287a5118cc643a6e2b33424f02d6d2500c027094a389416e1d559a",
    "bfbfc05d6b12c21c5b76dedabe6f06f100ed36e06373dd235e1349996e4858be",
    "1258ff1d7ddba5d90808faccb3d68e5a7af9cfd66586215889c7252ec5290601",
)
CORTEX = Download(
    "cortex",
    "Mouse cortex, serial sections, by Kasthuri et al., Cell 2015, Lichtman lab",
    "https://raw.githubusercontent.com/Rhoana/icon_archived/"
    "9ccb0971b4bfe3cc7c092ec3a082760aec70d8d5/data/reference/images/train/",
    (30.0, 6.0, 6.0),
    {f"ac3_input_{z:04}.tif": digest for z, digest in enumerate(_CORTEX_SECTIONS)},
    {},
)
