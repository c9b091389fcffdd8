"""What the docks that start from a raw layer share."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

from napari import Viewer
from napari.layers import Layer
from qtpy.QtWidgets import QFormLayout

from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Setting
from napari_emseg.core.options import Options
from napari_emseg.core.progress import Progress, Report, notify
from napari_emseg.core.volume import Volume
from napari_emseg.model.contents import ModelContents
from napari_emseg.model.model import Model, contents_of
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.options import SEGMENT_OPTIONS
from napari_emseg.pipeline.quality import QualityWarning, Remedy
from napari_emseg.pipeline.running import segment_in_memory
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.widgets.common.chain.neurons import Neurons, neurons_of
from napari_emseg.widgets.common.chain.previews import ChainPreview
from napari_emseg.widgets.common.chain.warning_banner import WarningBanner
from napari_emseg.widgets.common.controls.basic import MessageLabel
from napari_emseg.widgets.common.controls.choices import as_mask, as_raw
from napari_emseg.widgets.common.controls.option_fields import OptionFields
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.dock.command import Command
from napari_emseg.widgets.common.dock.handover import OutlineCells, hand_over
from napari_emseg.widgets.common.layers import masks
from napari_emseg.widgets.common.layers.own_layers import LayerRoles
from napari_emseg.widgets.common.layers.project_view import ProjectView, project_on
from napari_emseg.widgets.common.layers.volumes import find_derived, role_of, volume_of

NO_RAW = "open an EM image first"


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The dock's state at the click. A worker reads this, and never a widget or a layer."""

    raw: Volume
    mask: Volume | None
    boundaries: Volume | None
    fragments: Volume | None
    own_model: Model | None
    options: dict[str, Any]
    constraints: list[Constraint]
    mitochondria: Volume | None

    @property
    def model(self) -> ModelContents:
        """The one whose options the dock started from."""
        return contents_of(self.own_model)

    def command(self, name: str, output: str, classes: list[type[Options]]) -> Command:
        """The start of a command that reads the raw volume, with the options of `classes`."""
        size = self.raw.voxel_size
        command = Command(name, output).given(raw=self.raw, voxel_size=size, mask=self.mask)
        return command.with_options(
            self.options, classes, self.model.fragments, self.model.restoration
        )

    def job(self, scale: Scale | None = None, *, merging: bool = True) -> Job:
        """Read the options, as `segment` does its keywords."""
        return Job.of(
            self.raw,
            self.own_model,
            self.options,
            scale=scale or Scale(),
            merging=merging,
            mask=self.mask,
            boundaries=self.boundaries,
            fragments=self.fragments,
            mitochondria=self.mitochondria,
            constraints=self.constraints,
        )

    def segment(self, progress: Progress) -> Segmentation:
        """Run the chain."""
        if self.mask is not None:
            notify(
                progress, ("leaving out what is 0 in the layer that ", Setting("mask"), " names")
            )
        if self.constraints:
            notify(progress, f"obeying your decisions, {len(self.constraints):,} so far")
        return segment_in_memory(self.job(), progress)


class ChainDock(Dock):
    """A dock with a raw layer, a model and options."""

    def __init__(self, viewer: Viewer, with_model: bool = True) -> None:
        super().__init__(viewer)
        self.raw = self.add_layer_choice("Raw EM", as_raw, "The electron-microscopy stack.")
        self.voxel_size = self.add_voxel_size(lambda: self.raw.layer, always=True)
        self.model_note, self.warning = MessageLabel(), WarningBanner(self.take_step)
        self.add_banner(self.warning)
        self.outdated.connect(self.warning.hide)
        if with_model:
            self.model = self.add_model_choice()
            self.inputs.addRow(self.model_note)
            self.registry.changed.connect(self._note_a_foreign_model)
        self.mask_choice = self.add_layer_choice(
            "Mask", as_mask, masks.TOOLTIP, masks.NONE, self.folded
        )

    def layer_roles(self) -> LayerRoles:
        return LayerRoles(needed=("neurons",), covered=("proofread",), raw=self.raw.layer)

    def add_options(
        self,
        classes: Sequence[type[Options]],
        shown: Sequence[str] = (),
        without: Sequence[str] = (),
        form: QFormLayout | None = None,
    ) -> None:
        """Add the fields of `classes`, which from then on start at each chosen model's values."""
        main = self.inputs if form is None else form
        self.options = OptionFields(classes, main, self.folded, shown, without)
        self.registry.changed.connect(self._follow_model)
        self._follow_model()

    @property
    def neurons(self) -> Neurons | None:
        """The finished result for the chosen raw layer."""
        return neurons_of(find_derived(self.viewer, self.raw.layer, "neurons"))

    def segment(self, *layers: Layer | None) -> None:
        """Run the chain from the raw layer and those of `request`, showing early results."""
        preview = ChainPreview(self.viewer, self.raw.required)
        request = self.request(*layers)
        command = self.segment_command(request)
        self.start(request.segment, partial(preview.finish, command=command), preview, command)

    def segment_command(self, request: Request, project: str | None = None) -> Command:
        """The command for `request.segment`, or for segmenting into a `project` of this name."""
        command = request.command("segment", project or "neurons.h5", SEGMENT_OPTIONS)
        revise = None if project else partial(_as_shown, self.viewer, self.raw.layer)
        return dataclasses.replace(command, revise=revise).given(
            model=self.own_model,
            boundaries=request.boundaries,
            fragments=request.fragments,
            mitochondria=request.mitochondria,
            constraints=request.constraints or None,
        )

    @property
    def own_model(self) -> Model | None:
        """The model in use, unless it is the bundled one."""
        return None if self.registry.model is Model.bundled() else self.registry.model

    def show_notice(self, report: Report) -> None:
        if report.message and isinstance(report.preview, QualityWarning):
            self.warning.warn(report.preview, self._worded(report.message))
            report = dataclasses.replace(report, message=None)
        super().show_notice(report)

    def take_step(self, warning: QualityWarning) -> None:
        """Do what a doubtful result calls for."""
        if warning.step is Remedy.CHOOSE_IMAGE:
            self.raw.showPopup()
        elif warning.step is Remedy.OUTLINE_CELLS:
            hand_over(self.viewer, OutlineCells(self.raw.layer))
        elif warning.step is Remedy.SET_THRESHOLD and self.neurons is not None:
            self.neurons.set_threshold(warning.threshold or 0)
        else:
            if warning.step is Remedy.USE_BUNDLED:
                self.registry.use(0)
            elif warning.step is Remedy.USE_GENERAL:
                self.options.show({"network": "general"})
            else:
                self.options.show({"threshold": warning.threshold})
            self.run_again()

    def run_again(self) -> None:
        """Press the main button, now that the model or an option has changed."""
        self.run_button.click()

    def refresh(self) -> None:
        self.warning.button.setEnabled(not self.runner.busy)
        self._note_a_foreign_model()

    def _note_a_foreign_model(self) -> None:
        if self.model_note.parent() is not None:
            self.model_note.setText(self.model.follow_raw(self.raw.layer))

    def request(
        self,
        boundaries: Layer | None = None,
        fragments: Layer | None = None,
        mitochondria: Layer | None = None,
    ) -> Request:
        """The request for the chosen raw layer, with these further layers or None."""
        options = self.options.values()
        if boundaries is not None and role_of(boundaries):
            options |= {"map_membranes": "low", "map_channel": None, "map_top": None}  # ours
        mask = masks.chosen(self.mask_choice.layer, self.raw.required)
        self.settle_sizes(self.raw.layer, boundaries, fragments, mask, mitochondria)
        return Request(
            raw=volume_of(self.raw.required),
            boundaries=volume_of(boundaries) if boundaries else None,
            fragments=volume_of(fragments) if fragments else None,
            mask=volume_of(mask) if mask else None,
            own_model=self.own_model,
            options=options,
            constraints=self.constraints(),
            mitochondria=volume_of(mitochondria) if mitochondria else None,
        )

    def volume(self, layer: Layer) -> Volume:
        """That of a layer that is used with the raw one."""
        self.settle_sizes(self.raw.layer, layer)
        return volume_of(layer)

    def project_view(self) -> ProjectView | None:
        """The open project of the chosen raw layer, if there is one."""
        return project_on(self.viewer, self.raw.layer)

    def constraints(self) -> list[Constraint]:
        """That project's decisions, or else the answers given in the Agglomeration dock."""
        view = self.project_view()
        return list(
            view.project.constraints if view else self.registry.answers_on(self.raw.required)
        )

    def _follow_model(self) -> None:
        model = contents_of(self.registry.model)
        stored = dataclasses.asdict(model.fragments) | dataclasses.asdict(model.restoration)
        self.options.show({"method": model.method, **stored})


def _as_shown(viewer: Viewer, raw: Layer | None, command: Command) -> Command:
    neurons = neurons_of(find_derived(viewer, raw, "neurons"))
    if neurons is None:
        return command
    if neurons.command is None:
        raise InputError("these neurons have changed since", "run this again, and then copy it")
    if neurons.steps < neurons.last_step:
        raise InputError("a command cannot stop partway", "go to the last merge, and copy it then")
    return neurons.command.given(threshold=neurons.threshold)
