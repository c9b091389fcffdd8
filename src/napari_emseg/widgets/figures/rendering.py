"""Drawing surfaces without OpenGL, so that it can be done in a worker, and at any size.

The projection is parallel, so one scale bar holds at every depth. A view is a 3 x 3 matrix whose
rows are the (z, y, x) directions of down, right and away on the page.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from napari_emseg.core.kernels import kernel
from napari_emseg.measure.shapes import Mesh, normals_of
from napari_emseg.widgets.figures.page import Drawing

_MOST_SAMPLES = 64_000_000
_SHADOW, _SHADOW_REACH, _SHADOW_DEPTH = 0.45, 0.02, 0.05
_SPARE = 1.03


class Surfaces(NamedTuple):
    """Triangles, with a normal and an RGB colour at each point. A normal of 0 is not shaded."""

    points: np.ndarray
    normals: np.ndarray
    colours: np.ndarray
    faces: np.ndarray

    @staticmethod
    def of(mesh: Mesh, rgb: np.ndarray) -> "Surfaces":
        """A mesh in one colour."""
        points, faces = mesh.points.astype(np.float32), mesh.faces.astype(np.int32)
        colours = np.tile(np.asarray(rgb, np.float32), (len(points), 1))
        return Surfaces(points, normals_of(points, faces), colours, faces)

    @staticmethod
    def joined(parts: Sequence["Surfaces"]) -> "Surfaces":
        """All in one."""
        starts = np.cumsum([0, *(len(part.points) for part in parts[:-1])]).tolist()
        parts = [p._replace(faces=p.faces + n) for p, n in zip(parts, starts, strict=True)]
        return Surfaces(*map(np.concatenate, zip(*parts, strict=True)))


class Framing(NamedTuple):
    """The point at the middle of a drawing, and the height and width that it takes in."""

    centre: np.ndarray
    extent: np.ndarray

    @staticmethod
    def around(points: np.ndarray, view: np.ndarray, turning: bool = False) -> "Framing":
        """One that holds `points`, even while they are `turning` about the page's upright."""
        seen = points @ view.T
        low, high = seen.min(axis=0), seen.max(axis=0)
        middle, extent = (low + high) / 2, (high - low)[:2]
        if turning:
            extent[1] = 2 * np.hypot(*(seen - middle)[:, 1:].T).max()
        return Framing(middle @ view, extent + (_SPARE - 1) * extent.max())


def turned(view: np.ndarray, turn: float, tilt: float = 0) -> np.ndarray:
    """The near side goes to the right by `turn` degrees, and then down by `tilt`."""
    (c, u), (s, v) = np.cos(np.radians([turn, tilt])), np.sin(np.radians([turn, tilt]))
    about_upright = np.array([[1, 0, 0], [0, c, -s], [0, s, c]])
    return np.array([[u, 0, -v], [0, 1, 0], [v, 0, u]]) @ about_upright @ view


def render(
    surfaces: Surfaces, view: np.ndarray, framing: Framing, shape: tuple[int, int]
) -> Drawing:
    """The surfaces on a transparent ground of so many rows and columns."""
    pixel_size = float(np.max(framing.extent / shape))
    fine = 2 if 4 * shape[0] * shape[1] <= _MOST_SAMPLES else 1  # to smooth the edges
    rows, columns = fine * shape[0], fine * shape[1]
    zoom = fine / pixel_size
    origin = np.array([rows - 1, columns - 1, 0]) / 2 - zoom * (view @ framing.centre)
    places, shades = _project(*surfaces[:3], np.ascontiguousarray(view, float), zoom, origin)
    image = np.zeros((rows, columns, 4), np.uint8)
    depth = np.full((rows, columns), np.inf, np.float32)
    _fill(places, shades, surfaces.faces, image, depth)
    # Samples are opaque or empty, so they are premultiplied as they stand.
    reduced = Image.frombuffer("RGBa", (columns, rows), image, "raw", "RGBa", 0, 1).reduce(fine)
    pixels = np.array(reduced.convert("RGBA"))
    pixels[..., :3] = pixels[..., :3] * _light(depth[::fine, ::fine] / fine)[..., None]
    return Drawing(pixels, pixel_size)


def _light(depth: np.ndarray) -> np.ndarray:
    """What lies just behind something else is darkened, which shows which of two is in front."""
    there, side = np.isfinite(depth), max(depth.shape)
    depth, reach = np.where(there, depth, 0), 2 * round(_SHADOW_REACH * side / 2) + 1
    total, weight = (
        ndimage.uniform_filter(ndimage.uniform_filter(values, reach), reach)
        for values in (depth, there.astype(np.float32))
    )
    behind = (depth - total / np.maximum(weight, 1e-3)) * there
    return 1 - _SHADOW * np.clip(behind / (_SHADOW_DEPTH * side), 0, 1)


@kernel()
def _project(
    points: np.ndarray,
    normals: np.ndarray,
    colours: np.ndarray,
    view: np.ndarray,
    zoom: float,
    origin: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's row, column and depth, and its colour in a light from the upper left."""
    places, shades, normal = np.empty_like(points), np.empty_like(colours), np.empty(3)
    for point in range(len(points)):
        for axis in range(3):
            along, normal[axis] = 0.0, 0.0
            for other in range(3):
                along += view[axis, other] * points[point, other]
                normal[axis] += view[axis, other] * normals[point, other]
            places[point, axis] = origin[axis] + zoom * along
        matt, gloss = 1.0, 0.0
        if normal[0] or normal[1] or normal[2]:
            side = 1.0 if normal[2] > 0 else -1.0  # whichever side faces the viewer is lit
            lit = max(side * (0.48 * normal[0] + 0.36 * normal[1] + 0.8 * normal[2]), 0.0)
            matt = 0.3 + 0.25 * side * normal[2] + 0.5 * lit
            gloss = (
                0.22
                * max(side * (0.25 * normal[0] + 0.19 * normal[1] + 0.95 * normal[2]), 0.0) ** 40
            )
        for channel in range(3):
            shades[point, channel] = 255 * min(matt * colours[point, channel] + gloss, 1.0)
    return places, shades


@kernel()
def _fill(
    places: np.ndarray, shades: np.ndarray, faces: np.ndarray, image: np.ndarray, depth: np.ndarray
) -> None:
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        y, x = np.float64(places[a, 0]), np.float64(places[a, 1])
        by, bx, cy, cx = places[b, 0] - y, places[b, 1] - x, places[c, 0] - y, places[c, 1] - x
        area = by * cx - bx * cy
        if area == 0:
            continue
        top, bottom = int(np.ceil(y + min(0.0, by, cy))), int(np.floor(y + max(0.0, by, cy)))
        left, right = int(np.ceil(x + min(0.0, bx, cx))), int(np.floor(x + max(0.0, bx, cx)))
        for row in range(max(top, 0), min(bottom + 1, depth.shape[0])):
            for column in range(max(left, 0), min(right + 1, depth.shape[1])):
                u = ((row - y) * cx - (column - x) * cy) / area
                v = (by * (column - x) - bx * (row - y)) / area
                w = 1 - u - v
                if min(u, v, w) < -1e-9:
                    continue
                here = w * places[a, 2] + u * places[b, 2] + v * places[c, 2]
                if here < depth[row, column]:
                    depth[row, column], image[row, column, 3] = here, 255
                    for channel in range(3):
                        shade = w * shades[a, channel] + u * shades[b, channel]
                        image[row, column, channel] = int(shade + v * shades[c, channel] + 0.5)
