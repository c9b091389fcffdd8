"""How quickly the four views answer, beside napari's own redraw of one plain Labels layer.

timings.py runs this as a process of its own.

Arguments: FOLDER SHARE (small | large) [--jumps] [--synapses]

--jumps times only those. --synapses adds 100,000 at random places, and keeps their page in front.
"""

import argparse
import time
from collections import defaultdict

import napari
import numpy as np
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication

from benchmarks.shared.common import clock, quiet
from benchmarks.speed.workloads import Workloads, synapses
from napari_emseg.widgets.common.dock.docking import raised_dock
from napari_emseg.widgets.common.drawing.questions import Glance
from napari_emseg.widgets.proofread.session import CLOSE_UP
from napari_emseg.widgets.proofread.views.arrangement import canvas_of

LEFT, RIGHT = Qt.MouseButton.LeftButton, Qt.MouseButton.RightButton
PLAIN, SECTIONS = "napari, a plain Labels layer", 8
ROUNDS = 7


def opened_viewer():
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    dock = raised_dock(viewer, "Proofread")
    QTest.qWait(300)
    return viewer, dock


class Timings:
    """Each from the gesture until the window has been drawn."""

    def __init__(self):
        self.times = defaultdict(list)

    def timed(self, name, call, *arguments):
        QTest.qWait(20)
        start = clock()
        call(*arguments)
        for _ in range(2):  # a redraw may ask for another
            QApplication.processEvents()
        self.times[name].append(clock() - start)
        return start

    def meshed(self, name, meshes, start):
        """Also the longest that the window's thread was held up meanwhile."""
        longest = 0.0
        while meshes.busy:
            before = clock()
            time.sleep(0.001)
            QApplication.processEvents()
            longest = max(longest, clock() - before)
        QApplication.processEvents()
        self.times[name].append(clock() - start)
        self.times["longest block while meshing"].append(longest)

    def report(self):
        plain = np.median(self.times[PLAIN])
        for name, taken in self.times.items():
            median, longest = 1000 * np.median(taken), 1000 * max(taken)
            ratio = np.median(taken) / plain
            print(
                f"  {name:36}median {median:6.1f} ms, longest {longest:6.1f} ms, ratio {ratio:5.1f}"
            )


def click(view, voxel, button=LEFT):
    at = QPoint(*np.rint(view.pixels_of(np.array(voxel))).astype(int).tolist())
    QTest.mouseClick(view.parentWidget() if view.over_napari else view, button, pos=at)


def one_place(panel, timings, rng, only_jump):
    """A round of work in a neuron picked by a random voxel, so that large ones come up most."""
    session, views, act, timed = panel.session, panel.views, panel.tool_actions.run, timings.timed
    meshes, shape = views.shapes.meshes, np.array(session.view.shape)
    while not session.neuron_at(voxel := tuple(rng.integers(40, shape - 40).tolist())):
        pass
    act("clear")
    start = timed("a jump to a new place", session.go_to, voxel, CLOSE_UP)
    while session.navigator.filling.busy:
        QTest.qWait(2)
    QApplication.processEvents()
    timings.times["and the rest of its section"].append(clock() - start)
    if only_jump:
        return
    start = clock()
    click(views.main, voxel)
    timings.meshed("a mesh appears", meshes, start)
    while panel.review.ends.ends is None:
        QTest.qWait(20)
    for view in (views.main, views.beside, views.below):
        timed("crosshair: next section", act, "section_after")
        target = np.add(session.navigator.voxel, rng.integers(5, 15, 3))
        timed("crosshair: a click in a plane", click, view, target, RIGHT)
    timed("crosshair: along all three axes", session.navigator.point_at, voxel)

    near = session.project.labels[
        voxel[0], voxel[1] - 30 : voxel[1] + 30, voxel[2] - 30 : voxel[2] + 30
    ]
    others = np.argwhere((near != near[30, 30]) & (near != 0)) + np.subtract(voxel[1:], 30)
    if len(others):
        act("merge")
        click(views.main, voxel)
        other, revision = (voxel[0], *rng.choice(others)), session.project.revision
        start = clock()
        timed("edit: merge", click, views.main, other)
        timings.meshed("the mesh follows an edit", meshes, start)
        for step in ("undo", "redo", "undo") if session.project.revision != revision else ():
            timed("edit: undo or redo", act, step)
            timings.meshed("the mesh follows an edit", meshes, clock())
    act("eraser")
    timed("edit: a dab of the eraser", click, views.main, voxel)
    timings.meshed("the mesh follows an edit", meshes, clock())
    act("review")
    timings.meshed("a question's two meshes appear", meshes, clock())
    QTest.qWait(round(1000 * Glance.SECONDS) + 20)
    timed("an answer, and the next question", act, "no")
    timings.meshed("a question's two meshes appear", meshes, clock())


def add_synapses(panel):
    project = panel.session.project
    project.add_synapses(synapses(project.labels.shape, 100_000), progress=quiet)
    panel.synapses.bring_forward()


def compare_3d(panel, plain, timings):
    """What a napari Surface layer would cost in place of our own 3D view, at its size."""
    session, shapes = panel.session, panel.views.shapes
    panel.tool_actions.run("clear")
    snapshot = session.project.snapshot()
    session.select(session.project.locate(snapshot.ids[snapshot.sizes.argmax()]))
    panel.tool_actions.run("3d")
    while shapes.meshes.busy or panel.review.ends.ends is None:
        QTest.qWait(20)
    points, _, faces, _ = shapes.meshes.shapes[0].surface
    plain.layers.clear()
    plain.dims.ndisplay = 3
    surface, name = plain.add_surface((points, faces), shading="smooth"), f"{len(faces):,} faces"
    for angle in range(5, 30, 5):
        timings.timed(
            f"napari, turning {name}", setattr, plain.scene.camera, "angles", (0, angle, 0)
        )
        timings.timed(
            "napari, taking a new mesh", setattr, surface, "data", (points + angle, faces)
        )
        shapes.turn = np.roll(shapes.turn, 1, axis=1)
        timings.timed(f"3D view, turning {name}", shapes.update)


def measure(path, only_jumps, with_synapses):
    (viewer, dock), (plain, _) = opened_viewer(), opened_viewer()
    plain.window.set_geometry(0, 0, 1366, 768)
    viewer.open(path, plugin="napari-emseg")
    QTest.qWait(300)
    panel, rng, timings = dock.panel, np.random.default_rng(0), Timings()
    labels = panel.session.project.labels
    plain.add_labels(labels[:SECTIONS])
    panel.tool_actions.run("four_views")
    if with_synapses:
        add_synapses(panel)
    print(f"{' by '.join(map(str, labels.shape))} voxels")
    for turn in range(ROUNDS + 1):
        if turn == 1:
            timings.times.clear()  # the first turn loads the kernels
        canvas_of(plain).window().raise_()
        for z in range(SECTIONS):
            timings.timed(PLAIN, plain.dims.set_current_step, 0, z)
        dock.window().raise_()
        one_place(panel, timings, rng, only_jumps)
    if not only_jumps:
        compare_3d(panel, plain, timings)
    timings.report()
    viewer.close()
    plain.close()


def main():
    parser = argparse.ArgumentParser()
    for name in ("folder", "share", "size"):
        parser.add_argument(name)
    for flag in ("--jumps", "--synapses"):
        parser.add_argument(flag, action="store_true")
    arguments = parser.parse_args()
    work = Workloads(arguments.folder, float(arguments.share))
    path = work.large_project() if arguments.size == "large" else work.project(3)
    measure(work.copy_of(path), arguments.jumps, arguments.synapses)


if __name__ == "__main__":
    main()
