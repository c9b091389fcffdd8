"""The public call that finds synapses between given neurons."""

import os
from typing import Any

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import Volume
from napari_emseg.detection.synapses.found import FoundSynapses
from napari_emseg.model.model import Model


def synapses_in(
    raw: Volume,
    neurons: Any,
    model: Model | str | os.PathLike[str] | None,
    progress: Progress,
    **options: Any,
) -> FoundSynapses:
    """Read by blocks, so either volume may be lazy. `options` are those of `DetectorOptions`."""
    raise InputError("no synapse detector is bundled")
