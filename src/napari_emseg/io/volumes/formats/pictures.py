"""PNG, JPEG and BMP: one section, which can only be decoded whole."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageMode
from PIL.BmpImagePlugin import BmpImageFile
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile

from napari_emseg.core.memory import require_memory
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.io.volumes.sources import Source, WholeSource
from napari_emseg.io.volumes.stored import Contents, Place, arranged

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp")
_DECODERS: dict[bytes, Callable[..., Image.Image]] = {
    b"\x89P": PngImageFile,
    b"\xff\xd8": JpegImageFile,
    b"BM": BmpImageFile,
}
_COPIES = 3  # Pillow's, the bytes that it hands over, and ours


class _Picture(WholeSource):
    def open(self) -> np.ndarray:
        with _opened(self.path) as picture:
            return np.asarray(picture.convert("L") if _is_disguised_grey(picture) else picture)


class _Colours(WholeSource):
    def open(self) -> np.ndarray:
        with _opened(self.path) as picture:
            return np.asarray(picture.convert("RGB"))


class _WidePng(WholeSource):
    """Pillow gives 16-bit grey as int32 before its version 10.3, and cuts the rest to 8 bits."""

    def open(self) -> np.ndarray:
        import imagecodecs

        pixels = np.atleast_3d(imagecodecs.png_decode(self.path.read_bytes()))
        return pixels[..., :3] if len(self.shape) == 3 else pixels[..., 0]


def open_volume(path: Path, _: str | None, axes: str | None) -> Contents:
    """A volume of one section."""
    return Contents([arranged(*describe_file(path)[:2])])


def describe_file(path: Path, as_rgb: bool = False) -> tuple[Source, str, Place]:
    """The pixels and their axes. A picture has no voxel size or offset."""
    with _opened(path) as picture:
        shape: tuple[int, ...] = (picture.height, picture.width, 3)
        if as_rgb:
            return _Colours(path, None, shape, np.uint8, shape), "yxc", Place()
        if colours := _colours_of_16_bits(path):
            shape = (picture.height, picture.width, colours)[: 2 + (colours > 1)]
            return _WidePng(path, None, shape, np.uint16, shape), "yxc"[: len(shape)], Place()
        mode = ImageMode.getmode("L" if _is_disguised_grey(picture) else picture.mode)
        shape = (picture.height, picture.width, len(mode.bands))[: 2 + (len(mode.bands) > 1)]
    return _Picture(path, None, shape, mode.typestr, shape), "yxc"[: len(shape)], Place()


def palettes_differ(files: Sequence[Path]) -> bool:
    """Whether an index means different colours in these pictures, and so cannot serve as an id."""
    longest: list[int] = []
    is_coloured = differ = False
    for path in files:
        with damage_named(path), _opened(path) as picture:
            if picture.mode != "P" and not longest:
                return False
            palette = picture.getpalette() or []
            is_coloured |= bool(palette) and not _is_disguised_grey(picture)
        shorter, longest = sorted((palette, longest), key=len)
        differ |= not palette or shorter != longest[: len(shorter)]
    return is_coloured and differ


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    """`Image.open` has one limit for the process, too low for a section. Ours is memory."""
    with path.open("rb") as file:
        decoder = _DECODERS.get(file.read(2), Image.open)
    with decoder(path) as picture:
        pixel = len(picture.getbands()) * (2 if _colours_of_16_bits(path) else 1)
        require_memory(picture.size[::-1], _COPIES * pixel, f"decoding {path} of")
        yield picture


def _colours_of_16_bits(path: Path) -> int:
    """1 or 3 for a PNG of 16 bits, and otherwise 0."""
    with path.open("rb") as file:
        header = file.read(26)
    if not header.startswith(b"\x89PNG") or header[24] != 16:
        return 0
    return 3 if header[25] & 2 else 1


def _is_disguised_grey(picture: Image.Image) -> bool:
    """Grey with alpha, or by a palette. The indices into a palette of colours are ids, and stay."""
    if picture.mode != "P":
        return picture.mode == "LA"
    colours = np.reshape(picture.getpalette() or [], (-1, 3))
    return bool((colours == colours[:, :1]).all())
