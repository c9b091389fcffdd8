import csv

import numpy as np
import pytest
from helpers import ball, places, quiet
from scipy import ndimage

from napari_emseg import Volume, find_objects, read_volume
from napari_emseg.painting.file import StrokeFile
from napari_emseg.widgets.common.controls import saving

SIZE = (40.0, 16.0, 16.0)
BALLS = [((0, -300, -300), 220), ((0, -300, 300), 130), ((0, 300, 0), 200)]


@pytest.fixture(params=[np.s_[:]], ids=["stack"])
def stack(request):
    grid = places((600, 1280, 1280), SIZE)
    inside = sum(ball(grid, *where) for where in BALLS) > 0
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 40, inside.shape), (0, 1, 1))
    return np.uint8(170 - 80 * inside + noise)[request.param], inside[request.param]


@pytest.fixture
def dock(viewer, stack, open_dock, run, wait):
    """Cytoplasm and mitochondria are painted, but not inside the second and third balls."""
    raw, inside = stack
    viewer.add_image(raw, name="em", scale=SIZE[-raw.ndim :], units=("nm",) * raw.ndim)
    dock = open_dock("Annotate")
    dock.tabs.bar.setCurrentIndex(2)
    assert "paint two classes first" in dock.objects.find_button.text()
    dock.tabs.bar.setCurrentIndex(0)
    run(dock, dock.painting.start_button)
    session, paint = dock.painting.session, np.zeros(raw.shape, np.uint8)
    paint[..., ::3, ::3] = 2 + inside[..., ::3, ::3]
    paint[..., 38:, :][inside[..., 38:, :]] = paint[..., 40:][inside[..., 40:]] = 0
    for number in (2, 3):
        session.layer.data_setitem(np.nonzero(paint == number), number)
    wait(lambda: session.learnt and session.learnt.strokes.same_as(session.strokes))
    dock.tabs.bar.setCurrentIndex(2)
    run(dock, dock.objects.find_button)
    wait(lambda: not dock.objects.busy)
    return dock


@pytest.fixture
def saved(dock, run, tmp_path, monkeypatch):
    def save():
        for name, button in (("o.h5", "save_button"), ("o.csv", "table_button")):
            monkeypatch.setattr(saving, "ask_where_to_save", lambda *_, n=name: str(tmp_path / n))
            run(dock, getattr(dock.objects, button))
        with (tmp_path / "o.csv").open(encoding="utf-8-sig") as file:
            return read_volume(tmp_path / "o.h5"), [int(r["object"]) for r in csv.DictReader(file)]

    return save


def test_the_count_follows_the_least_width_and_what_is_saved_is_what_python_finds(
    dock, stack, wait, saved
):
    page = dock.objects
    assert page.count.text() == "3 objects: mitochondrion"
    assert page.options.values()["min_width"] == 120
    assert not dock.painting.session.prediction.visible
    page.options.fields["min_width"].value = 300
    assert not page.save_button.isEnabled()
    wait(lambda: not page.busy)
    assert page.count.text().startswith("2 objects")
    volume, listed = saved()
    raw = Volume(stack[0], SIZE)
    expected = find_objects(raw, model=dock.own_model, min_width=300, progress=quiet)
    assert np.array_equal(page.layer.data, expected)
    assert np.array_equal(volume.data, expected)
    assert (volume.voxel_size, listed) == (SIZE, [1, 2])
    dock.tabs.bar.setCurrentIndex(0)
    assert dock.painting.session.prediction.visible
    assert not page.layer.visible


@pytest.mark.parametrize("stack", [np.s_[:], 7], indirect=True, ids=["stack", "one section"])
def test_verdicts_go_from_the_most_doubtful_on_and_are_kept_and_undone_as_strokes(
    dock, click, wait, saved
):
    page, session = dock.objects, dock.painting.session
    before = page.shown.objects
    assert page.shown.accepted.sum() == 1
    worst, second = (at for at in np.argsort(-before.doubts) if not page.shown.accepted[at])
    assert not page.reject_button.isEnabled()
    for button in (page.next_button, page.reject_button, page.accept_button):
        click(button)
    wait(lambda: not page.busy and session.learnt.strokes.same_as(session.strokes))
    assert page.count.text().startswith("2 objects")
    assert "2 right and 1 left out. The model has changed" in page.note.text()
    on_disk = StrokeFile.open(session.file.path).strokes
    assert [on_disk[tuple(before.places[at].tolist())] for at in (worst, second)] == [2, 3]
    volume, listed = saved()
    assert set(listed) == set(np.unique(volume.data)) - {0} == {1, 2, 3} - {worst + 1}
    session.layer.undo()
    session.layer.undo()
    wait(lambda: page.count.text().startswith("3 objects") and not page.busy)
    assert np.array_equal(page.shown.objects.labels, before.labels)


def test_another_image_has_no_objects_yet(dock, viewer, stack):
    dock.raw.pick(viewer.add_image(stack[0][::-1].copy(), name="other"))
    assert dock.objects.shown is None
    assert not dock.objects.save_button.isVisible()
