"""The pixels of the views, as premultiplied ARGB.

A napari canvas for each view would slice whole sections, and upload each new mesh on the window's
thread. These kernels touch only the pixels on screen, and leave the depth at each for picking.
"""

import numpy as np
from qtpy.QtGui import QImage

from napari_emseg.core.kernels import kernel

_AMBIENT = 0.3


def image_of(pixels: np.ndarray) -> QImage:
    """A picture that owns a copy of (height, width) uint32 pixels."""
    height, width = pixels.shape
    return QImage(pixels.data, width, height, QImage.Format.Format_ARGB32_Premultiplied).copy()


def packed(rgb: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Pixels from (n, 3) colours and n opacities, all from 0 to 1."""
    channels = np.rint(np.c_[rgb[:, ::-1] * alpha[:, None], alpha] * 255).astype(np.uint32)
    return (channels << np.array([0, 8, 16, 24], np.uint32)).sum(axis=1, dtype=np.uint32)


def load_kernels() -> None:
    """Call this in a worker, or a new install would compile them while it paints."""
    none, points = np.zeros(0, np.int64), np.zeros((0, 3), np.float32)
    grey, codes, *buffers = (np.zeros((0, 0), kind) for kind in ("u1", "u2", "u4", "f4", "i2"))
    draw_section(grey, codes, none, none, none.astype(np.uint32), none.astype(np.uint32), none)
    draw_mesh(points, points, points.astype(np.int32), np.eye(3, 4), np.zeros(3), 0, *buffers)


@kernel()
def draw_section(
    grey: np.ndarray,
    codes: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    fills: np.ndarray,
    lines: np.ndarray,
    widths: np.ndarray,
) -> np.ndarray:
    """Fills and outlines over an image, or over nothing if `grey` is empty.

    Args:
        grey, codes: Of each voxel. An outline runs just inside the voxels of one code.
        rows, columns: The voxel under each pixel, or -1 outside the volume.
        fills, lines, widths: For each code, two colours, and the outline's width in pixels.
    """
    pixels = np.zeros((len(rows), len(columns)), np.uint32)
    for y in range(len(rows)):
        for x in range(len(columns)):
            row, column = rows[y], columns[x]
            if row < 0 or column < 0:
                continue
            code = codes[row, column]
            colour, width = np.int64(fills[code]), widths[code]
            if width:
                for step in (-width, width):
                    near_row = rows[min(max(y + step, 0), len(rows) - 1)]
                    near_column = columns[min(max(x + step, 0), len(columns) - 1)]
                    if (near_row >= 0 and codes[near_row, column] != code) or (
                        near_column >= 0 and codes[row, near_column] != code
                    ):
                        colour = np.int64(lines[code])
            if grey.size:
                through = np.int64(grey[row, column]) * (255 - (colour >> 24)) // 255
                colour = 0xFF000000 | (colour + through * 0x010101)
            pixels[y, x] = colour
    return pixels


@kernel()
def draw_mesh(
    points: np.ndarray,
    normals: np.ndarray,
    faces: np.ndarray,
    projection: np.ndarray,
    rgb: np.ndarray,
    number: int,
    pixels: np.ndarray,
    depths: np.ndarray,
    owners: np.ndarray,
) -> None:
    """Draw a mesh where it is nearer than `depths`, lit from the eye, and put `number` in `owners`.

    Args:
        projection: (3, 4), from a point to its x and y in pixels, and its depth.
    """
    at = np.empty((len(points), 4), np.float32)
    scale = np.sqrt((projection[2, :3] ** 2).sum())
    for vertex in range(len(points)):
        facing = 0.0
        for axis in range(3):
            total = projection[axis, 3]
            for other in range(3):
                total += projection[axis, other] * points[vertex, other]
            at[vertex, axis] = total
            facing += projection[2, axis] * normals[vertex, axis]
        at[vertex, 3] = 255 * (_AMBIENT + (1 - _AMBIENT) * min(abs(facing) / scale, 1.0))
    height, width = pixels.shape
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        ax, ay, bx, by, cx, cy = at[a, 0], at[a, 1], at[b, 0], at[b, 1], at[c, 0], at[c, 1]
        left, right = max(np.ceil(min(ax, bx, cx)), 0.0), min(max(ax, bx, cx), width - 1.0)
        top, bottom = max(np.ceil(min(ay, by, cy)), 0.0), min(max(ay, by, cy), height - 1.0)
        area = (bx - ax) * (cy - ay) - (cx - ax) * (by - ay)
        if left > right or top > bottom or area == 0:
            continue
        for y in range(int(top), int(bottom) + 1):
            for x in range(int(left), int(right) + 1):
                v = ((x - ax) * (cy - ay) - (cx - ax) * (y - ay)) / area
                w = ((bx - ax) * (y - ay) - (x - ax) * (by - ay)) / area
                u = 1 - v - w
                if min(u, v, w) < -1e-4:  # a little slack, so that no seam shows between faces
                    continue
                depth = u * at[a, 2] + v * at[b, 2] + w * at[c, 2]
                if depth < depths[y, x]:
                    light = u * at[a, 3] + v * at[b, 3] + w * at[c, 3]
                    red, green, blue = int(light * rgb[0]), int(light * rgb[1]), int(light * rgb[2])
                    pixels[y, x] = 0xFF000000 | red << 16 | green << 8 | blue
                    depths[y, x], owners[y, x] = depth, number
