"""A project's table of neurons in µm, which follows every edit. Shapes are measured in a worker."""

import dataclasses

import numpy as np
from qtpy.QtCore import QObject, QTimer, Signal

from napari_emseg.measure.morphometry import Morphometry
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.layers.project_view import ProjectView

_RELOAD_MS = 150  # so that an edit is drawn first
_SETTLING_MS = 400  # a neuron cannot be left half measured, so none is begun in passing
_LEAST_BATCH, _BATCHES = 32, 20


class Measurements(QObject):
    """A row for each neuron, and a column for each stem in `columns`.

    A shape is NaN until it is measured, which is done for the rows that are asked about, or after
    `measure_all` for every one.
    """

    reloaded = Signal()
    """The rows are others, after an edit."""
    measured = Signal()
    failed = Signal(object)

    def __init__(self, view: ProjectView, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self._view, self._runner, self._all = view, Runner(self), False
        self._reloading = QTimer(self, singleShot=True, interval=_RELOAD_MS)
        self._reloading.timeout.connect(self.reload)
        self._soon = QTimer(self, singleShot=True, interval=_SETTLING_MS)
        self._soon.timeout.connect(self._measure_some)
        self._runner.failed.connect(self.failed)
        view.news.changed.connect(self._reload_soon)
        self.reload()

    @property
    def outdated(self) -> bool:
        """Whether a row may stand for a neuron that is gone."""
        return self._reloading.isActive()

    @property
    def busy(self) -> bool:
        """Whether more values are to come."""
        return self.outdated or self._soon.isActive() or self._runner.busy

    def reload(self) -> None:
        """Read the project again, at once."""
        self._reloading.stop()
        self._measurer = measurer = self._view.project.measurer()
        self.columns = {column.stem: column for column in measurer.columns.values()}
        self.neurons = measurer.snapshot.ids[measurer.bodies]
        self._asked: dict[int, None] = {}
        self.reloaded.emit()
        if self._all:
            self._soon.start()

    def types(self) -> list[str]:
        """Those that neurons have been given."""
        snapshot = self._measurer.snapshot
        given = {one.type for body, one in snapshot.annotations.items() if snapshot.sizes[body]}
        return sorted(given - {""})

    def caption(self, stem: str) -> str:
        """With its unit."""
        column, unit = self.columns[stem], "µm" if self._measurer.voxel_size else "voxels"
        power = ("", "", "²", "³")[column.power]
        return f"{column.caption}, {unit}{power}" if column.power else column.caption

    def is_shape(self, stem: str) -> bool:
        """Whether the column needs measuring."""
        return stem in Morphometry._fields

    def values(self, stem: str, row: int | None = None) -> np.ndarray:
        """A column, or just its one value in a row."""
        measurer, column = self._measurer, self.columns[stem]
        if row is not None:
            measurer = dataclasses.replace(measurer, bodies=measurer.bodies[[row]])
        if self.is_shape(stem):
            shapes = [measurer.measured.get(key) for key in measurer.keys(measurer.bodies)]
            values = np.array([getattr(shape, stem, np.nan) for shape in shapes], float)
            if row is not None and shapes[0] is None:
                self._ask_for(int(measurer.bodies[0]))
        else:
            values = column.values(measurer)
        unit = 1000 if measurer.voxel_size else measurer.size[0]
        return values / unit**column.power if column.power else values

    def measure_all(self, wanted: bool = True) -> None:
        """From now on, and again after every edit."""
        self._all = wanted
        if wanted:
            self._measure_some()

    def stop(self) -> None:
        """For good."""
        self._view.news.changed.disconnect(self._reload_soon)
        self._all, self._asked = False, {}
        self._soon.timeout.disconnect(self._measure_some)
        self._reloading.stop()
        self._runner.cancel()

    def _reload_soon(self, _: object) -> None:
        self._reloading.start()

    def _ask_for(self, body: int) -> None:
        if body not in self._asked:
            self._asked[body] = None
            self._soon.start()

    def _measure_some(self) -> None:
        """Those in sight one by one, the latest first, which leaves the other cores to 3D."""
        if self._runner.busy:
            return
        measurer = self._measurer
        asked = dataclasses.replace(measurer, bodies=np.array(list(self._asked), int))
        if self._all:
            bodies = measurer.unmeasured()[: max(_LEAST_BATCH, len(measurer.bodies) // _BATCHES)]
        else:
            bodies = asked.unmeasured()[-1:]
        if bodies:
            some = dataclasses.replace(measurer, bodies=np.array(bodies))
            self._runner.start(some.neurons, self._go_on)

    def _go_on(self, _: object) -> None:
        self._measure_some()
        self.measured.emit()
