"""Plots that suit napari's themes."""

from pathlib import Path

import numpy as np
import pyqtgraph
from napari.utils import Colormap
from qtpy.QtCore import QMarginsF, QRectF, QSizeF, Qt
from qtpy.QtGui import QColor, QImage, QPageSize, QPainter, QPdfWriter, QPixmap
from qtpy.QtSvg import QSvgGenerator
from qtpy.QtWidgets import QHBoxLayout, QLabel, QVBoxLayout, QWidget

from napari_emseg.boundaries.method import LearningCurve
from napari_emseg.core.errors import InputError
from napari_emseg.io.files.output import Output
from napari_emseg.widgets.common.controls.basic import BLUE, GREY, ORANGE

PLOT_KINDS = {".svg": "SVG", ".pdf": "PDF"}
_PICTURE_HEIGHT = 160
_SMOOTHING = 0.9


def new_plot(x_label: str, y_label: str) -> pyqtgraph.PlotWidget:
    """A small plot, on the dock's own background."""
    plot = pyqtgraph.PlotWidget(background=None, enableMenu=False)
    plot.setStyleSheet("background: transparent")  # or it keeps the first theme's
    plot.setFixedHeight(170)
    plot.setMouseEnabled(False, False)
    plot.hideButtons()
    plot.getPlotItem().layout.setContentsMargins(2, 2, 8, 6)
    for side, label in (("bottom", x_label), ("left", y_label)):
        axis = plot.getAxis(side)
        axis.enableAutoSIPrefix(False)
        axis.setLabel(label)
    _ink(plot, GREY)
    return plot


def save_plot(plot: pyqtgraph.PlotWidget, name: str) -> None:
    """Write it as it is shown, in lines and text that can be edited, with black axes."""
    path, box, dots = Path(name), plot.sceneRect(), plot.logicalDpiX()
    if path.suffix.lower() not in PLOT_KINDS:
        raise InputError(f"{path.name} cannot hold a plot", "end its name in .svg or .pdf")
    scatters = [item for item in plot.items() if isinstance(item, pyqtgraph.ScatterPlotItem)]
    with Output(path, overwrite=True).writing() as draft:
        if path.suffix.lower() == ".svg":
            sheet = QSvgGenerator()
            sheet.setFileName(str(draft))
            sheet.setSize(box.size().toSize())
            sheet.setViewBox(QRectF(box))
        else:
            sheet = QPdfWriter(str(draft))
            sheet.setPageSize(QPageSize(QSizeF(box.size() / dots), QPageSize.Unit.Inch))
            sheet.setPageMargins(QMarginsF())
        sheet.setResolution(dots)
        if not (painter := QPainter(sheet)).isActive():
            raise OSError("the plot could not be written")
        _ink(plot, "black")
        for item in scatters:
            item.setExportMode(True)  # or each point would be a bitmap
        plot.scene().render(painter, box, box)
        painter.end()
        for item in scatters:
            item.setExportMode(False)
        _ink(plot, GREY)


def _ink(plot: pyqtgraph.PlotWidget, colour: str) -> None:
    for side in ("bottom", "left"):
        plot.getAxis(side).setPen(QColor(colour))
        plot.getAxis(side).setTextPen(QColor(colour))


class ColourBar(QWidget):
    """A colormap's legend, with words at its two ends."""

    def __init__(self, colormap: Colormap) -> None:
        super().__init__()
        stops = ", ".join(
            f"stop:{at:.3f} {QColor.fromRgbF(*rgba.tolist()).name(QColor.NameFormat.HexArgb)}"
            for at, rgba in zip(colormap.controls, colormap.colors, strict=True)
        )
        bar, self.ends = QLabel(), (QLabel(), QLabel())
        bar.setFixedHeight(12)
        bar.setStyleSheet(
            f"background: qlineargradient(x1:0, x2:1, {stops}); border: 1px solid {GREY}"
        )
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget in (self.ends[0], bar, self.ends[1]):
            layout.addWidget(widget, int(widget is bar))

    def describe(self, low: str, high: str) -> None:
        """Show it, with these words."""
        for end, words in zip(self.ends, (low, high), strict=True):
            end.setText(words)
        self.show()


class TrainingPreview(QWidget):
    """The loss as it falls, and what the network makes of a section that it has not seen."""

    def __init__(self) -> None:
        super().__init__()
        plot = new_plot("step", "loss")
        self.legend = plot.addLegend(offset=(-4, 2), labelTextColor=GREY, verSpacing=-6)
        self.training = plot.plot(pen=BLUE, name="training")
        # With dots, as a line through one check would not show.
        dots = {"symbol": "o", "symbolSize": 4, "symbolPen": None, "symbolBrush": ORANGE}
        self.held_out = plot.plot(pen=pyqtgraph.mkPen(ORANGE, width=2), **dots)
        self.picture = QLabel(alignment=Qt.AlignmentFlag.AlignCenter)
        self.picture.setToolTip("A section held out from training, and the membranes found in it.")
        self.picture.setMinimumWidth(1)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(plot)
        layout.addWidget(self.picture)
        self.reset()

    def reset(self) -> None:
        """Forget the last run."""
        self._losses: list[float] = []
        self._checks: list[tuple[int, float]] = []
        for item in (self.training, self.held_out, self.picture):
            item.clear()
        self.legend.removeItem(self.held_out)

    def add(self, curve: LearningCurve) -> None:
        """Draw one more step. Single crops vary much, so the training loss is smoothed."""
        last = self._losses[-1] if self._losses and not curve.of_all_data else curve.loss
        self._losses.append(_SMOOTHING * last + (1 - _SMOOTHING) * curve.loss)
        stride = len(self._losses) // 500 + 1
        self.training.setData(np.arange(1, len(self._losses) + 1, stride), self._losses[::stride])
        if curve.held_out_loss is not None:
            if not self._checks:  # training on strokes or outlines may hold nothing out
                self.legend.addItem(self.held_out, "held out")
            self._checks.append((curve.step, curve.held_out_loss))
            self.held_out.setData(np.array(self._checks))
        if curve.picture is not None:
            self._show_picture(*curve.picture)

    def _show_picture(self, image: np.ndarray, membranes: np.ndarray) -> None:
        pair = [image / 5 + 0.5, membranes]
        if image.shape[0] > image.shape[1]:
            pair = [half.T for half in pair]
        is_strip = pair[0].shape[1] > 2 * pair[0].shape[0]
        both = np.concatenate(pair, axis=0 if is_strip else 1)
        fitted = pixmap_of(both).scaled(
            self.width(),
            _PICTURE_HEIGHT,
            Qt.AspectRatioMode.KeepAspectRatio,
            Qt.TransformationMode.SmoothTransformation,
        )
        self.picture.setPixmap(fitted)


def pixmap_of(image: np.ndarray) -> QPixmap:
    """A picture of greys from 0 to 1."""
    grey = np.clip(image * 255, 0, 255).astype(np.uint8, order="C")
    height, width = grey.shape
    picture = QImage(grey.tobytes(), width, height, width, QImage.Format.Format_Grayscale8)
    return QPixmap.fromImage(picture.copy())
