import numpy as np
import pytest
from helpers import ROOT, ball, places, quiet, same_partition

from napari_emseg import InputError, Volume, find_objects
from napari_emseg.detection.options import ObjectOptions
from napari_emseg.painting.corrections import CorrectedObjects, History
from napari_emseg.painting.file import REJECTED, CorrectionFile
from napari_emseg.painting.lessons import lesson_of, second_opinion, taught_by
from napari_emseg.painting.regions import Region
from napari_emseg.painting.strokes import PaintClass, Strokes
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.steps.objects import objects_in

SIZE, SHAPE = (40.0, 10.0, 10.0), (8, 70, 150)
A, B, C = np.s_[1:4, 10:30, 10:30], np.s_[1:4, 10:30, 55:75], np.s_[2:6, 40:66, 120:146]


def found_in(*boxes):
    """The later a box, the more doubtful."""
    sure = np.zeros(SHAPE, np.uint8)
    for number, box in enumerate(boxes):
        sure[box] = 250 - 20 * number
    return objects_in(Run(sure, SIZE), sure, 0.5, ObjectOptions(neck=0))


def region(box):
    return Region(box, np.ones(np.zeros(SHAPE)[box].shape, bool))


@pytest.fixture
def history(tmp_path):
    def opened():
        file = CorrectionFile.resume(tmp_path / "c", SHAPE, Volume(np.zeros(SHAPE), SIZE))
        file.name = "mitochondrion"
        return History(file)

    return opened


def test_corrections_outlast_the_window_and_what_is_found_later(history):
    objects = CorrectedObjects(history(), found_in(A, B, C), SIZE)
    assert objects.unchecked() == [3, 2, 1]
    objects.reject(3)
    objects.accept(1)
    assert (objects.unchecked(), sorted(objects.rows)) == ([2], [1, 2])
    objects.history.file.save()
    fatter, moved = np.s_[1:5, 8:32, 8:32], np.s_[2:6, 42:68, 120:146]
    again = CorrectedObjects(history(), found_in(fatter, B, moved), SIZE)
    assert same_partition(again.labels[...], objects.labels[...])
    assert len(again.unchecked()) == 1
    alone = CorrectedObjects(history(), None, SIZE)
    assert np.array_equal(alone.labels[...] > 0, objects.labels[...] == 1)


def test_what_is_found_beyond_an_outline_joins_it_and_beyond_a_rejection_is_asked(history):
    objects = CorrectedObjects(history(), found_in(np.s_[2:3, 40:66, 120:146]), SIZE)
    objects.reject(1)
    objects.repaint(None, [region(np.s_[2:3, 11:29, 11:29])])
    again = CorrectedObjects(objects.history, found_in(A, B, C), SIZE)
    ids = again.labels[...]
    assert len(again.rows) == 3
    assert set(again.unchecked()[:2]) == {ids[1, 20, 20], ids[4, 50, 130]}
    assert [np.count_nonzero(one == ids[2, 20, 20]) for one in ids[:5]] == [0, 400, 324, 400, 0]
    assert not ids[2, 40:66, 120:146].any()


def test_a_split_falls_at_the_neck_or_between_the_sections(history):
    bridge = np.s_[1:4, 18:22, 30:55]
    objects = CorrectedObjects(history(), found_in(A, bridge, B, C), SIZE)
    new = objects.split((2, 12, 28), (2, 20, 70))
    ids = objects.labels[...]
    assert np.all(ids[A] == 1)
    assert np.all(ids[B] == new)
    newer = objects.split((3, 42, 122), (4, 53, 133))
    assert [np.unique(one).tolist() for one in objects.labels[C]] == [[2], [2], [newer], [newer]]
    objects.merge(1, new)
    assert objects.rows[1].voxels == 3 * (2 * 400 + 100)
    with pytest.raises(InputError, match="one object"):
        objects.split((2, 20, 20), (3, 50, 130))


def test_a_new_outline_replaces_its_profile_and_spares_the_neighbour(history):
    objects = CorrectedObjects(history(), found_in(A, B), SIZE)
    assert objects.redraw(1, region(np.s_[2:3, 15:25, 20:60])) == 1
    ids = objects.labels[...]
    assert [np.count_nonzero(one == 1) for one in ids[1:4]] == [400, 350, 400]
    assert np.all(ids[B] == 2)
    assert objects.unchecked() == [2]
    objects.redraw(1, region(np.s_[2:3, 15:25, 20:25]))
    assert not objects.history.file.labels[2, :, 30:].any()  # which might be another object


@pytest.mark.parametrize("seed", range(4))
def test_after_any_edits_the_rows_match_the_voxels_and_a_fresh_start_and_undo_returns(
    history, seed
):
    rng = np.random.default_rng(seed)

    def box():
        low = rng.integers(np.subtract(SHAPE, (1, 5, 5)))
        return tuple(
            map(slice, low.tolist(), np.minimum(low + rng.integers(1, (5, 30, 40)), SHAPE).tolist())
        )

    objects = CorrectedObjects(history(), found_in(*(box() for _ in range(6))), SIZE)
    for _ in range(3):
        states, depth = [objects.labels[...]], len(objects.history.done)
        for _ in range(8):
            one, other = rng.choice([*objects.rows], 2).tolist() if objects.rows else (None, None)
            kind = rng.integers(6) if one else 5
            if kind < 2:
                (objects.accept, objects.reject)[kind](one)
            elif kind == 2 and one != other:
                objects.merge(one, other)
            elif kind == 3 and objects.rows[one].voxels > 1:
                objects.split(*np.argwhere(objects.labels[...] == one)[[0, -1]])
            else:
                objects.repaint(one if kind == 4 else None, [region(box())], [region(box())])
            ids, counts = np.unique(objects.labels[...], return_counts=True)
            sizes = {id: row.voxels for id, row in objects.rows.items()}
            assert sizes == dict(zip(ids[1:].tolist(), counts[1:].tolist(), strict=True))
        fresh = CorrectedObjects(objects.history, objects.found, SIZE)
        states.append(objects.labels[...])
        assert same_partition(fresh.labels[...], states[1])
        steps = len(objects.history.done) - depth
        for back, state in zip((True, False), states, strict=True):
            for _ in range(steps):
                objects.travel(back)
            assert np.array_equal(objects.labels[...], state)
        objects = CorrectedObjects(objects.history, found_in(*(box() for _ in range(6))), SIZE)


def test_two_windows_keep_each_others_objects_apart(history):
    for box, own in ((A, history()), (C, history())):
        CorrectedObjects(own, found_in(box), SIZE).accept(1)
        own.file.save()
    assert len(CorrectedObjects(history(), None, SIZE).rows) == 2


def test_the_lesson_agrees_with_every_correction(history):
    objects = CorrectedObjects(history(), found_in(A, B, C), SIZE)
    objects.reject(1)
    objects.accept(3)
    lesson = lesson_of(objects, None, "mitochondrion")
    assert [set(np.unique(lesson[box])) - {0} for box in (A, B, C)] == [{1}, {2}, {2}]
    assert not np.any((lesson == 2) & (objects.labels[...] == 0))


@pytest.mark.parametrize("painted_as", ["mito", "Mitochondria", "my mitos"])
def test_strokes_teach_their_class_under_any_of_its_names(history, painted_as):
    strokes = Strokes(SHAPE)
    strokes.set_classes([PaintClass(name, "#ff0000") for name in ("glia", painted_as)])
    strokes[A], strokes[B] = 1, 2
    lesson = lesson_of(CorrectedObjects(history(), None, SIZE), strokes, "mitochondrion")
    assert [set(np.unique(lesson[box])) - {0} for box in (A, B)] == [{1}, {2}]


def test_a_terabyte_is_refused_before_anything_is_learnt(tmp_path):
    raw = Volume(np.broadcast_to(np.uint8(0), (10_000,) * 3), SIZE)
    file = CorrectionFile.resume(tmp_path / "c", raw.data.shape, raw)
    objects = CorrectedObjects(History(file), None, SIZE)
    objects.repaint(None, [region(A)])
    with pytest.raises(InputError, match="crop the volume"):
        taught_by(objects, None, "nucleus", Job(raw), quiet)


def test_a_second_opinion_drops_and_adds_objects_but_keeps_their_outlines(history):
    found = second_opinion(found_in(A, B), found_in(np.s_[1:4, 14:34, 10:30], C))
    objects = CorrectedObjects(history(), found, SIZE)
    assert same_partition(objects.labels[...], found_in(A, C).labels[...])
    assert [objects.rows[id].box for id in objects.unchecked()] == [C, A]
    assert len(second_opinion(found_in(), found_in(A))) == 1
    assert len(second_opinion(found_in(A), found_in())) == 0


def test_one_outline_and_one_rejection_teach_the_others(tmp_path):
    size = (40.0, 16.0, 16.0)
    grid = places((320, 1600, 1600), size)
    dark, pale = ([ball(grid, (0, y, x), 170) for y in (-500, 0, 500)] for x in (-400, 400))
    noise = np.random.default_rng(0).normal(0, 8, dark[0].shape)
    raw = Volume(np.uint8(140 - 80 * sum(dark) + 70 * sum(pale) + noise), size)
    history = History(CorrectionFile.resume(tmp_path / "c", noise.shape, raw))
    objects, whole = CorrectedObjects(history, None, size), tuple(slice(0, n) for n in noise.shape)
    with pytest.raises(InputError, match="no granule to learn from"):
        taught_by(objects, None, "granule", Job(raw), quiet)
    objects.repaint(None, [Region.of(dark[0], whole)])
    objects.reject(objects.repaint(None, [Region.of(pale[0], whole)]))
    model = taught_by(objects, None, "granule", Job(raw), quiet)
    ids = find_objects(raw, model=model, class_name="granule", min_width=100, progress=quiet)
    assert ids.max() == 3
    assert all(np.mean(ids[one] > 0) > 0.7 for one in dark)


def test_the_first_format_opens_whole():
    file = CorrectionFile.open(ROOT / "tests" / "data" / "format-1.emseg-corrections")
    expected = np.zeros(SHAPE, np.uint32)
    expected[A], expected[C] = 4_000_000_000, REJECTED
    assert np.array_equal(file.labels, expected)
    assert (file.name, file.volume.voxel_size) == ("mitochondrion", SIZE)


@pytest.mark.parametrize("undoing", [0, 1])
def test_an_undo_in_one_window_leaves_what_another_has_accepted(history, undoing):
    windows = [CorrectedObjects(history(), found_in(A, B), SIZE) for _ in range(2)]
    for window in windows:
        window.accept(1)
        window.history.file.save()
    windows[undoing].travel(back=True)
    windows[undoing].history.file.save()
    kept = windows[1 - undoing].history.file.labels[...]
    assert kept[A].all()
    assert np.array_equal(history().file.labels[...], kept)
