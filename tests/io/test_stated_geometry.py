"""Axes and voxel size, wherever microscopes and other programs state them."""

import json

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from helpers import by_tensorstore

from napari_emseg import InputWarning, read_volume
from napari_emseg.io.volumes.axes import nm_per

pytestmark = pytest.mark.filterwarnings("error::napari_emseg.InputWarning")
STACK = np.random.default_rng(0).integers(0, 256, (6, 20, 30), np.uint8)
FEI = (34682, "[User]\r\nUser=a\r\n[Scan]\r\nPixelWidth=4e-009\r\nPixelHeight=5e-009\r\n")
COSEM = {"axes": [*"zyx"], "scale": [40, 5, 4], "translate": [80, 10, 12], "units": ["nm"] * 3}
X_FIRST = {key: values[::-1] for key, values in COSEM.items()}


def size_of(name):
    volume = read_volume(name)
    assert np.array_equal(volume.data, STACK)
    return volume.voxel_size


def tagged(path, pixels, code, text):
    tifffile.imwrite(path, pixels, extratags=[(code, "s", 0, text.encode("latin-1"), True)])


def ilastik(keys, lengths, units):
    tags = [{"key": key, "resolution": n} for key, n in zip(keys, lengths, strict=True)]
    return {"axistags": json.dumps({"axes": tags}), "axis_units": json.dumps(units)}


@pytest.mark.parametrize(
    ("code", "text", "size"),
    [
        (*FEI, (5, 5, 4)),
        (
            34683,
            '<?xml version="1.0"?><Metadata><BinaryResult><PixelSize><X unit="m">4E-09</X>'
            '<Y unit="m">5E-09</Y></PixelSize></BinaryResult></Metadata>',
            (5, 5, 4),
        ),
        (
            34118,
            "0\r\nAP_PIXEL_SIZE\r\nPixel Size = 8 nm\r\n"
            "AP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 0.004 µm\r\n",
            (4, 4, 4),
        ),
        (
            34118,
            "0\r\nAP_PIXEL_SIZE\r\nPixel Size = 8 nm\r\n"
            "DP_IMAGE_STORE\r\nStore resolution = 2048 * 1536\r\n",
            (4, 4, 4),
        ),
        (
            51023,
            '<?xml version="1.0" encoding="iso-8859-1"?><Fibics><Image><Width>30</Width></Image>'
            '<Scan><FOV_X units="um">0.12</FOV_X><FOV_Y units="um">0.1</FOV_Y></Scan></Fibics>',
            (5, 5, 4),
        ),
        (51023, "<Fibics><Scan><Ux>0.004</Ux><Vy>-0.005</Vy></Scan></Fibics>", (5, 5, 4)),
        (51023, "<Fibics><Scan>", None),
        (34682, "[Scan]\r\nPixelWidth=\r\n", None),
    ],
)
def test_a_microscopes_tags(tmp_path, code, text, size):
    tagged(tmp_path / "a.tif", STACK[0], code, text)
    assert read_volume(tmp_path / "a.tif").voxel_size == size


def test_a_cameras_pixels_per_centimetre(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], resolution=(2.5e6, 2e6), resolutionunit=3)
    assert read_volume(tmp_path / "a.tif").voxel_size == (5, 5, 4)


def test_slices_take_their_thickness_from_their_names_or_have_none(tmp_path):
    for z, section in enumerate(STACK):
        tagged(tmp_path / f"slice_{z}_z={z * 0.04:.4f}um.tif", section, *FEI)
    assert size_of(tmp_path) == (40, 5, 4)
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_name(f"{file.name[:7]}.tif"))
    tagged(tmp_path / "slice_3.tif", STACK[3], FEI[0], FEI[1].replace("4e", "8e"))
    with pytest.warns(InputWarning) as caught:
        assert size_of(tmp_path) is None
    assert "another size in slice_3.tif" in str(caught[0].message)
    assert "pixels of 5 x 4 nm but gives no thickness" in str(caught[1].message)


@pytest.mark.parametrize("unit", ["\\u03BCm", "\\u00B5m", "um", "microns", "Micrometres"])
def test_imagejs_spellings_and_a_spacing_that_was_never_set(tmp_path, unit):
    how, metadata = {"imagej": True, "resolution": (250, 200)}, {"axes": "ZYX", "unit": unit}
    tifffile.imwrite(tmp_path / "a.tif", STACK, **how, metadata=metadata | {"spacing": 0.04})
    assert size_of(tmp_path / "a.tif") == (40, 5, 4)
    tifffile.imwrite(tmp_path / "a.tif", STACK, **how, metadata=metadata)
    with pytest.warns(InputWarning, match="no thickness"):
        assert size_of(tmp_path / "a.tif") is None


@pytest.mark.parametrize(
    ("data", "attributes", "size"),
    [
        (STACK.T, ilastik("xyz", (4, 5, 0.04), {"x": "nm", "y": "nm", "z": "μm"}), (40, 5, 4)),
        (STACK[..., None], ilastik("tyxc", (0, 0, 0, 0), {}), None),
        (STACK[:, None, ..., None], ilastik("tzyxc", (0,) * 5, {}), None),
        (STACK, {"transform": json.dumps(COSEM)}, (40, 5, 4)),
    ],
)
def test_hdf5(tmp_path, data, attributes, size):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=data).attrs.update(attributes)
    assert size_of(tmp_path / "a.h5") == size


@pytest.mark.parametrize(
    "attributes",
    [
        {"transform": COSEM},
        {"transform": X_FIRST | {"order": "F"}},
        {"transform": X_FIRST | {"ordering": "F"}},
        {"pixelResolution": {"dimensions": [0.004, 0.005, 0.04], "unit": "um"}},
        ilastik("zyx", (40, 5, 4), dict.fromkeys("zyx", "nm")),
    ],
)
def test_attributes_that_zarr_and_n5_share(tmp_path, attributes):
    zarr.create_array(tmp_path / "a.zarr", data=STACK, attributes=attributes)
    by_tensorstore(tmp_path / "a.n5", "n5", STACK.T, metadata=attributes)
    for name in ("a.zarr", "a.n5"):
        assert size_of(tmp_path / name) == (40, 5, 4)
        offset = (80, 10, 12) if "transform" in attributes else (0, 0, 0)
        assert read_volume(tmp_path / name).offset == offset


@pytest.mark.parametrize(
    "group",
    [
        {"multiscales": [{"datasets": [{"path": "s1", "transform": COSEM}]}]},
        {"pixelResolution": {"dimensions": [2, 2.5, 40]}, "scales": [[1, 1, 1], [2, 2, 1]]},
    ],
)
def test_a_scale_of_n5_is_placed_by_its_group(tmp_path, group):
    for level in ("s0", "s1"):
        by_tensorstore(tmp_path / "a.n5" / level, "n5", STACK.T)
    (tmp_path / "a.n5/attributes.json").write_text(json.dumps(group))
    assert size_of(tmp_path / "a.n5:s1") == (40, 5, 4)


def test_imagejs_n5_and_cosems_zarr_pyramid(tmp_path):
    sides = {"pixelWidth": 4, "pixelHeight": 5, "pixelDepth": 40, "pixelUnit": "nm"}
    by_tensorstore(tmp_path / "a.n5", "n5", STACK.T, metadata=sides)
    scales = {"multiscales": [{"datasets": [{"path": "s0", "transform": COSEM}]}]}
    zarr.create_group(tmp_path / "a.zarr", attributes=scales).create_array("s0", data=STACK)
    assert size_of(tmp_path / "a.n5") == size_of(tmp_path / "a.zarr") == (40, 5, 4)


def test_funlibs_defaults(tmp_path):
    def volume(size):
        names = {"axis_names": ["c0^", "d0", "d1", "d2"], "units": [""] * 3, "voxel_size": size}
        zarr.create_array(tmp_path, data=np.stack([STACK] * 9), attributes=names, overwrite=True)
        return read_volume(tmp_path)

    assert volume([1, 1, 1]).voxel_size is None
    with pytest.warns(InputWarning, match="taken for nm"):
        found = volume([40, 5, 4])
    assert (found.data.shape, found.voxel_size) == ((9, 6, 20, 30), (40, 5, 4))
    with pytest.warns(InputWarning, match="not used"):
        assert volume([0.04, 0.005, 0.004]).voxel_size is None


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_png_keeps_its_16_bits(tmp_path, samples):
    wide = STACK[0].astype(np.uint16) * 251
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.dstack([wide] * samples).squeeze()))
    data = read_volume(tmp_path / "a.png").data
    assert data.dtype == np.uint16
    assert np.array_equal(data, wide[None])


@pytest.mark.parametrize(
    ("unit", "nm"),
    [("Microns", 1e3), ("Ångströms", 0.1), ("pm", 1e-3), ("mm", 1e6), ("Metres", 1e9)]
    + [(unit, None) for unit in ("", "px", "pixel", "inch", "ms", "diameter", "parameter")],
)
def test_only_metric_lengths_are_units(unit, nm):
    assert nm_per(unit) == nm
