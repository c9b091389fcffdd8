"""Which voxels of a section have which fill and outline, as the session would have them look."""

from typing import Any

import numpy as np
from napari.layers import Image

from napari_emseg.measure.colouring import palette
from napari_emseg.widgets.common.drawing.pixels import packed, rgb_of
from napari_emseg.widgets.common.drawing.questions import FIRST, SECOND
from napari_emseg.widgets.common.drawing.sections import Plane, Styles, levels_of
from napari_emseg.widgets.proofread.session import ProofreadSession

# A voxel's code is its neuron's row in the palette, to which these are added.
_SELECTED, _PARTS = 256, 512


class SectionLook:
    """For one view. It keeps the voxels that it read last, since most changes are only of look.

    Args:
        over_napari: Draw only what napari's own layers lack, on a clear ground.
    """

    def __init__(self, session: ProofreadSession, over_napari: bool) -> None:
        self._session, self._over_napari = session, over_napari
        self._kept: dict[str, tuple[tuple[Any, ...], np.ndarray]] = {}
        self._image: Any = None
        self._source: Any = None

    def pixels(
        self, axes: tuple[int, ...], section: int, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray | None:
        """The picture, given the voxel under each row and column or -1. None if it is empty."""
        session = self._session
        stressed = session.parts is not None or (
            session.layer.visible and (session.body or session.outlines)
        )
        if rows.max() < 0 or columns.max() < 0:
            return None
        if self._over_napari and (session.bare or not stressed):
            return None
        plane = Plane(axes, section, rows, columns)
        codes = self._codes(plane)
        grey = None if self._over_napari else self._grey(plane, codes.shape)
        return plane.paint(codes, self._styles(), grey)

    def _codes(self, plane: Plane) -> np.ndarray:
        session = self._session
        state, parts = session.state, session.parts
        source = state.fragments if parts is None else parts.fragments
        fragments = self._read("fragments", source, plane, state.revision)
        bodies = (state.body.rows if parts is None else parts.bodies).take(fragments)
        codes = np.zeros(bodies.shape, np.uint16)
        if session.layer.visible:
            if session.outlines or not self._over_napari:
                codes[...] = session.view.colours.indices(state.ids.rows.take(bodies))
            if session.view.alone:
                codes[...] = 0
            if session.body:
                colour = int(session.view.colours.indices(session.neuron))
                codes[bodies == session.body] = _SELECTED + colour
        if parts is not None:
            sides = parts.sides.take(fragments)
            np.copyto(codes, sides + np.uint16(_PARTS), where=sides > 0)
        return codes

    def _styles(self) -> Styles:
        session = self._session
        rgb = np.vstack([palette(), palette(), np.zeros(3), rgb_of(FIRST), rgb_of(SECOND)])
        fill, widths, line = np.zeros(len(rgb)), np.zeros(len(rgb), np.int64), rgb.copy()
        fill[1:_PARTS] = 0 if self._over_napari else session.layer.opacity
        fill[_SELECTED:_PARTS] += (1 - fill[_SELECTED]) * 0.18
        fill[_PARTS:] = 0.08 if session.outlines else 0.3
        widths[1:_SELECTED] = session.outlines and session.parts is None
        widths[_SELECTED:], line[_SELECTED:_PARTS] = 2, 1
        if session.bare:
            fill[:], widths[:] = 0, 0
        return Styles(packed(rgb, fill), packed(line, 0.9), widths)

    def _grey(self, plane: Plane, shape: tuple[int, ...]) -> np.ndarray:
        layer = image_under(self._session)
        if layer is None:
            return np.zeros(shape, np.uint8)
        data, copy = layer.data[0] if layer.multiscale else layer.data, self._session.store.raw
        if data is not self._image:
            # The project's copy is in small chunks, where a file may hold only whole sections.
            better = not isinstance(data, np.ndarray) and self._session.view.lies_over(layer)
            self._image, self._source = data, copy if better else data
        values = self._read("image", self._source, plane, None)
        return levels_of(values, layer.contrast_limits, layer.gamma)

    def _read(self, name: str, source: Any, plane: Plane, revision: object) -> np.ndarray:
        key, voxels = self._kept.get(name, ((None,), np.zeros(0)))
        if key[0] is not source or key[1:] != (plane.box, revision):
            voxels = plane.voxels(source)
            self._kept[name] = (source, plane.box, revision), voxels
        return plane.in_sight(voxels)


def image_under(session: ProofreadSession) -> Image | None:
    """The lowest grey layer that shows, and has the project's shape and place."""
    own = session.layer
    for layer in session.viewer.layers:
        if isinstance(layer, Image) and layer.visible and not layer.rgb:
            shape = (1, *layer.level_shapes[0].tolist())[-3:]
            fits = layer.ndim <= 3 and shape == session.view.shape
            if fits and np.allclose(layer.translate, own.translate[-layer.ndim :], atol=1e-3):
                return layer
    return None
