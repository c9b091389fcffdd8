"""Synapses, authors, and combining copies."""

import shutil

import numpy as np
import pytest
from napari.layers import Labels, Points
from qtpy.QtCore import QPoint, Qt
from qtpy.QtGui import QColor, QImage, QPainter
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication
from widgets.proofread.user import LEFT, NOTHING, SHIFT, A, B, C, User

from napari_emseg import InputError, Project
from napari_emseg.pipeline.options import SynapseOptions
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.drawing.questions import POST, PRE
from napari_emseg.widgets.proofread import synapse_import
from napari_emseg.widgets.proofread.marks import Marks, draw_marks

FAR_A, FAR_B = (7, 30, 4), (7, 30, 15)


def rows_of(table):
    return [table.rows.texts(row) for row in range(table.rows.rowCount())]


def test_synapses_from_import_to_table(user, viewer, slabs, tmp_path, monkeypatch, wait):
    panel, project, marks, partners = (
        user.panel,
        user.project,
        user.session.marks,
        user.panel.synapses.partners,
    )
    a, b, c = (str(slabs[voxel]) for voxel in (A, B, C))

    def bring_in(**options):
        user.click_button("import")
        QApplication.activeModalWidget().reading.show(options)
        QTest.keyClick(QApplication.activeModalWidget(), Qt.Key.Key_Return)
        wait(lambda: not user.dock.runner.busy)
        user.activate()

    file = tmp_path / "sites.csv"
    lines = (
        ",".join(map(str, (*pre, *post))) for pre, post in [(A, B), (B, NOTHING), (B, (9,) * 3)]
    )
    file.write_text("\n".join(["pre_z,pre_y,pre_x,post_z,post_y,post_x", *lines]))
    monkeypatch.setattr(synapse_import, "ask_for_synapse_file", lambda _: str(file))
    bring_in()
    assert not len(project.synapses)  # they fit both with the layer's offset and without it
    bring_in(synapse_origin="volume")
    assert (user.said, "outside the volume" in user.dock.notices.text()) == (
        "Synapses added: 2.",
        True,
    )
    world = [user.layer.data_to_world(voxel) for voxel in (FAR_A, FAR_B, C)]
    points = viewer.add_points(world, name="synapses", units=("nm",) * 3, visible=False)
    bring_in()
    assert "3 points, which do not make pairs" in user.said
    points.data = points.data[:2]
    bring_in()
    user.click(B)
    user.press("synapse")
    user.click(C)
    user.press("undo")  # the first click, and not the import
    user.click(B)
    user.click(C)
    assert user.said == f"Added a synapse from {b} to {c}."
    user.press("select")
    assert rows_of(partners) == [(a, "2", "0"), (c, "0", "1"), ("no neuron", "0", "1")]
    assert panel.synapses.summary.text() == "Synapses: 4. Selected: 2 in, 2 out"

    visits = []
    for _ in range(3):
        user.click_row(partners, 0)
        visits.append(user.crosshair)
    assert visits == [B, FAR_B, B]
    QTest.mouseDClick(partners.viewport(), LEFT, pos=QPoint(20, 8))
    assert user.crosshair == FAR_B
    user.click_row(partners, 0)
    user.click_row(partners, 0, SHIFT)
    assert user.session.view.shown == [slabs[A], slabs[B]]
    user.press("four_views")
    user.click_row(partners, 0)
    user.meshed(wait)
    assert QColor(*user.colour(B, user.views.shapes)) == QColor(POST)
    user.press("four_views")
    user.click_button("delete_synapse")
    assert user.said == f"Deleted the synapse from {a} to {b}."
    assert marks["postsynaptic sites"].points.tolist() == [list(B)]
    user.click_button("delete_synapse")
    assert (len(project.synapses), "No synapse is ringed" in user.said) == (3, True)
    user.press("undo", "clear")
    viewer.dims.set_point(0, user.layer.data_to_world(A)[0])
    viewer.fit_to_view()
    assert QColor(*user.colour(A)) == QColor(PRE)
    user.click(NOTHING)
    assert partners.chosen.tolist() == [list(B), list(NOTHING)]

    user.press("merge")
    user.click(B)
    user.click(C)
    assert rows_of(partners)[:2] == [(a, "2", "0"), ("itself", "1", "1")]
    user.press("undo", "select", "alone")
    user.click_button("rank_by_connections")
    assert project.rank_by == "connections"
    user.press("undo", "undo", "undo")
    user.click_button("rank_by_connections")
    assert (project.rank_by, "has no synapses" in user.said) == ("volume", True)
    user.click_row(panel.history.table, 0)
    assert ("no one place" in user.said, marks) == (True, {})


def test_points_count_where_they_are_seen():
    nm = ("nm",) * 3
    neurons = Labels(np.ones((9, 9, 9), int), scale=(40, 4, 4), translate=(80, 8, -12), units=nm)
    place = {"scale": (0.02, 0.002, 0.001), "translate": (0.08, 0.008, 0), "units": ("um",) * 3}
    points = Points([(2, 4, 0), (4, 6, 8)], **place)
    assert np.allclose(synapse_import.pairs_in(points, neurons), [[(1, 2, 3), (2, 3, 5)]])
    flat = Points([(16, 0), (20, 8)], units=nm[1:])
    with pytest.raises(InputError, match="lie in no section"):
        synapse_import.pairs_in(flat, neurons)
    neurons.data = neurons.data[:1]
    assert np.allclose(synapse_import.pairs_in(flat, neurons), [[(0, 2, 3), (0, 3, 5)]])


def test_an_import_follows_the_edits_made_while_it_was_read(slabs, tmp_path):
    with Project.create(tmp_path / "p.emseg", slabs, voxel_size=(40, 4, 4)) as project:
        read = project.synapse_reader([(A, B)], SynapseOptions())(lambda _: None)
        project.paint([B], int(slabs[C]))
        project.add_synapses(read)
        assert project.synapse_neurons.tolist() == [[slabs[A], slabs[C]]]


@pytest.mark.parametrize("count", [5, 500, 5000])
def test_every_dot_is_drawn_however_many(qapp, count):
    pixels = np.random.default_rng(0).uniform(-5, (60, 130), (count, 2))
    picture = QImage(100, 120, QImage.Format.Format_RGB32)
    picture.fill(0)
    with QPainter(picture) as painter:
        draw_marks(painter, Marks((), PRE, radius=3.5), pixels, np.ones(count))
    for x, y in pixels[((pixels >= 0) & (pixels < 120)).all(axis=1)].astype(int).tolist():
        assert picture.pixelColor(x, y) == QColor(PRE)
    assert not any(picture.pixelColor(66, y).red() for y in range(120))


def test_copies_are_combined_and_their_conflict_is_asked(user, viewer, tmp_path, monkeypatch, wait):
    dock, panel = user.dock, user.panel
    with Project.open(shutil.copytree(tmp_path / "p.emseg", tmp_path / "q.emseg")) as other:
        other.author = "second"
        other.mark(int(other.labels[A]), status="done")
    panel.pages.setCurrentWidget(panel.history)
    for name in (" ", "<b>first"):
        QTest.mouseClick(panel.history.author, LEFT)
        panel.history.author.selectAll()
        user.type(name)
        assert panel.history.author.text() == user.project.author != " "
    user.press("merge")
    user.click(A)
    user.click(B)

    folders = iter([tmp_path, tmp_path / "q.emseg"])
    outputs = iter([tmp_path / "q.emseg", tmp_path / "both"])
    monkeypatch.setattr(saving, "ask_for_folder", lambda *_: str(next(folders)))
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(next(outputs)))
    user.click_button("combine")
    dialog = QApplication.activeModalWidget()
    for button, refusal in (
        (dialog.add_button, "not a project"),
        (dialog.combine_button, "exists"),
    ):
        QTest.mouseClick(button, LEFT)
        assert refusal in dialog.message.text()
        QTest.mouseClick(button, LEFT)
    wait(lambda: dock.panel is not panel and dock.panel.review.reviewer.question is not None)
    user = User(viewer, dock, fit=False)
    assert (dock.title.text(), user.project.author) == ("Proofreading both.emseg", "<b>first")
    assert user.panel.review.asking.text().endswith(
        "? Conflict: <b>first has these as one neuron, but second marked one of them done."
    )
    assert user.panel.review.tally.text().endswith("still open: 1")
    user.answer("yes")
    assert user.project.labels[A] == user.project.labels[B]
    user.click_row(user.panel.history.table, 1)
    assert user.said.startswith("Combine, ")
    assert {("<b>first", "combine"), ("<b>first", "merge"), ("second", "mark done")} == {
        row[1:3] for row in rows_of(user.panel.history)
    }
