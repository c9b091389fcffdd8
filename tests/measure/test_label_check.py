import io
import json

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage.measure import label
from skimage.metrics import variation_of_information

from napari_emseg import InputError, Volume, evaluate, segment, train
from napari_emseg.cli import main
from napari_emseg.core.arrays import dense_ids, load_labels
from napari_emseg.core.progress import silent
from napari_emseg.measure.labels.check import Reference, checked_truth
from napari_emseg.measure.labels.options import TruthOptions
from napari_emseg.measure.overlap import counted_voxels
from napari_emseg.pipeline.assessment import assess

NM10 = (10, 10, 10)


def tissue(seed, shape=(12, 128, 128), cells=60):
    """Tall cells that fill the volume, their thin walls, and an image in which those are dark."""
    rng = np.random.default_rng(seed)
    seeds = np.zeros(shape, np.uint8)
    seeds[tuple(rng.integers(0, shape, (cells, 3)).T)] = np.arange(1, cells + 1)
    ids = seeds[tuple(ndimage.distance_transform_edt(seeds == 0, return_indices=True)[1])]
    walls = ndimage.maximum_filter(ids, (1, 3, 3)) != ndimage.minimum_filter(ids, (1, 3, 3))
    return ids, walls, (180 - 100 * walls + rng.normal(0, 12, shape)).astype(np.uint8)


IDS, WALLS, RAW = tissue(0)
TRUTH, TRACED = IDS * ~WALLS, IDS * (IDS % 5 == 0)
FOUND = (IDS + 1) // 2


def jpeg(section):
    Image.fromarray(section).save(file := io.BytesIO(), "JPEG", quality=90)
    return np.asarray(Image.open(file))


def told(call, *arguments, **options):
    reports = []
    result = call(*arguments, progress=reports.append, **options)
    return result, " ".join(report.notice for report in reports)


FAULTS = {
    "mirrored along y": TRUTH[:, ::-1],
    "mirrored along x": TRUTH[:, :, ::-1],
    "transposed in y and x": TRUTH.swapaxes(1, 2),
    r"shifted by -7 along y and \+5 along x": np.roll(TRUTH, (7, -5), (1, 2)),
    "blurred.*JPEG": np.stack([jpeg(section) for section in TRUTH]),
    "blurred.*interpolation": ndimage.shift(IDS * 4, (0, 0.4, 0.4), order=1, mode="nearest"),
    "a mask": 255 * (TRUTH > 0).astype(np.uint8),
    "mask or classes": 1 + WALLS.astype(np.uint8),
    "id 1 .* background": TRACED + 1,
}


@pytest.mark.parametrize("cause", FAULTS)
def test_faulty_labels_are_neither_scored_nor_learnt_from(cause):
    labels = FAULTS[cause]
    for call in (
        lambda: evaluate(FOUND, labels),
        lambda: evaluate(FOUND, labels, block=(8, 64, 64)),
        lambda: assess(FOUND, labels, None, silent),
        lambda: train(RAW, labels, voxel_size=NM10),
    ):
        with pytest.raises(InputError, match=cause):
            call()
    assert evaluate(FOUND, labels, label_check="skip", keep_borders=True).vi > 0


def test_given_fragments_must_lie_on_the_image():
    with pytest.raises(InputError, match=r"fragment volume .* mirrored along y"):
        segment(RAW, fragments=IDS[:, ::-1], voxel_size=NM10)


def test_labels_of_other_tissue_teach_nothing_but_may_be_a_poor_segmentation():
    other = tissue(1)[0]
    with pytest.raises(InputError, match="follow no membranes"):
        train(RAW, other, voxel_size=NM10)
    assert evaluate(other, TRUTH).vi > 1


def test_good_labels_pass_however_small_or_sparse():
    rng, trunk = np.random.default_rng(0), IDS.copy()
    trunk[:, :90] = 1
    image = np.where(np.arange(128)[:, None] < 88, rng.normal(180, 12, RAW.shape), RAW)
    for labels, raw in [(TRUTH, RAW), (IDS, RAW), (TRACED, RAW), (IDS == 5, RAW), (trunk, image)]:
        for side in (8, 40, 70, 128):
            y, x = rng.integers(129 - side, size=2)
            box = np.s_[: rng.integers(1, 13), y : y + side, x : x + side]
            part = dense_ids(labels[box])
            for on in (Reference(raw[box], "raw"), Reference(FOUND[box], "found", ids=True)):
                assert checked_truth(part, "it", on, TruthOptions(), silent, must_fit=True) is part


@pytest.mark.parametrize("block", [None, (8, 64, 64)])
def test_a_background_is_corrected_if_certain_or_stated(block):
    for labels, clean in [(TRUTH + 1, TRUTH), (np.where(TRACED, TRACED, 255), TRACED)]:
        scores, notices = told(evaluate, FOUND, labels, block=block)
        assert scores == evaluate(FOUND, clean)
        assert "taken for 0" in notices
    assert evaluate(FOUND, TRACED + 1, background=1, block=block) == evaluate(FOUND, TRACED)
    assert evaluate(FOUND, TRACED + 1, background=0, block=block).vi > 2


def test_the_command_names_its_flag_and_takes_it(tmp_path, capsys):
    names = [str(tmp_path / name) for name in ("found.npy", "truth.npy")]
    np.save(names[0], FOUND)
    np.save(names[1], TRACED + 1)
    assert main(["evaluate", *names]) == 2
    assert "--background 1" in capsys.readouterr().err
    assert not main(["evaluate", *names, "--background", "1", "--json"])
    assert json.loads(capsys.readouterr().out)["vi"] == evaluate(FOUND, TRACED).vi


@pytest.mark.filterwarnings("ignore:.*in colour")
def test_what_is_transparent_is_unlabelled_whatever_its_colour():
    colours = np.random.default_rng(0).integers(1, 255, (256, 4), np.uint8)
    colours[:, 3], colours[0] = 255, (255, 255, 255, 0)
    assert np.array_equal(load_labels(colours[TRACED], "it") > 0, TRACED > 0)


def test_another_grid_is_refused_and_a_rounded_size_is_not():
    with pytest.raises(InputError, match=r"voxel size.*10 x 20 x 20"):
        evaluate(Volume(FOUND, NM10), Volume(TRUTH, (10, 20, 20)))
    assert evaluate(Volume(FOUND, (29, 6, 6)), Volume(TRUTH, (30, 6, 6))) == evaluate(FOUND, TRUTH)


def test_ids_that_restart_are_scored_in_each_section_alone():
    restarted = np.stack([label(section, connectivity=1) for section in TRUTH])
    counted = counted_voxels(TRUTH)
    each = [
        sum(variation_of_information(true[kept], label(found, connectivity=1)[kept]))
        for true, found, kept in zip(restarted, FOUND, counted, strict=True)
    ]
    scores, notices = told(evaluate, FOUND, restarted)
    assert scores.vi == pytest.approx(np.average(each, weights=counted.sum(axis=(1, 2))))
    assert "scored alone" in notices
    assert told(evaluate, FOUND, restarted, block=(8, 64, 64))[0] == scores
    shown = assess(FOUND, restarted, None, silent)
    assert vars(shown.scores) == pytest.approx(vars(scores))
    assert all(fault.label == FOUND[at] for fault, at in shown.faults if fault.kind == "merge")
    apart = restarted * (np.arange(12) % 4 == 0)[:, None, None]
    for found, true in ((TRUTH, restarted), (restarted, TRUTH), (TRUTH, apart)):
        assert told(evaluate, found, true)[0].vi == pytest.approx(0, abs=0.01)
    with pytest.raises(InputError, match="NRI"):
        told(evaluate, FOUND, restarted, synapses=[(1, 2, 3)])


def test_unnamed_classes_must_be_in_the_usual_order_and_any_must_lie_on_the_image():
    painted = np.random.default_rng(0).random(RAW.shape) < 0.1
    swapped, right = painted * (1 + WALLS), painted * (2 - WALLS)
    with pytest.raises(InputError, match=r"class 1 looks more like cytoplasm.*class_names"):
        train(RAW, classes=swapped, voxel_size=NM10)
    with pytest.raises(InputError, match="mirrored along y"):
        train(RAW, classes=right[:, ::-1], voxel_size=NM10)


def test_patterns_that_scripts_make_are_scored_as_they_are():
    rng, (z, y, x) = np.random.default_rng(0), np.indices((12, 64, 64))
    bricks, noise = 1 + y // 3 * 50 + x // 3, rng.integers(1, 9, z.shape)
    pairs = [
        (noise, 1 + y * 64 + x),
        (noise, 1 + x),
        (noise, 1 + y // 2 * 50 + x // 2),
        (noise, rng.integers(1, 3, z.shape)),
        (noise, rng.integers(1, 6, z.shape)[z // 4, y // 4, x // 4]),
        (np.roll(bricks, 1, 2), bricks),
        (1 + z // 2, 1 + z),
    ]
    for found, true in pairs:
        expected = sum(variation_of_information(true, found))
        assert evaluate(found, true, keep_borders=True).vi == pytest.approx(expected)


def test_an_image_is_no_truth():
    with pytest.raises(InputError, match="not ids"):
        evaluate(FOUND, ndimage.gaussian_filter(RAW, (0, 1, 1)))


def test_the_highest_32_bit_id_can_be_named_as_the_background():
    labels = np.where(TRACED, TRACED, np.uint32(2**32 - 1))
    assert evaluate(FOUND, labels, background=2**32 - 1) == evaluate(FOUND, TRACED)


def test_a_blurred_segmentation_is_refused_and_a_noisy_one_is_scored():
    with pytest.raises(InputError, match="segmentation holds blurred"):
        evaluate(RAW // 4 + ndimage.gaussian_filter(RAW // 2, (0, 2, 2)), TRUTH)
    rng = np.random.default_rng(0)
    noisy = np.where(rng.random(IDS.shape) < 0.4, rng.integers(1, 61, IDS.shape), IDS)
    assert evaluate(noisy, TRUTH).vi > 2


@pytest.mark.parametrize("background", [1, 99, 255])
def test_membranes_that_surround_no_cell_are_a_background_too(background):
    y, x = np.indices((8, 64, 64))[1:]
    clean = (2 + x // 16 + 4 * (y // 32)) * ((y + 1) % 32 > 1) * (((x + 1) % 16 > 1) | (y > 40))
    scores, notices = told(evaluate, 1 + x // 32, np.where(clean, clean, background))
    assert scores == evaluate(1 + x // 32, clean)
    assert "taken for 0" in notices
