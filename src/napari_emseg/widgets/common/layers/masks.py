"""The layer that shows what is not tissue. Once it is painted on, it overrules the guess."""

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer
from napari.utils.colormaps import DirectLabelColormap
from napari.utils.events import Event

from napari_emseg.pipeline.damage import Damage
from napari_emseg.widgets.common.layers.volumes import (
    find_derived,
    remove_layers,
    role_of,
    show_derived,
    source_of,
)

ROLE, CORRECTED = "mask", "emseg corrected"
NONE = "Find the tissue"
TOOLTIP = "Labels that are 0 where there is no tissue. Painting on the found mask chooses it."


def show_mask(viewer: Viewer, raw: Layer, damage: Damage | None) -> None:
    """Tint what a run found not to be tissue. A mask that the user has corrected is kept."""
    earlier = find_derived(viewer, raw, ROLE)
    if (earlier and earlier.metadata.get(CORRECTED)) or (damage and not damage.guessed):
        return
    mask = np.array(damage.mask[0 if raw.ndim == 2 else ...], np.uint8) if damage else None
    if mask is None or mask.all():
        remove_layers(viewer, [earlier])
        return
    colours = DirectLabelColormap(color_dict={0: "red", None: "transparent"})
    active = viewer.layers.selection.active
    layer = show_derived(viewer, raw, ROLE, mask, Labels, colormap=colours, opacity=0.4)
    layer.editable, viewer.layers.selection.active = True, active
    layer.events.paint.connect(_mark_corrected)


def chosen(mask: Layer | None, raw: Layer) -> Layer | None:
    """The chosen `mask`, unless it was found in another image than `raw`, or its original."""
    if mask is None or (role_of(mask) and source_of(mask) not in (raw, source_of(raw) or raw)):
        return None
    return mask


def _mark_corrected(event: Event) -> None:
    layer = event.source
    if not layer.metadata.get(CORRECTED):
        layer.metadata[CORRECTED] = True
        layer.events.data(value=layer.data)  # so that every dock chooses again
