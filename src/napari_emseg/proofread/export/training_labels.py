"""Proofread neurons as labels to train on."""

import numpy as np
from scipy import ndimage

from napari_emseg.core.errors import InputError
from napari_emseg.core.memory import require_memory
from napari_emseg.proofread.edits.edit import DONE
from napari_emseg.proofread.snapshot import Snapshot

_RIM = 4


def training_labels(snapshot: Snapshot) -> np.ndarray:
    """The neurons that are done, with a rim of their neighbours, and 0 elsewhere.

    Without the rim there would be nothing labelled across their membranes to learn those from.
    """
    done = np.zeros(len(snapshot.ids), bool)
    done[[body for body, note in snapshot.annotations.items() if note.status == DONE]] = True
    if not snapshot.sizes[done].any():
        raise InputError("no neuron is marked done yet", "proofread some, and mark them")
    require_memory(snapshot.fragments.shape, 16, "gathering labels of")
    bodies = snapshot.body[snapshot.fragments[...]]
    return np.where(ndimage.maximum_filter(done[bodies], 2 * _RIM + 1), bodies, 0).astype(np.uint32)
