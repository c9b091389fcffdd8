"""Pixels are (height, width) uint32, premultiplied ARGB, which Qt paints with no conversion."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike
from qtpy.QtGui import QColor, QImage, QPainter

FORMAT = QImage.Format.Format_ARGB32_Premultiplied


def rgb_of(colour: str) -> np.ndarray:
    """Red, green and blue from 0 to 1."""
    return np.array(QColor(colour).getRgbF()[:3])


def packed(rgb: np.ndarray, alpha: ArrayLike = 1.0) -> np.ndarray:
    """Pixels from (n, 3) colours and their opacities, all from 0 to 1."""
    alpha = np.broadcast_to(alpha, len(rgb))
    channels = np.rint(np.c_[rgb[:, ::-1] * alpha[:, None], alpha] * 255).astype(np.uint32)
    return (channels << np.array([0, 8, 16, 24], np.uint32)).sum(axis=1, dtype=np.uint32)


def image_of(pixels: np.ndarray) -> QImage:
    """A picture that owns a copy of the pixels."""
    height, width = pixels.shape
    return QImage(np.ascontiguousarray(pixels).data, width, height, FORMAT).copy()


def rgba_of(pixels: np.ndarray) -> np.ndarray:
    """(height, width, 4) uint8 that are not premultiplied, as files hold them."""
    image = image_of(pixels).convertToFormat(QImage.Format.Format_RGBA8888)
    return _bytes_of(image).copy()


@contextmanager
def painting(pixels: np.ndarray) -> Iterator[QPainter]:
    """Paint over the pixels."""
    image = image_of(pixels)
    with QPainter(image) as painter:
        yield painter
    pixels[...] = _bytes_of(image).view(np.uint32)[..., 0]


def _bytes_of(image: QImage) -> np.ndarray:
    bits = image.constBits()
    if hasattr(bits, "setsize"):  # as PyQt needs, and PySide does not
        bits.setsize(image.sizeInBytes())
    return np.frombuffer(bits, np.uint8).reshape(image.height(), image.width(), 4)
