"""Combo boxes that follow the viewer's layers."""

import re
from collections.abc import Callable

from napari import Viewer
from napari.layers import Image, Labels, Layer, Points
from qtpy.QtCore import Signal

from napari_emseg.widgets.common.controls.basic import Choice
from napari_emseg.widgets.common.layers import masks
from napari_emseg.widgets.common.layers.volumes import role_of

Rank = Callable[[Layer], int | None]
"""None for a layer that does not fit, 0 for one to offer, and more for one to pick unasked."""

_NOT_NEURONS = (
    "strokes",
    "classes",
    "centres",
    "occurrences",
    "question",
    "latest merge",
    "latest merge by shape",
    "neurite",
    "trial",
    masks.ROLE,
    "guess",
    "outlines",
)


def _named(layer: Layer, pattern: str) -> bool:
    return re.search(pattern, layer.name, re.IGNORECASE) is not None


def as_raw(layer: Layer) -> int | None:
    """A restored image, or one from elsewhere. Of equals, the newest is picked."""
    return 2 if role_of(layer) == "restored" else as_original(layer)


def as_original(layer: Layer) -> int | None:
    """Any image that we did not make, and best one that is not named like a prediction."""
    if not isinstance(layer, Image) or role_of(layer):
        return None
    return 1 if _named(layer, "bound|prob|affin|pred|mito") else 2


def as_boundaries(layer: Layer) -> int | None:
    """Our own boundaries, or an image named like a boundary map."""
    if not isinstance(layer, Image) or role_of(layer) not in (None, "boundaries"):
        return None
    return 2 if role_of(layer) else int(_named(layer, "^(?!.*mito).*(bound|prob|affin)"))


def as_mitochondria(layer: Layer) -> int | None:
    """Those that a model of classes found, or any layer named like them."""
    if not isinstance(layer, Image | Labels) or role_of(layer) not in (None, "mitochondria"):
        return None
    return 2 if role_of(layer) else int(_named(layer, "mito"))


def as_mask(layer: Layer) -> int | None:
    """Labels from elsewhere, and best those named for tissue; or our mask, once it is corrected."""
    if not isinstance(layer, Labels) or role_of(layer) not in (None, masks.ROLE):
        return None
    if role_of(layer):
        return 2 * bool(layer.metadata.get(masks.CORRECTED))
    return int(_named(layer, "^mask$|tissue.?mask"))


def as_fragments(layer: Layer) -> int | None:
    """Labels from elsewhere. Ours are cut afresh, so that the watershed's options take effect."""
    if not isinstance(layer, Labels) or role_of(layer):
        return None
    return int(_named(layer, "fragment|supervoxel"))


def as_truth(layer: Layer) -> int | None:
    """Labels from elsewhere, and best those named like a truth."""
    if not isinstance(layer, Labels) or role_of(layer):
        return None
    if _named(layer, r"truth|\bgt\b"):
        return 3
    return 0 if as_fragments(layer) or as_mask(layer) else 1 + _named(layer, "label")


def as_segmentation(layer: Layer) -> int | None:
    """Any labels, and best our neurons."""
    if not isinstance(layer, Labels) or role_of(layer) in _NOT_NEURONS:
        return None
    return {"proofread": 3, "neurons": 2}.get(role_of(layer) or "", int(as_truth(layer) == 1))


def as_synapses(layer: Layer) -> int | None:
    """Points in a stack, and best those named like synapses."""
    if not isinstance(layer, Points) or role_of(layer) or layer.ndim > 3:
        return None
    return int(_named(layer, "synap|t-?bar|terminal"))


class LayerChoice(Choice):
    """Offers the layers that fit, and picks the likeliest until the user picks one.

    Args:
        none: What to call the choice of no layer, if that is allowed.
    """

    chosen = Signal()

    def __init__(self, viewer: Viewer, rank: Rank, tooltip: str, none: str | None = None) -> None:
        super().__init__(tooltip)
        self._viewer, self._rank, self._none = viewer, rank, none
        self._layers: list[Layer | None] = []
        self._picked: list[Layer | None] = []  # empty until the user picks, as None is a choice too
        self.activated.connect(lambda index: self.pick(self._layers[index]))

    @property
    def layer(self) -> Layer | None:
        """The chosen layer, or None."""
        return self._layers[self.currentIndex()] if self.currentIndex() >= 0 else None

    @property
    def required(self) -> Layer:
        """The chosen layer, for an action whose button is disabled without one."""
        assert self.layer is not None
        return self.layer

    def pick(self, layer: Layer | None) -> None:
        """Choose `layer`, and stay with it while it exists."""
        self._picked = [layer]
        self.follow()
        self.chosen.emit()

    def unpick(self) -> None:
        """Go back to the likeliest layer."""
        self._picked = []
        self.follow()
        self.chosen.emit()

    def follow(self) -> None:
        """Bring the list up to date with the viewer."""
        ranks = {x: rank for x in self._viewer.layers if (rank := self._rank(x)) is not None}
        self._layers = [None] * (self._none is not None) + list(ranks)
        self._picked = [layer for layer in self._picked if layer in self._layers]
        likely = sorted((layer for layer in ranks if ranks[layer]), key=ranks.__getitem__)
        best = (self._picked or likely or [None])[-1]
        self.clear()
        self.addItems([self._none if x is None else x.name for x in self._layers])
        self.setCurrentIndex(self._layers.index(best) if best in self._layers else -1)
