"""The Segment dock: the whole chain, with one button."""

import dataclasses
from functools import partial
from pathlib import Path

from napari import Viewer
from napari.layers import Layer
from qtpy.QtWidgets import QSpinBox, QWidget

from napari_emseg.core.errors import InputError
from napari_emseg.core.options import declared_by
from napari_emseg.core.progress import Progress
from napari_emseg.core.threads import core_count
from napari_emseg.measure.labels.options import LabelOptions
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.first_run import compile_ahead
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.options import SEGMENT_OPTIONS, MapOptions
from napari_emseg.pipeline.running import goes_by_blocks
from napari_emseg.proofread import Project, segment_into_project
from napari_emseg.restoration.options import EmisacOptions
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock, Request
from napari_emseg.widgets.common.chain.result_controls import ResultButtons, ThresholdSlider
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.controls.basic import (
    Action,
    MessageLabel,
    WheelGuard,
    form_on,
    row,
)
from napari_emseg.widgets.common.dock.handover import ShowProject, hand_over
from napari_emseg.widgets.common.layers.volumes import find_derived, remove_layers, volume_of
from napari_emseg.widgets.segment.part import AddressField, BoxPanel
from napari_emseg.widgets.segment.prepare import Prepare
from napari_emseg.widgets.segment.trial import FirstLook, TrialRun

_LARGE = (
    "This runs by blocks, into a project that then opens for proofreading. "
    "If it is cancelled, choose the same project again to go on."
)
_WHAT_NEXT = (
    "If most colours follow the cells, proofread them. "
    "If not, teach the model your tissue in Annotate."
)


class SegmentDock(ChainDock):
    """Raw EM in, neurons out."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        compile_ahead()
        self.workers = QSpinBox(maximum=core_count(), specialValueText="No extra processes")
        WheelGuard(self.workers)
        self.workers.setToolTip("Processes that share the blocks of a large volume, at 2 GB each.")
        self.workers.valueChanged.connect(self.refresh)
        self.folded.addRow("Workers", self.workers)
        classes = [cls for cls in SEGMENT_OPTIONS if cls not in (MapOptions, LabelOptions)]
        preparing = QWidget()
        form = form_on(preparing)
        mask = self.folded.takeRow(self.mask_choice)
        form.addRow(mask.labelItem.widget(), mask.fieldItem.widget())
        elsewhere = ["threshold", *(option.name for option in EmisacOptions.describe())]
        self.add_options(classes, ["damage", "membranes"], elsewhere, form)
        self.address, self.box = AddressField(self), BoxPanel(self)
        self.inputs.insertRow(0, self.address)
        self.inputs.addRow(self.box)
        self.prepare = Prepare(self, preparing)
        self.inputs.addRow(self.prepare)
        self.try_button = Action(
            "Try on the view", "Segment just what is on screen, in a few seconds.", self._try
        )
        self.run_button = Action("Segment", "Find the neurons in the raw layer.", self._run)
        self.inputs.addRow(row(self.try_button, self.run_button))
        self.by_blocks, self.advice = MessageLabel(), MessageLabel()
        self.inputs.addRow(self.by_blocks)
        self.threshold, self.result_buttons = ThresholdSlider(), ResultButtons(self)
        self.results.addRow(self.threshold)
        self.results.addRow(self.result_buttons)
        self.results.addRow(self.advice)
        self.add_next_step()
        self.follow_layers()

    def refresh(self) -> None:
        super().refresh()
        self.box.refresh()
        missing = self.missing((self.raw, NO_RAW))
        self.run_button.set_missing(self.box.missing if missing is None else missing)
        if self.run_button.isEnabled() and self.box.is_wanted:
            self.run_button.setText("Segment the box")
        self.try_button.setVisible(self.raw.layer is not None)
        self.try_button.set_missing(self.missing())
        self.by_blocks.setText(_LARGE * self._goes_by_blocks)
        self.threshold.follow(self.neurons)
        self.result_buttons.refresh()
        self.advice.setText(_WHAT_NEXT * (self.neurons is not None))
        self.prepare.refresh()

    def request(
        self,
        boundaries: Layer | None = None,
        fragments: Layer | None = None,
        mitochondria: Layer | None = None,
    ) -> Request:
        request = super().request(boundaries, fragments, mitochondria)
        restoring = declared_by([EmisacOptions], self.prepare.options.values())
        return dataclasses.replace(request, options=request.options | restoring)

    @property
    def _scale(self) -> Scale:
        return Scale(self.workers.value() or None)

    @property
    def _goes_by_blocks(self) -> bool:
        if self.raw.layer is None or self.box.is_wanted or self.box.missing:
            return False
        method = {"method": self.options.fields["method"].value}
        return goes_by_blocks(
            Job.of(volume_of(self.raw.required), self.own_model, method, scale=self._scale)
        )

    def _try(self) -> None:
        try:
            trial = TrialRun(self.viewer, self.raw.required, self.request())
        except InputError as error:
            self.show_error(error)
        else:
            self.start(trial.segment, trial.show)

    def _run(self) -> None:
        if self.box.is_wanted:
            self.box.open(then=self._run)
            return
        name = self._goes_by_blocks and saving.ask_where_to_keep_project(self)
        if name is None:
            return
        remove_layers(self.viewer, [find_derived(self.viewer, self.raw.layer, "trial")])
        request, scale = self.request(), self._scale
        if not name:
            look, command = (
                FirstLook(self.viewer, self.raw.required, request),
                self.segment_command(request),
            )
            self.start(look.segment, partial(look.finish, command=command), look, command)
            return

        earlier = self.project_view()
        work_from, late = (
            (earlier.project.folder, earlier.late_edits()) if earlier else (None, None)
        )

        def work(progress: Progress) -> Project:
            segment_into_project(Path(name), request.job(scale), progress, work_from=work_from)
            return Project.open(name)

        def show(project: Project) -> None:
            hand_over(self.viewer, ShowProject(project, late and late()))

        command = self.segment_command(request, Path(name).name).given(workers=scale.workers)
        self.start(work, show, command=command)
