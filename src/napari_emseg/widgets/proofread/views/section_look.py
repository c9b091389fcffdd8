"""Which voxels of a section have which fill and outline, as the session would have them look."""

from typing import Any

import numpy as np
from napari.layers import Image

from napari_emseg.widgets.common.drawing.pixels import packed, rgb_of
from napari_emseg.widgets.common.drawing.sections import Plane, Styles, levels_of
from napari_emseg.widgets.proofread.session import PART_COLOURS, ProofreadSession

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
        self,
        axes: tuple[int, ...],
        section: int,
        rows: np.ndarray,
        columns: np.ndarray,
        ratio: float,
    ) -> np.ndarray | None:
        """The picture, given the voxel under each row and column or -1. None if it is empty.

        Args:
            ratio: Its pixels to one of the view's.
        """
        session = self._session
        stressed = session.highlighted is not None or (
            session.layer.visible and (session.neuron or session.outlines)
        )
        if rows.max() < 0 or columns.max() < 0:
            return None
        if self._over_napari and (session.bare or not stressed):
            return None
        plane = Plane(axes, section, rows, columns)
        codes = self._codes(plane)
        grey = None if self._over_napari else self._grey(plane, codes.shape)
        return plane.paint(codes, self._styles(ratio), grey)

    def _codes(self, plane: Plane) -> np.ndarray:
        session, project = self._session, self._session.project
        ids = self._read("neurons", project.labels, plane, project.revision)
        codes = np.zeros(ids.shape, np.uint16)
        if session.layer.visible:
            if session.outlines or not self._over_napari:
                codes[...] = session.view.colours.indices(session.view.showing(ids))
            if session.neuron:
                colour = int(session.view.colours.indices(session.neuron))
                codes[ids == session.neuron] = _SELECTED + colour
        for side, part in enumerate(session.highlighted.parts if session.highlighted else (), 1):
            codes[self._read(f"part {side}", part, plane, None)] = _PARTS + side
        return codes

    def _styles(self, ratio: float) -> Styles:
        session = self._session
        palette = session.view.colours.palette
        rgb = np.vstack([palette, palette, np.zeros(3), *map(rgb_of, PART_COLOURS.values())])
        fill, widths, line = np.zeros(len(rgb)), np.zeros(len(rgb), np.int64), rgb.copy()
        fill[1:_PARTS] = 0 if self._over_napari else session.layer.opacity
        fill[_SELECTED:_PARTS] += (1 - fill[_SELECTED]) * 0.18
        fill[_PARTS:] = 0.08 if session.outlines else 0.3
        widths[1:_SELECTED] = session.outlines and session.highlighted is None
        widths[_SELECTED:], line[_SELECTED:_PARTS] = 2, 1
        if session.highlighted is not None and session.highlighted.faint:
            fill[_PARTS:], widths[_PARTS:] = 0.16, 0
        if session.bare:
            fill[:], widths[:] = 0, 0
        return Styles(
            packed(rgb, fill), packed(line, 0.9), np.rint(widths * ratio).astype(np.int64)
        )

    def _grey(self, plane: Plane, shape: tuple[int, ...]) -> np.ndarray:
        layer = image_under(self._session)
        if layer is None:
            return np.zeros(shape, np.uint8)
        data, copy = layer.data[0] if layer.multiscale else layer.data, self._session.project.raw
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
