"""Surfaces of triangles, and the rasteriser that draws them.

A napari canvas would upload each new mesh on the window's thread, and test every triangle to pick
one. This touches only the pixels in sight, and leaves the depth and the surface at each.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from bioimage_cpp.mesh import smooth_mesh
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull

from napari_emseg.core.kernels import kernel
from napari_emseg.core.lazy import ObjectMask
from napari_emseg.measure.shapes import mesh_of, normals_of
from napari_emseg.measure.solid import Solid, parts_of

_READ_AT_ONCE = (32, 256, 256)
_MOST_VOXELS, _SMOOTHING_ROUNDS = 2_000_000, 4
_TUBE_SIDES, _BALL_POINTS = 6, 80
_LAYERS = 3  # of translucent surfaces at one pixel; any more are blended into the farthest


class Surface(NamedTuple):
    """float32 (z, y, x) lengths and unit normals, int32 triangles, and any voxels within them."""

    points: np.ndarray
    normals: np.ndarray
    faces: np.ndarray
    mask: ObjectMask | None = None


class ColouredSurface(NamedTuple):
    """A surface as it is to look. The colour and the opacity run from 0 to 1.

    An opaque one that is `untinted` keeps its colour behind translucent ones, as a legend needs.
    """

    surface: Surface
    rgb: np.ndarray
    opacity: float = 1.0
    untinted: bool = False


def surface_of(
    mask: ObjectMask,
    voxel_size: ArrayLike,
    most: int = _MOST_VOXELS,
    smoothing: int = _SMOOTHING_ROUNDS,
) -> Surface:
    """For a worker. It is for the eye: without the voxels' steps, and from up to `most` of them."""
    _load_kernel()
    box = np.array([(side.start, side.stop) for side in mask.box]).T.reshape(1, 6)
    solid = Solid.of(mask, parts_of(box, _READ_AT_ONCE))
    points, faces = mesh_of(solid, np.asarray(voxel_size, float), most)
    points = smooth_mesh(points, points, faces, smoothing)[0].astype(np.float32)
    return Surface(points, normals_of(points, faces), faces.astype(np.int32), mask)


def balls(centres: np.ndarray, radius: float) -> Surface:
    """A sphere around each of (n, 3) points."""
    heights = np.linspace(-1, 1, _BALL_POINTS)
    angles, across = np.arange(_BALL_POINTS) * np.pi * (3 - 5**0.5), np.sqrt(1 - heights**2)
    unit = np.c_[heights, across * np.cos(angles), across * np.sin(angles)]
    normals = np.broadcast_to(unit, (len(centres), *unit.shape))
    return _copies(centres[:, None] + radius * normals, normals, ConvexHull(unit).simplices)


def tubes(starts: np.ndarray, ends: np.ndarray, radius: float) -> Surface:
    """A tube from each of (n, 3) points to another. They overlap, so that bends show no gap."""
    lengths = np.linalg.norm(ends - starts, axis=1)
    starts, ends = starts[lengths > 0], ends[lengths > 0]
    along = (ends - starts) / lengths[lengths > 0, None]
    first = np.cross(along, np.eye(3)[np.abs(along).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    side = np.arange(_TUBE_SIDES)
    angles, after = (2 * np.pi * side / _TUBE_SIDES)[:, None], (side + 1) % _TUBE_SIDES
    ring = np.cos(angles) * first[:, None] + np.sin(angles) * np.cross(along, first)[:, None]
    rims = (starts - along * radius / 3)[:, None], (ends + along * radius / 3)[:, None]
    points = np.hstack([rim + radius * ring for rim in rims])
    far, far_after = side + _TUBE_SIDES, after + _TUBE_SIDES
    faces = np.r_[np.c_[side, after, far], np.c_[after, far_after, far]]
    return _copies(points, np.hstack([ring, ring]), faces)


def _copies(points: np.ndarray, normals: np.ndarray, faces: np.ndarray) -> Surface:
    """One surface from (copies, n, 3) points and normals, which all have the same `faces`."""
    faces = faces + points.shape[1] * np.arange(len(points))[:, None, None]
    parts = (points, np.float32), (normals, np.float32), (faces, np.int32)
    points, normals, faces = (np.array(x, kind, order="C").reshape(-1, 3) for x, kind in parts)
    return Surface(points, normals, faces)


class Raster:
    """Pixels, with the depth of the nearest opaque thing at each, and its number or -1.

    Args:
        projection: (3, 4), from a point to its x and y in pixels, and its depth.
    """

    def __init__(self, projection: np.ndarray, shape: tuple[int, int], ground: int = 0) -> None:
        self.projection = np.ascontiguousarray(projection, float)
        self.pixels, self.depths, self.owners = _buffers(shape, ground)

    def draw(self, solids: Sequence[ColouredSurface]) -> "Raster":
        """Draw them all at once, each with its place in the list as its number."""
        for number, solid in enumerate(solids):
            if solid.opacity >= 1:
                self._fill(solid, number, (self.pixels, self.depths, self.owners))
        if translucent := [solid for solid in solids if 0 < solid.opacity < 1]:
            shape = (*self.pixels.shape, _LAYERS)
            layers = np.zeros(shape, np.uint32), np.full(shape, np.inf, np.float32)
            alone = _buffers(self.pixels.shape, 0)
            untinted = np.array([*(solid.untinted for solid in solids), False])[self.owners]
            limits = np.where(untinted, np.float32(-np.inf), self.depths)
            for solid in translucent:  # only its near side, so that it is as clear as was asked
                _file_away(*alone[:2], *self._fill(solid, 0, alone), limits, *layers)
            _lay_over(layers[0], self.pixels)
        return self

    def _fill(
        self, solid: ColouredSurface, number: int, buffers: tuple[np.ndarray, ...]
    ) -> tuple[int, ...]:
        look = np.array([*solid.rgb, solid.opacity], np.float32)
        return _draw_mesh(*solid.surface[:3], self.projection, look, number, *buffers)


def _buffers(shape: tuple[int, ...], ground: int) -> tuple[np.ndarray, ...]:
    return tuple(map(np.full, [shape] * 3, (ground, np.inf, -1), ("u4", "f4", "i2")))


@cache
def _load_kernel() -> None:
    """Or a new install would compile it on the window's thread, as it paints."""
    Raster(np.eye(3, 4), (1, 1)).draw([ColouredSurface(balls(np.zeros((0, 3)), 1), np.zeros(3))])


@kernel()
def _draw_mesh(
    points: np.ndarray,
    normals: np.ndarray,
    faces: np.ndarray,
    projection: np.ndarray,
    look: np.ndarray,
    number: int,
    pixels: np.ndarray,
    depths: np.ndarray,
    owners: np.ndarray,
) -> tuple[int, int]:
    """Draw where it is nearer than `depths`. Returns the first row touched, and the end row."""
    at = np.empty((len(points), 3), np.float32)
    for vertex in range(len(points)):
        z, y, x = points[vertex, 0], points[vertex, 1], points[vertex, 2]
        for axis in range(3):
            row = projection[axis]
            at[vertex, axis] = row[0] * z + row[1] * y + row[2] * x + row[3]
    turn = (projection[:, :3] / np.sqrt((projection[2, :3] ** 2).sum())).astype(np.float32)
    # The light comes from the upper left.
    eye, lamp = turn[2], 0.36 * turn[0] + 0.48 * turn[1] + 0.8 * turn[2]
    halfway = 0.19 * turn[0] + 0.25 * turn[1] + 0.95 * turn[2]
    shades, shaded = np.empty((len(points), 3), np.float32), np.zeros(len(points), np.bool_)
    red, green, blue, opacity = look[0], look[1], look[2], look[3]
    height, width = pixels.shape
    first, end = height, 0
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        ax, ay, bx, by, cx, cy = at[a, 0], at[a, 1], at[b, 0], at[b, 1], at[c, 0], at[c, 1]
        left, right = max(np.ceil(min(ax, bx, cx)), 0.0), min(max(ax, bx, cx), width - 1.0)
        top, bottom = max(np.ceil(min(ay, by, cy)), 0.0), min(max(ay, by, cy), height - 1.0)
        area = (bx - ax) * (cy - ay) - (cx - ax) * (by - ay)
        if left > right or top > bottom or area == 0:
            continue
        first, end, share = min(first, int(top)), max(end, int(bottom) + 1), 1 / area
        for y in range(int(top), int(bottom) + 1):
            for x in range(int(left), int(right) + 1):
                v = ((x - ax) * (cy - ay) - (cx - ax) * (y - ay)) * share
                w = ((bx - ax) * (y - ay) - (x - ax) * (by - ay)) * share
                u = 1 - v - w
                if min(u, v, w) < -1e-4:  # a little slack, so that no seam shows between faces
                    continue
                depth = u * at[a, 2] + v * at[b, 2] + w * at[c, 2]
                if depth >= depths[y, x]:
                    continue
                for vertex in (a, b, c):  # only now, since most points of a fine mesh never show
                    if not shaded[vertex]:
                        shaded[vertex] = True
                        n0, n1, n2 = normals[vertex, 0], normals[vertex, 1], normals[vertex, 2]
                        facing = eye[0] * n0 + eye[1] * n1 + eye[2] * n2
                        side = 1.0 if facing > 0 else -1.0  # whichever faces the viewer is lit
                        lit = max(side * (lamp[0] * n0 + lamp[1] * n1 + lamp[2] * n2), 0.0)
                        glint = (halfway[0] * n0 + halfway[1] * n1 + halfway[2] * n2) ** 2
                        shades[vertex, 0] = 0.3 + 0.25 * abs(facing) + 0.5 * lit
                        shades[vertex, 1] = 0.22 * glint**20 if glint > 0.75 else 0.0
                        # As with glass, less shows through at a slant, which keeps the outline.
                        slant = (1 - abs(facing)) ** 2
                        shades[vertex, 2] = opacity + min(1 - opacity, 2 * opacity) * slant
                matt = u * shades[a, 0] + v * shades[b, 0] + w * shades[c, 0]
                gloss = max(u * shades[a, 1] + v * shades[b, 1] + w * shades[c, 1], 0.0)
                alpha = 255.0
                if opacity < 1:
                    alpha *= min(u * shades[a, 2] + v * shades[b, 2] + w * shades[c, 2], 1.0)
                pixels[y, x] = (
                    int(alpha) << 24
                    | int(alpha * min(matt * red + gloss, 1.0)) << 16
                    | int(alpha * min(matt * green + gloss, 1.0)) << 8
                    | int(alpha * min(matt * blue + gloss, 1.0))
                )
                depths[y, x], owners[y, x] = depth, number
    return first, end


@kernel()
def _over(near: int, far: int) -> int:
    through, result = 255 - (np.int64(near) >> 24), np.int64(near)
    for shift in (0, 8, 16, 24):
        result += ((np.int64(far) >> shift & 255) * through + 127) // 255 << shift
    return int(result)


@kernel()
def _file_away(
    pixels: np.ndarray,
    depths: np.ndarray,
    first: int,
    end: int,
    opaque_depths: np.ndarray,
    layers: np.ndarray,
    layer_depths: np.ndarray,
) -> None:
    """Move what is drawn in these rows into `layers`, which are in order of depth at each pixel."""
    for y in range(first, end):
        for x in range(pixels.shape[1]):
            pixel, depth, depths[y, x] = pixels[y, x], depths[y, x], np.inf
            if depth < opaque_depths[y, x]:
                for at in range(_LAYERS):
                    if depth < layer_depths[y, x, at]:
                        pixel, layers[y, x, at] = layers[y, x, at], pixel
                        depth, layer_depths[y, x, at] = layer_depths[y, x, at], depth
                if depth < np.inf:
                    layers[y, x, -1] = _over(layers[y, x, -1], pixel)


@kernel()
def _lay_over(layers: np.ndarray, pixels: np.ndarray) -> None:
    for y in range(pixels.shape[0]):
        for x in range(pixels.shape[1]):
            for at in range(_LAYERS - 1, -1, -1):
                if layers[y, x, at]:
                    pixels[y, x] = _over(layers[y, x, at], pixels[y, x])
