"""Sections that are stored unlike their neighbours, and sections that are very large."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_emseg import InputError, read_volume

STACK = np.random.default_rng(0).integers(0, 256, (11, 40, 48), np.uint8)
ZIPPED = {"compression": "zlib"}


def written(path, options_of, **keywords):
    with tifffile.TiffWriter(path) as file:
        for z, section in enumerate(STACK):
            file.write(section, **options_of(z), **keywords)
    return path


@pytest.mark.parametrize("odd", [(0,), (3, 4), (1, 5, 10)])
@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize(
    ("usual", "other"),
    [
        ({}, ZIPPED),
        (ZIPPED, {"compression": "lzw"}),
        (ZIPPED, ZIPPED | {"predictor": True}),
        ({"rowsperstrip": 20}, {"rowsperstrip": 24}),
        ({}, {"tile": (16, 32)}),
    ],
)
def test_each_page_is_decoded_by_its_own_tags(tmp_path, odd, metadata, usual, other):
    path = written(tmp_path / "a.tif", lambda z: other if z in odd else usual, metadata=metadata)
    assert np.array_equal(read_volume(path).data, STACK)
    assert np.array_equal(
        read_volume(path, lazy=True).data[2:6, 19:27, 30:], STACK[2:6, 19:27, 30:]
    )


def test_so_it_is_under_metadata_for_the_whole_stack(tmp_path):
    xml = tifffile.OmeXml()
    xml.addimage(STACK.dtype, STACK.shape, (11, 1, 1, 40, 48, 1), axes="ZYX")
    own = {0: {"description": xml.tostring()}, 4: {"predictor": True}}
    path = written(tmp_path / "a.ome.tif", lambda z: own.get(z, {}), metadata=None, **ZIPPED)
    assert np.array_equal(read_volume(path).data, STACK)


def test_a_page_whose_greys_run_the_other_way_is_named(tmp_path):
    own = {3: {"photometric": "miniswhite"}}
    with pytest.raises(InputError, match="page 4 of"):
        read_volume(written(tmp_path / "a.tif", lambda z: own.get(z, {}), metadata=None))


@pytest.mark.parametrize("suffix", ["png", "bmp", "jpg"])
def test_pillows_limit_neither_applies_nor_changes(tmp_path, monkeypatch, suffix):
    Image.fromarray(STACK[0]).save(path := tmp_path / f"a.{suffix}")
    with Image.open(path) as picture:
        expected = np.asarray(picture)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    assert np.array_equal(np.squeeze(read_volume(path).data), expected)
    assert Image.MAX_IMAGE_PIXELS == 100


def test_a_picture_beyond_memory_is_refused_by_its_header(tmp_path):
    Image.fromarray(STACK[0]).save(path := tmp_path / "a.png")
    content = bytearray(path.read_bytes())
    content[16:24] = struct.pack(">II", 10**6, 10**6)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    path.write_bytes(content)
    with pytest.raises(InputError, match="GB of memory"):
        read_volume(path, lazy=True)
