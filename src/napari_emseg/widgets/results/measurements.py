"""The Measure page: the table of neurons, and a plot of the rows that it lists."""

from contextlib import suppress
from functools import partial

import numpy as np
from qtpy.QtWidgets import QCheckBox

from napari_emseg.core.errors import InputError
from napari_emseg.proofread import column_stem
from napari_emseg.widgets.common.controls.basic import Action, Choice, MessageLabel, row
from napari_emseg.widgets.common.controls.choices import LayerChoice
from napari_emseg.widgets.common.controls.neuron_table import NeuronTable
from napari_emseg.widgets.common.controls.plots import PLOT_KINDS, save_plot
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.layers.project_view import ProjectView
from napari_emseg.widgets.results.adding import ObjectFields
from napari_emseg.widgets.results.pages import ProjectPage
from napari_emseg.widgets.results.plot import COUNT, Axis, NeuronPlot

_NOT_PLOTTED = ("neuron", "note", "colour")


class MeasurePage(ProjectPage):
    """Both follow every edit. Shapes are measured for the rows in sight, or for a plot of them."""

    def __init__(self, dock: Dock, neurons: LayerChoice) -> None:
        super().__init__(dock, neurons, "To measure neurons")
        self.up = Choice("The number of neurons makes a histogram, and a column a scatter plot.")
        self.across = Choice("The column along the bottom.")
        self.plot, self.note = NeuronPlot(), MessageLabel()
        self.logarithmic = QCheckBox("Logarithmic axes", checked=True)
        self.logarithmic.setToolTip("For sizes that differ by a factor of thirty or more.")
        self.save_button = Action("Save the plot…", "As SVG or PDF.", self._save)
        self.form.addRow("Plot", self.up)
        self.form.addRow("Against", self.across)
        for widget in (self.plot, self.note, row(self.logarithmic, self.save_button)):
            self.form.addRow(widget)
        self.objects = ObjectFields(self, self._show_class)
        self.more.describe("Mitochondria and other objects", "Count them in each neuron.")
        self.table: NeuronTable | None = None
        self._tabled: ProjectView | None = None
        for signal in (self.up.activated, self.across.activated, self.logarithmic.toggled):
            signal.connect(self.draw)
        self.plot.picked.connect(self._pick)
        dock.covered.connect(self._rest)

    def refresh(self) -> None:
        super().refresh()
        self.objects.refresh()
        self.more.setVisible(self.view is not None)
        wanted = self.view if self.in_sight else None
        if self._tabled is not self.view:
            self.release()
        if wanted is None:
            self._rest()
            return
        with suppress(InputError):  # a read-only project goes on saying "voxels"
            wanted.take_size_of(self.neurons.required)
        if self.table is None:
            self._add_table(wanted)
        self.draw()

    def release(self) -> None:
        """Let go of the project."""
        if self.table is not None:
            self.table.stop()
            self.form.removeRow(self.table)
            self.table = self._tabled = None

    def draw(self, *_: object) -> None:
        """Plot the chosen columns."""
        if (table := self.table) is None or not self.in_sight:
            return
        self._offer_columns(table)
        measurements, stems = table.measurements, [self.across.currentData(), self.up.currentData()]
        stems = [stem for stem in stems if stem]
        shapes = [stem for stem in stems if measurements.is_shape(stem)]
        measurements.measure_all(bool(shapes) or table.rows.needs_shapes)
        rows = listed = np.flatnonzero(np.isin(measurements.neurons, table.rows.neurons))
        for stem in shapes:
            rows = rows[~np.isnan(measurements.values(stem)[rows])]
        self._plotted, types = measurements.neurons[rows], measurements.values("type")[rows]

        def axis(stem: str) -> Axis:
            values, column = table.rows.values(stem)[rows], measurements.columns[stem]
            if values.dtype.kind == "f" and not (column.power or column.share):
                values = values.astype(int)
            return Axis.of(measurements.caption(stem), values, self.logarithmic.isChecked())

        off = self.plot.show_neurons(list(map(axis, stems)), types, measurements.types())
        self.save_button.set_missing("measuring" if len(rows) < len(listed) else None)
        if len(rows) < len(listed):
            self.note.setText(f"Measured {len(rows):,} of {len(listed):,} neurons so far…")
        else:
            self.note.setText(
                f"{off:,} with a value of 0 are off the logarithmic axis." * bool(off)
            )

    def _add_table(self, view: ProjectView) -> None:
        self.table, self._tabled = NeuronTable(view), view
        self.table.setMinimumHeight(190)
        self.table.visited.connect(self.go_to_neuron)
        self.table.said.connect(self.dock.status.setText)
        self.table.rows.modelReset.connect(self.draw)
        self.table.measurements.measured.connect(self.draw)
        self.form.addRow(self.table)

    def _offer_columns(self, table: NeuronTable) -> None:
        stems = [stem for stem in table.rows.stems if stem not in _NOT_PLOTTED]
        columns = {table.measurements.caption(stem): stem for stem in stems}
        usual = "volume" if "volume" in stems else "voxels"
        for choice, entries, first in (
            (self.across, columns, usual),
            (self.up, {COUNT: ""} | columns, ""),
        ):
            if list(entries) != [choice.itemText(at) for at in range(choice.count())]:
                chosen = choice.currentData()
                choice.clear()
                for caption, stem in entries.items():
                    choice.addItem(caption, stem)
                choice.setCurrentIndex(choice.findData(chosen if chosen in stems else first))

    def _show_class(self, name: str) -> None:
        """Plot its volume fraction, and scroll the table to that."""
        if (table := self.table) is not None and self.in_sight:
            table.measurements.reload()
            stem = f"{column_stem(name)}_volume_fraction"
            if stem in table.rows.stems:
                self.up.setCurrentIndex(self.up.findData(stem))
                table.grid.scrollTo(table.rows.index(0, table.rows.stems.index(stem)))
                self.draw()

    def _rest(self) -> None:
        if self.table is not None:
            self.table.measurements.measure_all(False)

    def _pick(self, index: int) -> None:
        assert self.table is not None
        self.table.choose([neuron := int(self._plotted[index])])
        self.go_to_neuron(neuron)

    def _save(self) -> None:
        self.dock.save_with(
            partial(save_plot, self.plot.canvas), "Save the plot", PLOT_KINDS, "plot"
        )
