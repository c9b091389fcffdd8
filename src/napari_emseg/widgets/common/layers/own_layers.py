"""A dock brings its layers to the front while it is there itself, and puts them away after."""

import weakref
from collections.abc import Callable
from typing import ClassVar, NamedTuple
from weakref import WeakKeyDictionary, WeakSet

from napari import Viewer
from napari.layers import Layer
from napari.utils.events import Event
from qtpy.compat import isalive
from qtpy.QtCore import QObject, QTimer

from napari_emseg.widgets.common.layers.volumes import (
    bring_back,
    remove_layers,
    role_of,
    set_aside,
    source_of,
)


class LayerRoles(NamedTuple):
    """The layers that a dock looks after, by their roles.

    Attributes:
        own: They mean nothing elsewhere, so they leave the list while the dock is not in front.
            They go on top of all others, in this order.
        needed: Results that other docks use too. Those of `raw` show while it is in front.
        covered: They would lie over the others, or show through, and give way meanwhile.
        own_stay: The `own` ones hold the user's work, so they stay listed, and are only hidden.
    """

    own: tuple[str, ...] = ()
    needed: tuple[str, ...] = ()
    covered: tuple[str, ...] = ()
    raw: Layer | None = None
    own_stay: bool = False


class OwnLayers(QObject):
    """Whatever it shows or hides is put back later. What the user shows or hides is left alone."""

    def __init__(self, parent: QObject, viewer: Viewer, roles: Callable[[], LayerRoles]) -> None:
        super().__init__(parent)
        self._viewer, self._roles = viewer, roles
        self.in_front, self._arriving = True, True
        self._put_away: WeakSet[Layer] = WeakSet()
        self._aside: list[weakref.ref[Layer]] = []
        self._before: WeakKeyDictionary[Layer, bool] = WeakKeyDictionary()
        # Qt may announce the new tab before the old one has put things back.
        self._soon = QTimer(self, singleShot=True)
        self._soon.timeout.connect(self._arrange)

    def enter(self) -> None:
        """The dock has come to the front, or now wants other layers."""
        self.in_front = self._arriving = True
        aside, self._aside = self._aside, []
        for layer in (reference() for reference in aside):
            if layer is not None:
                bring_back(self._viewer, layer)
        self._soon.start()

    def leave(self) -> None:
        """The dock has been covered or closed."""
        self.in_front = False
        self._arrange()

    def notice(self, event: Event) -> None:
        """A layer has been added, or has new data."""
        layer, roles = event.value if event.type == "inserted" else event.sources[0], self._roles()
        if isinstance(layer, Layer) and _has_role(layer, roles.own + roles.needed):
            self._soon.start()

    def hide(self, layer: Layer | None) -> None:
        """Hide a layer that is out of date, so that it does not return with the dock either."""
        if layer is not None:
            self._put_away.discard(layer)
            _set_visible(layer, False)

    def remove(self, *roles: str) -> None:
        """Remove for good the layers with these roles, of any image, even those set aside."""
        layers = [*self._viewer.layers, *(reference() for reference in self._aside)]
        remove_layers(self._viewer, [x for x in layers if x is not None and role_of(x) in roles])

    def cover(self, layer: Layer) -> None:
        """Hide another dock's layer until this one leaves."""
        self._borrow(layer, False)

    def _arrange(self) -> None:
        roles, layers = self._roles(), list(self._viewer.layers)
        own = [layer for layer in layers if _has_role(layer, roles.own)]
        if not self.in_front:
            for layer in own:
                if layer.visible:
                    self._put_away.add(layer)
                    layer.visible = False
            self._put_back()
            if not roles.own_stay and _is_open(self._viewer):
                for layer in own:
                    set_aside(self._viewer, layer)
                self._aside += map(weakref.ref, own)
            return
        needed = [x for x in layers if role_of(x) in roles.needed and source_of(x) is roles.raw]
        if self._arriving:
            self._put_back()
            for layer in needed:
                self._borrow(layer, True)
            for layer in own:
                _set_visible(layer, layer.visible or layer in self._put_away)
            self._put_away.clear()
        self._arriving = False
        rank = {role: place for place, role in enumerate((*roles.own, "marker"))}
        self._raise(sorted((x for x in own if x.visible), key=lambda x: rank[str(role_of(x))]))
        if any(layer.visible for layer in own + needed):
            for layer in layers:
                if role_of(layer) in roles.covered:
                    self._borrow(layer, False)

    def _borrow(self, layer: Layer, visible: bool) -> None:
        if layer.visible != visible:
            self._before.setdefault(layer, layer.visible)
            layer.visible = visible

    def _put_back(self) -> None:
        for layer, visible in list(self._before.items()):
            if layer in self._viewer.layers:
                _set_visible(layer, visible)
        self._before.clear()

    def _raise(self, shown: list[Layer]) -> None:
        layers = self._viewer.layers
        if shown and [x for x in layers if x.visible][-len(shown) :] != shown:
            for layer in shown:
                layers.move(layers.index(layer), len(layers))


class Fader:
    """Makes a layer faint for a while. Its opacity returns when the last fader lets go of it.

    Two may hold one layer, as Qt may announce a new tab before the old one has put things back.
    """

    _held: ClassVar[WeakKeyDictionary[Layer, tuple[float, list[float]]]] = WeakKeyDictionary()

    def __init__(self, opacity: float) -> None:
        self._opacity = opacity
        self._layer: Layer | None = None

    def hold(self, layer: Layer | None) -> None:
        """Fade this layer, or none, in place of the last."""
        last, self._layer = self._layer, layer
        if layer is last:
            return
        if last is not None:
            own, faded = self._held[last]
            faded.remove(self._opacity)
            last.opacity = min([own, *faded])
            if not faded:
                del self._held[last]
        if layer is not None:
            self._held.setdefault(layer, (layer.opacity, []))[1].append(self._opacity)
            layer.opacity = min(layer.opacity, self._opacity)


def _is_open(viewer: Viewer) -> bool:
    """A window covers its docks as it closes, and as Python deletes it on the way out."""
    window = viewer.window._qt_window
    return isalive(window) and window.isVisible()


def _has_role(layer: Layer, roles: tuple[str, ...]) -> bool:
    """A ring goes with the layer that it marks. One that was opened from a file has no source."""
    if (source := source_of(layer)) is None:
        return False
    return role_of(source if role_of(layer) == "marker" else layer) in roles


def _set_visible(layer: Layer, visible: bool) -> None:
    if layer.visible != visible:  # setting it redraws
        layer.visible = visible
