import warnings
from dataclasses import replace

import nibabel
import nrrd
import numpy as np
import pytest

from napari_emseg import (
    InputError,
    InputWarning,
    Project,
    Volume,
    read_volume,
    restore,
    write_volume,
)

pytestmark = pytest.mark.filterwarnings("error::napari_emseg.InputWarning")
STACK = np.random.default_rng(0).integers(0, 256, (6, 20, 30), np.uint8)
PLACE = (40, 5, 4), (80, 10, 12)
NAMES = ["a.nrrd", "a.nii", "a.b.NII.GZ"]


def found(name, expected=STACK):
    volume = read_volume(name)
    assert np.array_equal(volume.data, expected)
    return volume.voxel_size, volume.offset


def nifti(path, data, affine, unit):
    image = nibabel.Nifti1Image(data, affine)
    image.header.set_xyzt_units(unit)
    image.to_filename(path)
    return path


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "data",
    [STACK, STACK[:1] > 99, STACK + np.uint64(2**63), np.stack([STACK, ~STACK]).astype(">f4")],
)
def test_round_trip(tmp_path, name, data):
    write_volume(tmp_path / name, Volume(data, *PLACE))
    assert found(tmp_path / name, data) == PLACE
    write_volume(tmp_path / name, data, overwrite=True)
    assert found(tmp_path / name, data) == (None, (0, 0, 0))


@pytest.mark.parametrize("name", NAMES)
def test_a_file_cut_short_is_named(tmp_path, name):
    write_volume(path := tmp_path / name, STACK)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match=f"{name} is damaged"):
        read_volume(path)


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2"])
def test_nrrd_whose_fastest_axis_is_z(tmp_path, name, encoding):
    header = {
        "encoding": encoding,
        "space directions": [[0, 0, 0.04], [0, 0.005, 0], [0.004, 0, 0]],
        "space origin": [0.012, 0.01, 0.08],
        "space units": ["microns"] * 3,
    }
    nrrd.write(str(tmp_path / name), STACK.astype(">u2"), header)
    assert found(tmp_path / name) == PLACE
    if name == "a.nhdr":
        next(tmp_path.glob("a.raw*")).unlink()
        with pytest.raises(InputError, match="which is missing"):
            read_volume(tmp_path / name)


def test_nrrd_with_spacings(tmp_path):
    nrrd.write(path := str(tmp_path / "a.nrrd"), STACK.T, {"spacings": [4, 5, 40]})
    with pytest.warns(InputWarning, match="taken for nm"):
        assert found(path)[0] == PLACE[0]


def test_nifti_as_itk_writes_it(tmp_path):
    affine = np.diag([-4e-6, -5e-6, 40e-6, 1])
    affine[:3, 3] = -12e-6, -10e-6, 80e-6
    assert found(nifti(tmp_path / "a.nii.gz", STACK.T, affine, "mm")) == PLACE
    assert found(nifti(tmp_path / "a.nii", STACK.T, np.diag([-1, -1, 1, 1]), "mm"))[0] is None
    with pytest.warns(InputWarning, match="mirrored"), pytest.warns(match="pixels of 4 mm"):
        found(nifti(tmp_path / "a.nii", STACK.T, np.diag([-4, 5, 40, 1]), "mm"))


def test_niftis_slope_is_applied(tmp_path):
    image = nibabel.Nifti1Image(STACK.T, None)
    image.header.set_slope_inter(0.5, 3)
    image.to_filename(tmp_path / "a.nii")
    assert found(tmp_path / "a.nii", STACK / 2 + 3)[0] is None


@pytest.fixture
def without_notes():
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        yield


TURNED = np.array([[0, -5, 0, 70], [-4, 0, 0, 12], [0, 0, 40, -80], [0, 0, 0, 1.0]])
TILTED = np.array([[-3.2, 3, 0, 70], [2.4, 4, 0, 12], [0, 0, 40, -80], [0, 0, 0, 1]])


@pytest.mark.usefixtures("without_notes")
@pytest.mark.parametrize("unit", ["micron", "mm", "unknown"])
@pytest.mark.parametrize("affine", [np.diag([-4, -5, 40, 1]), np.diag([-1, 1, 1, 1]), TILTED])
def test_a_result_has_the_affine_of_its_nifti(tmp_path, affine, unit):
    volume = read_volume(nifti(tmp_path / "a.nii", STACK.T, affine, unit))
    restore(volume, output=tmp_path / "b.nii")
    write_volume(tmp_path / "c.nrrd", volume)
    write_volume(tmp_path / "c.nii", read_volume(tmp_path / "c.nrrd"))
    for image in map(nibabel.load, (tmp_path / "b.nii", tmp_path / "c.nii")):
        assert np.allclose(image.affine, affine)
        assert image.header.get_xyzt_units()[0] == unit


@pytest.mark.usefixtures("without_notes")
def test_a_project_exports_the_affine_that_it_started_with(tmp_path):
    volume = read_volume(nifti(tmp_path / "a.nii", STACK.T, TILTED, "micron"))
    Project.create(tmp_path / "a.emseg", volume).close()
    Project.open(tmp_path / "a.emseg", read_only=True).export(tmp_path / "b.nii")
    assert np.allclose(nibabel.load(tmp_path / "b.nii").affine, TILTED)


@pytest.mark.usefixtures("without_notes")
def test_each_voxel_keeps_its_place_when_axes_are_put_in_order_or_cropped(tmp_path):
    volume = read_volume(nifti(tmp_path / "a.nii", STACK.T, TURNED, "micron"))
    offset = tuple(np.add(volume.offset, np.multiply(volume.voxel_size, (1, 2, 3))))
    write_volume(tmp_path / "b.nii", replace(volume, data=volume.data[1:, 2:, 3:], offset=offset))
    written = nibabel.load(tmp_path / "b.nii")
    places = np.indices(written.shape).reshape(3, -1).T
    before = nibabel.affines.apply_affine(np.linalg.inv(TURNED) @ written.affine, places)
    assert np.allclose(before, np.rint(before), atol=1e-4)
    assert np.array_equal(STACK.T[*np.rint(before).astype(int).T], written.get_fdata().ravel())


@pytest.mark.usefixtures("without_notes")
def test_the_space_of_an_nrrd_is_kept_or_translated(tmp_path):
    header = {
        "space": "left-posterior-superior",
        "space directions": np.diag([-4.0, 5, 40]),
        "space origin": [7.0, 8, 9],
        "space units": ["nm"] * 3,
    }
    nrrd.write(str(tmp_path / "a.nrrd"), STACK.T, dict(header))
    for name in ("b.nrrd", "b.nii"):
        write_volume(tmp_path / name, read_volume(tmp_path / "a.nrrd"))
    written = nrrd.read_header(str(tmp_path / "b.nrrd"))
    assert all(np.array_equal(written[key], value) for key, value in header.items())
    in_nm = nibabel.load(tmp_path / "b.nii").affine[:3] * 1000
    assert np.allclose(in_nm, [[4, 0, 0, -7], [0, -5, 0, -8], [0, 0, 40, 9]])
