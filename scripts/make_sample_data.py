"""Generate the synthetic neuropil: the package's sample, and the small copy in sample_data/."""

from pathlib import Path

from napari_emseg import write_volume
from napari_emseg.samples.neuropil import PACKAGED, synthetic_neuropil

SMALL = Path(__file__).resolve().parents[1] / "sample_data" / "neuropil.h5"

for path, volumes in (
    (PACKAGED, synthetic_neuropil()),
    (SMALL, synthetic_neuropil((40, 96, 96), seed=1)),
):
    path.unlink(missing_ok=True)
    for dataset, volume in zip(("raw", "labels"), volumes, strict=True):
        write_volume(path, volume, dataset=dataset)
