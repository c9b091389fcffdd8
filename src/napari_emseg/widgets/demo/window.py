"""`emseg demo`: a window with the docks, segmenting a volume."""

import os
import sys
from pathlib import Path
from typing import Any

import napari
from napari import Viewer
from qtpy.QtCore import QEventLoop, Qt, QTimer
from qtpy.QtWidgets import QWidget

from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Setting
from napari_emseg.core.volume import Volume
from napari_emseg.io.files.output import Output
from napari_emseg.io.volumes.access import split_name
from napari_emseg.widgets.common.dock.docking import dock_titles, raised_dock
from napari_emseg.widgets.common.layers.volumes import read_from
from napari_emseg.widgets.demo.tour import Tour
from napari_emseg.widgets.files.layer_files import layer_data, synthetic_sample

_WINDOW_SIZE, _TOUR_HEIGHT = (1366, 768), 72


def run_demo(volume: Volume | None, name: str | None, screenshot: Path | None) -> None:
    """Segment `volume`, or offer the samples.

    With `screenshot`, save the window and return. Nobody is there to agree to a download then, so
    the sample is the synthetic one.
    """
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & {
        name for name, value in os.environ.items() if value
    }:
        raise InputError(
            "there is no display", ("use scripts/demo, or xvfb-run with ", Setting("screenshot"))
        )
    viewer = napari.Viewer(title="napari-emseg")
    viewer.window.resize(*_WINDOW_SIZE)
    dock, tour = open_docks(viewer)["Segment"], add_tour(viewer)
    _let_the_window_settle()
    if volume is not None:
        file = read_from(*split_name(str(name)))
        tour.begin_with([layer_data(volume, Path(str(name)).name, labels=False, metadata=file)])
    elif screenshot is not None:
        tour.begin_with(synthetic_sample())
    if screenshot is None:
        napari.run()
        return
    try:
        while dock.runner.busy:
            _let_the_window_settle()
        if dock.neurons is None:
            raise InputError(dock.status.text())
        _let_the_window_settle()
        with Output(screenshot, True, name).writing() as draft:
            picture = draft.with_suffix(".png")
            viewer.screenshot(str(picture), canvas_only=False, flash=False)
            picture.replace(draft)
    finally:
        viewer.close()


def open_docks(viewer: Viewer) -> dict[str, Any]:
    """Open every dock as a tab, with Segment in front."""
    docks = {name: raised_dock(viewer, name) for name in dock_titles()}
    _let_the_window_settle()
    raised_dock(viewer, dock_titles()[0])
    return docks


def add_tour(viewer: Viewer) -> Tour:
    """Offer the tour, under the canvas."""
    tour = Tour(viewer)
    frame = viewer.window.add_dock_widget(tour, name="Tour", area="bottom")
    frame.setTitleBarWidget(QWidget())  # napari's is taller than the tour
    frame.setFixedHeight(_TOUR_HEIGHT)
    for corner, area in (
        (Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea),
        (Qt.Corner.BottomRightCorner, Qt.DockWidgetArea.RightDockWidgetArea),
    ):
        frame.parent().setCorner(corner, area)  # the docks keep the window's full height
    return tour


def _let_the_window_settle() -> None:
    loop = QEventLoop()
    QTimer.singleShot(200, loop.quit)
    loop.exec()
