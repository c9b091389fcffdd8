"""The picture of one section: the image, and the neurons as the session would have them look."""

from collections.abc import Callable
from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtGui import QColor

from napari_emseg.core.blocks import Box, shape_of
from napari_emseg.measure.colouring import palette
from napari_emseg.widgets.common.drawing.questions import FIRST, SECOND
from napari_emseg.widgets.proofread.rendering import draw_section, packed
from napari_emseg.widgets.proofread.session import ProofreadSession

# A voxel's code is its neuron's row in the palette, to which these are added.
_SELECTED, _PARTS = 256, 512
_NO_IMAGE = np.zeros((0, 0), np.uint8)


def rgb_of(colour: str) -> np.ndarray:
    """Red, green and blue from 0 to 1."""
    return np.array(QColor(colour).getRgbF()[:3])


class SectionPainter:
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
        (down, rows), (along, columns) = _distinct(rows), _distinct(columns)
        sides = {axes[0]: np.array([section]), axes[1]: down, axes[2]: along}
        box = tuple(slice(int(sides[a][0]), int(sides[a][-1]) + 1) for a in range(3))

        def on_screen(voxels: np.ndarray) -> np.ndarray:
            plane = voxels.transpose(axes)[0]
            if plane.shape != (len(down), len(along)):  # zoomed out
                plane = plane.take(down - down[0], 0).take(along - along[0], 1)
            return np.ascontiguousarray(plane)

        grey = _NO_IMAGE if self._over_napari else self._grey(box, on_screen)
        return draw_section(grey, self._codes(box, on_screen), rows, columns, *self._styles())

    def _codes(self, box: Box, on_screen: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        session = self._session
        state, parts = session.state, session.parts
        source = state.fragments if parts is None else parts.fragments
        fragments = on_screen(self._read("fragments", source, box, state.revision))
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

    def _styles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fill, the outline and its width, for each code."""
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
        return packed(rgb, fill), packed(line, np.full(len(rgb), 0.9)), widths

    def _grey(self, box: Box, on_screen: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        layer = image_under(self._session)
        if layer is None:
            return on_screen(np.zeros(shape_of(box), np.uint8))
        data, copy = layer.data[0] if layer.multiscale else layer.data, self._session.store.raw
        if data is not self._image:
            # The project's copy is in small chunks, where a file may hold only whole sections.
            better = not isinstance(data, np.ndarray) and self._session.view.lies_over(layer)
            self._image, self._source = data, copy if better else data
        values = on_screen(self._read("image", self._source, box, None)).astype(np.float32)
        low, high = layer.contrast_limits
        values = ((values - low) / (high - low)).clip(0, 1)
        return (np.nan_to_num(values if layer.gamma == 1 else values**layer.gamma) * 255).astype(
            np.uint8
        )

    def _read(self, name: str, source: Any, box: Box, revision: object) -> np.ndarray:
        key, voxels = self._kept.get(name, ((None,), _NO_IMAGE))
        if key[0] is not source or key[1:] != (box, revision):
            voxels = np.asarray(source[box[-len(source.shape) :]]).reshape(shape_of(box))
            self._kept[name] = (source, box, revision), voxels
        return voxels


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


def _distinct(voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The voxels along a side of the view, each once, and each pixel's place among them or -1."""
    distinct = np.unique(voxels[voxels >= 0])
    return distinct, np.where(voxels < 0, -1, np.searchsorted(distinct, voxels))
