"""Draw the README's animation, from raw image to neurons in 3D. Usage: [FILE.gif]

It segments `medulla-unlabelled` with the bundled model, and draws with the docks' own code.
"""

import dataclasses
import os
import sys
from pathlib import Path

import numpy as np
from qtpy.QtGui import QGuiApplication
from scipy import ndimage

from napari_emseg.io.films import write_movie
from napari_emseg.measure.colouring import all_different, palette
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.running import segment_in_memory
from napari_emseg.widgets.common.drawing.merges import MergeRun, colours_along
from napari_emseg.widgets.common.drawing.page import Page
from napari_emseg.widgets.common.drawing.pixels import packed
from napari_emseg.widgets.common.drawing.scene import FACE_ON, Framing, Sheet, render, turned
from napari_emseg.widgets.common.drawing.surfaces import ColouredSurface
from napari_emseg.widgets.common.layers.colours import TableColours
from napari_emseg.widgets.results.figures.subjects import Subject

sys.path.append(str(Path(__file__).parents[1]))
from benchmarks.shared.common import quiet, read

PAGE = Page(width=400, height=420)
OPACITY = 0.5


def slender_neurons(labels, count):
    """Those that reach farthest for their size, and so hide the others least."""
    sizes, reach = np.bincount(labels.ravel()), {}
    for neuron, box in enumerate(ndimage.find_objects(labels), 1):
        if box and 3000 < sizes[neuron] < labels.size / 100:
            sides = [side.stop - side.start for side in box]
            reach[neuron] = np.linalg.norm(sides) / sizes[neuron] ** 0.1
    return sorted(reach, key=reach.get, reverse=True)[:count]


def sheet(rgb, z, spacing):
    pixels = packed(rgb.reshape(-1, 3)).reshape(rgb.shape[:2])
    _, down, along = np.diag(spacing * (0, *pixels.shape))
    return Sheet(pixels, spacing * (z, -0.5, -0.5), along, down)


def frames_of(raw, result):
    spacing, history = np.array(raw.voxel_size), result.history
    table, z = history.table(len(history)), len(raw.data) // 2
    labels, rgb = table[result.fragments], TableColours(result.graph, table).rgb(table)
    chosen = slender_neurons(labels, 18)
    rgb[chosen] = all_different(rgb[chosen])
    low, high = np.quantile(raw.data, [0.002, 0.998])
    greys = np.clip((raw.data - low) / (high - low), 0, 1)[..., None] * np.ones(3, np.float32)
    flat = Framing.around(sheet(greys[z], z, spacing).corners, FACE_ON)
    shape = dataclasses.replace(PAGE, caption=" ").room(np.ones(2))

    def frame(caption, section, solids=(), view=FACE_ON, framing=flat, times=1):
        drawing = render(solids, shape, view, framing, section)
        return [dataclasses.replace(PAGE, caption=caption).set(drawing)[..., :3]] * times

    def tinted(colours):
        return sheet((1 - OPACITY) * greys[z] + OPACITY * colours, z, spacing)

    frames = frame("Raw electron microscopy", sheet(greys[z], z, spacing), times=12)
    steps = np.linspace(0, len(history), 6).astype(int)
    run = MergeRun(result.fragments, np.c_[history.kept, history.absorbed], table, 0)
    rows, states = colours_along(run, result.fragments[z], steps, rgb.__getitem__, quiet)
    for at, (pieces, indices) in enumerate(states):
        caption = "Merged into neurons" if at else "Cut into fragments"
        times = 3 if 0 < at < len(states) - 1 else 10
        frames += frame(caption, tinted(palette()[indices[pieces[rows]]]), times=times)

    subject = Subject(dataclasses.replace(raw, data=labels))
    chosen = subject.find(chosen, quiet)
    solids = list(map(ColouredSurface, subject.surfaces(chosen, quiet), rgb[chosen]))
    wide = flat._replace(extent=1.38 * flat.extent)
    for share in np.linspace(0, 1, 4)[1:]:
        view = turned(FACE_ON, 40 * share, 15 * share)
        framing = flat._replace(extent=flat.extent + share * (wide.extent - flat.extent))
        shown = tinted(rgb[labels[z]]), solids
        frames += frame("Neurons in 3D", *shown, view, framing, times=2 if share < 1 else 6)
    for turn in np.linspace(40, -40, 27):
        times = 1 if turn > -40 else 16
        frames += frame("Neurons in 3D", None, solids, turned(FACE_ON, turn, 15), wide, times)
    return frames


if __name__ == "__main__":
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    application = QGuiApplication([])  # for its fonts
    path = Path(
        sys.argv[1] if sys.argv[1:] else Path(__file__).parents[1] / "docs/images/neurons.gif"
    )
    raw = read("medulla-unlabelled", "raw")
    result = segment_in_memory(Job.of(raw, None, {}), quiet)
    write_movie(path, frames_of(raw, result), quiet, pause=0)
    print(f"{path}: {path.stat().st_size / 1e3:,.0f} kB")
