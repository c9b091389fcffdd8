"""Click through the docks in a real window, and save the docs' pictures but for the workspace's.

The scenes need the real volumes, and `objects` needs the weights of Segment Anything.
"""

import argparse
import dataclasses
import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import h5py
import napari
import numpy as np
from napari.layers import Layer
from PIL import Image
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest

from napari_emseg import Project
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.dock.docking import raised_dock
from napari_emseg.widgets.common.layers.camera import go_to
from napari_emseg.widgets.common.layers.volumes import volume_of
from napari_emseg.widgets.demo.window import open_docks
from napari_emseg.widgets.files.layer_files import layer_data
from napari_emseg.widgets.results.figures import page as figures

sys.path.append(str(Path(__file__).parents[1]))
from benchmarks.shared.common import read, volume_name
from benchmarks.shared.strokes import strokes_from

CORTEX_SAMPLE = "cortex-synapses-test", "cortex", np.s_[:24]
FLY_SAMPLE = "fib-small-test", "fly"
SECTION, MITOCHONDRION = 10, (585, 430)  # of the cortex; its middle section is very pale


class Window:
    def __init__(self, folder):
        self.folder, self.viewer = folder, napari.Viewer()
        self.viewer.window.resize(1366, 768)
        open_docks(self.viewer)

    def dock(self, title):
        dock = raised_dock(self.viewer, title)
        wait()
        return dock

    def clear(self):
        self.dock("Segment").registry.use(0)
        self.viewer.layers.clear()

    def open_real(self, file, name, part=np.s_[:], truth=False):
        self.clear()
        for labels in (False, True)[: 1 + truth]:
            volume = read(file, "labels" if labels else "raw")
            volume = dataclasses.replace(volume, data=volume.data[part])
            found = layer_data(volume, name + " truth" * labels, labels=labels, visible=not labels)
            self.viewer.add_layer(Layer.create(*found))
        self.viewer.dims.order = (0, 1, 2)
        self.viewer.fit_to_view()

    def run(self, title):
        dock = self.dock(title)
        press(dock, dock.run_button)
        return dock

    def save(self, name):
        wait()
        save_window(self.viewer, self.folder / f"{name}.png")


def save_window(viewer, path):
    save_small(Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)), path)


def save_small(picture, path):
    """With 256 colours, which takes a third of the room."""
    picture = picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=500)
    picture.save(path, optimize=True)


def wait(condition=lambda: True):
    QTest.qWait(300)
    while not condition():
        QTest.qWait(100)


def press(dock, button, until=None):
    wait()
    QTest.mouseClick(button, Qt.MouseButton.LeftButton)
    wait(until or (lambda: not dock.runner.busy))


def medulla(window):
    window.open_real("medulla-test", "medulla")
    neurons = window.run("Segment").neurons.layer
    window.save("medulla")
    dock = window.dock("Results")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "medulla.emseg")
        with Project.create(path, volume_of(neurons)) as project:
            table = project.measure()
            for name, leaves in (("leaves the block", True), ("within it", False)):
                project.mark(table.neuron[table.leaves_volume == leaves].tolist(), type=name)
        window.viewer.open(path, plugin="napari-emseg")
        neurons.visible = False
        dock.turn_to(page := dock.measurements)
        page.up.setCurrentIndex(page.up.findData("cable_length"))
        page.draw()
        wait(page.save_button.isEnabled)
        page.go_to_neuron(int(page.table.rows.neurons[5]))
        window.viewer.fit_to_view()
        window.save("measure")
        dock.neurons.layer.data.project.close()
        window.clear()


def training(window):
    window.open_real("medulla-train", "medulla", truth=True)
    dock = window.dock("Boundary classifiers")
    dock.tabs.bar.setCurrentIndex(1)
    page, losses = dock.learning, dock.learning.trainer.curves.held_out
    press(dock, page.train_button, lambda: losses.xData is not None and losses.xData[-1] > 60)
    window.save("train")
    press(dock, dock.cancel_button)
    dock.tabs.bar.setCurrentIndex(0)


def restoring(window):
    window.open_real("cortex-train", "cortex", np.s_[:24, :256, :256])
    dock = window.dock("Segment")
    dock.prepare.expand()
    press(dock, dock.prepare.run_button)
    window.save("restore")
    dock.prepare.heading.click()


def painting(window):
    window.open_real("fib-small-train", "fly")
    dock = window.dock("Annotate")
    dock.tabs.bar.setCurrentIndex(0)
    press(dock, dock.painting.start_button, lambda: dock.painting.session)
    session = dock.painting.session
    paint = strokes_from(read("fib-small-train", "labels").data, 15, 0)
    window.viewer.dims.set_current_step(0, 25)
    session.layer.data_setitem(np.nonzero(paint), paint[paint > 0])
    wait(lambda: session.learnt and session.learnt.model)
    QTest.qWait(3000)
    window.save("painting")


def methods(window):
    """The third tutorial."""
    window.open_real(*FLY_SAMPLE, truth=True)
    window.run("K-means features").centres.pick_voxel((24, 50, 100))
    window.save("features")
    window.run("Boundary classifiers")
    window.save("wipe")
    dock = window.dock("Agglomeration")
    watching = dock.watching
    press(dock, dock.show_button, lambda: watching.settled and "waits" in watching.account.text())
    window.save("delayed")
    dock = window.run("CELIS")
    press(dock, dock.example_button)
    wait(lambda: not dock.choice.runner.busy)
    window.save("celis")


def figure(window):
    """Neurons on either side of some synapses, typed by the side that they are on."""
    file = "cortex-synapses-train"
    with h5py.File(volume_name(file, "raw").rpartition(":")[0]) as data:
        pre, post, pairs = (data[f"synapses/{name}"][...] for name in ("pre", "post", "neurons"))
    clear = (pairs > 0).all(axis=1)
    window.clear()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cortex.emseg")
        with Project.create(path, read(file, "labels"), raw=read(file, "raw")) as project:
            project.add_synapses(np.stack([pre, post], axis=1)[clear])
            for name, neurons in zip(("axon", "dendrite"), pairs[clear].T, strict=True):
                project.mark(neurons.tolist(), type=name)
        window.viewer.open(path, plugin="napari-emseg")
        window.viewer.fit_to_view()
        dock = window.dock("Results")
        dock.turn_to(page := dock.figures)
        page.kind.setCurrentText(figures.IN_3D)
        page.scene.ids.setText(", ".join(map(str, np.unique(pairs[clear][:12]))))
        page.scene.skeletons.setChecked(True)
        page.scene.synapses.setChecked(True)
        page.colour_by.setCurrentText("Type")
        page.columns.setValue(800)
        picture = window.folder / "figure.png"
        with mock.patch.object(saving, "ask_where_to_save", return_value=picture):
            press(dock, page.save_button)
        page.colour_by.setCurrentText("Cable length")
        for box in (page.scene.skeletons, page.scene.synapses, page.scene.section):
            box.toggle()
        window.viewer.dims.set_current_step(0, window.viewer.dims.nsteps[0] - 1)
        press(dock, page.preview_button)
        window.save("figures")
        dock.neurons.layer.data.project.close()
        window.clear()


def wiring(window):
    """The first tutorial, with no question answered."""
    window.open_real(*CORTEX_SAMPLE)
    window.viewer.dims.set_current_step(0, SECTION)
    window.run("Segment")
    window.save("cortex")
    with tempfile.TemporaryDirectory() as folder:
        workspace, path = window.dock("Proofread"), str(Path(folder, "cortex.emseg"))
        with mock.patch.object(saving, "ask_where_to_save", return_value=path):
            press(workspace, workspace.folder_button)
        press(workspace, workspace.start_button)
        for action in ("four_views", "skip", "skip"):  # to a contact that lies within a section
            workspace.panel.tool_actions.run(action)
            QTest.qWait(1500)
        save_workspace(window, workspace, "question")
        for action in ("clear", "four_views"):
            workspace.panel.tool_actions.run(action)
        dock = window.dock("Results")
        dock.turn_to(page := dock.connections)
        press(dock, page.finder.button)
        page.diagram.picked.emit(0)
        window.save("connections")
        press(dock, page.check_button)
        save_workspace(window, workspace, "synapses")
        workspace.close_project()
        wait()
        window.clear()


def save_workspace(window, workspace, name):
    QTest.qWait(2000)
    wait(lambda: not workspace.panel.views.shapes.meshes.busy)
    workspace.status.setText("")  # it names the temporary folder
    window.save(name)


def objects(window):
    """The second tutorial."""
    window.open_real(*CORTEX_SAMPLE)
    window.viewer.dims.set_current_step(0, SECTION)
    dock = window.dock("Annotate")
    dock.tabs.bar.setCurrentIndex(2)
    page, tools = dock.objects, dock.objects.tools
    wait(lambda: page.session)
    press(dock, page.find_button, lambda: page.session.objects.rows and not page.busy)
    window.save("objects")
    press(dock, tools.next_button)
    while not all(
        150 < at < 780 for at in page.session.objects.rows[page.session.chosen].place[1:]
    ):
        press(dock, tools.next_button)  # one at the stack's edge would leave the view half empty
    window.save("checking")
    go_to(window.viewer, dock.raw.layer, (SECTION, *MITOCHONDRION), 400)
    tools.use("Outline")
    tools.click((SECTION, *MITOCHONDRION))
    wait(lambda: not (tools.clicker.busy or tools.clicker.doing))
    window.save("click")
    tools.use("")


def outlines(window):
    window.open_real("cortex-train", "cortex", np.s_[:12, :400, :400])
    dock = window.dock("Annotate")
    dock.tabs.bar.setCurrentIndex(1)
    press(dock, dock.outlining.guess_button)
    guess = window.viewer.layers["cortex guess"].data
    for cell in np.argsort(np.bincount(guess.ravel()))[-30:-1:2]:
        dock.outlining.act([tuple(np.argwhere(guess == cell)[0])])
    window.save("outlines")


if __name__ == "__main__":
    scenes = {
        f.__name__: f
        for f in (
            medulla,
            restoring,
            training,
            painting,
            outlines,
            figure,
            wiring,
            objects,
            methods,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--folder", type=Path, default=Path(__file__).parents[1] / "docs" / "images"
    )
    parser.add_argument("--scenes", nargs="+", choices=scenes, default=list(scenes))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as os.environ["EMSEG_STROKES"]:  # not among the user's work
        window = Window(arguments.folder)
        for name in arguments.scenes:
            scenes[name](window)
        window.viewer.close()
