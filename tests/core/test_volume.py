import operator

import numpy as np
import pytest

import napari_emseg as emseg
from napari_emseg.agglomerate.constraints import checked_constraints
from napari_emseg.core.lazy import Cropped, LazyArray
from napari_emseg.core.progress import silent
from napari_emseg.core.volume import parse_voxel_size, plausible_voxel_size
from napari_emseg.pipeline.job import Job, placed
from napari_emseg.training.truth import labelled_part

IDS = np.arange(1, 4 * 6 * 8 + 1, dtype=np.uint32).reshape(4, 6, 8) // 24
WRONG = [
    ((6, 6, 30), "order x,y,z.*30,6,6"),
    ((4, 4.6, 40), "order"),
    ((5, 5, 10), "order"),
    ((0.03, 0.006, 0.006), "too small for nm"),
    ((30, 0.006, 0.006), "too small for nm"),
    ((0.2, 0.1, 0.1), "too small for nm"),
    ((5, 1, 1), "ratio"),
    ((1, 0.2, 0.2), "ratio"),
]


@pytest.mark.parametrize(("size", "cause"), WRONG)
def test_a_size_that_no_microscope_has_is_refused_if_typed_or_run_on(size, cause):
    for call in (
        lambda: parse_voxel_size(",".join(map(str, size))),
        lambda: emseg.segment(IDS, voxel_size=size),
        lambda: emseg.segment(emseg.Volume(IDS, size)),
        lambda: emseg.train(emseg.Volume(IDS, size), IDS),
    ):
        with pytest.raises(emseg.InputError, match=cause):
            call()


@pytest.mark.parametrize(
    "size", [(30, 6, 6), (8, 8, 8), (8, 10.2, 8), (4, 10, 10), (50, 1, 1), (0.7, 0.7, 0.7)]
)
def test_real_sizes_pass(size):
    assert plausible_voxel_size(size) == size


@pytest.mark.parametrize("size", [size for size, _ in WRONG])
def test_a_file_keeps_any_size_and_a_typed_one_overrules_it(size, tmp_path):
    emseg.write_volume(tmp_path / "odd.h5", emseg.Volume(IDS, size))
    read = emseg.read_volume(tmp_path / "odd.h5")
    assert read.voxel_size == size
    assert placed(read, (30, 6, 6)).voxel_size == (30, 6, 6)


def test_a_stated_size_of_ones_is_no_size():
    assert placed(emseg.Volume(IDS, (1, 1, 1)), None).voxel_size is None


def test_an_offset_becomes_plain_floats():
    offset = emseg.Volume(IDS, (40, 4, 4), np.array([400, 40, 4], np.int32)).offset
    assert offset == (400, 40, 4)
    assert {type(length) for length in offset} == {float}
    with pytest.raises(emseg.InputError, match="offset"):
        emseg.Volume(IDS, (40, 4, 4), (1, 2))


def test_a_tensorstore_array_is_an_array_wherever_it_starts(tmp_path):
    tensorstore = pytest.importorskip("tensorstore")
    store = tensorstore.array(IDS)[1:, 2:]
    assert emseg.evaluate(store, IDS[1:, 2:], keep_borders=True).vi == 0
    emseg.write_volume(tmp_path / "ids.h5", emseg.Volume(store, (40, 4, 4)))
    assert np.array_equal(emseg.read_volume(tmp_path / "ids.h5").data, IDS[1:, 2:])


@pytest.mark.parametrize("name", ["eq", "ne", "lt", "ge", "add", "mul", "and_"])
def test_operators_on_a_lazy_array_are_those_of_numpy(name):
    apply, lazy = getattr(operator, name), Cropped(IDS, tuple(slice(0, n) for n in IDS.shape))
    for got, right in (
        (apply(lazy, 2), apply(IDS, 2)),
        (apply(2, lazy), apply(2, IDS)),
        (apply(IDS, lazy), apply(IDS, IDS)),
        (apply(lazy, lazy), apply(IDS, IDS)),
    ):
        assert np.array_equal(got, right)


def test_a_lazy_array_is_not_read_in_vain_or_changed():
    huge = LazyArray((10**5,) * 3, np.uint8)
    assert huge not in (None, "raw")
    assert huge in {huge}
    with pytest.raises(emseg.InputError, match="memory"):
        operator.eq(huge, 2)
    with pytest.raises(TypeError, match="read-only"):
        huge += 1


@pytest.mark.parametrize("same", ["no", "yes", "", None, 0, 1, 0.3])
def test_a_constraint_says_true_or_false(same):
    with pytest.raises(emseg.InputError, match="True or False"):
        checked_constraints([((0, 0, 0), (1, 1, 1), same)], IDS.shape)


def test_a_volume_is_not_taken_for_its_array():
    volume = emseg.Volume(IDS)
    for compare in (operator.eq, operator.ne):
        with pytest.raises(TypeError, match="compare its data"):
            compare(volume, 2)
    for data in (volume, IDS.tolist()):
        with pytest.raises(emseg.InputError, match="must be an array"):
            emseg.evaluate(emseg.Volume(data, (8, 8, 8)), IDS)


def test_no_project_finds_membranes_at_a_size_in_the_wrong_order(tmp_path):
    with pytest.raises(emseg.InputError, match="order x,y,z"):
        emseg.Project.create(tmp_path / "a.emseg", IDS, raw=emseg.Volume(IDS, (6, 6, 30)))


def test_constraints_are_rounded_as_edits_are_and_may_come_from_zip():
    job = Job(emseg.Volume(IDS), constraints=zip([(0, 0, 0.9)], [(3, 4.6, 7)], [True], strict=True))
    for _ in range(2):
        assert job.checked().constraints == (((0, 0, 1), (3, 5, 7), True),)


def test_an_image_with_no_size_takes_that_of_what_is_given_with_it():
    plain, sized = emseg.Volume(IDS), emseg.Volume(IDS, (30, 6, 6), (60, 0, 0))
    for job in (
        Job(plain, fragments=sized),
        Job(plain, fragments=emseg.Volume(IDS, (5, 1, 1)), boundaries=sized),
        labelled_part(Job(plain), sized, "the labels", silent)[0],
    ):
        assert (job.raw.voxel_size, job.raw.offset) == ((30, 6, 6), (60, 0, 0))
    assert Job(emseg.Volume(IDS, (8, 8, 8)), fragments=sized).voxel_size == (8, 8, 8)
