"""The Boundary classifiers dock: compare two of them on the view, or train one on neurons."""

from napari import Viewer

from napari_emseg.boundaries.method import Prediction
from napari_emseg.core.progress import Progress
from napari_emseg.model.model import Model
from napari_emseg.pipeline.options import PREDICT_OPTIONS
from napari_emseg.pipeline.prediction import predict_boundaries
from napari_emseg.pipeline.running import started_in_memory, with_network_chosen
from napari_emseg.widgets.boundaries.comparing import WIPE, ComparePage
from napari_emseg.widgets.boundaries.learning import LearnPage
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock
from napari_emseg.widgets.common.chain.previews import ChainPreview
from napari_emseg.widgets.common.controls.basic import Action, Tabs
from napari_emseg.widgets.common.dock.handover import CompareClassifiers, LearnFromNeurons
from napari_emseg.widgets.common.layers.own_layers import LayerRoles
from napari_emseg.widgets.common.layers.volumes import find_derived


class BoundariesDock(ChainDock):
    """A model that has just been trained is put beside the bundled one."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.add_options(PREDICT_OPTIONS)
        self.comparing, self.learning = ComparePage(self), LearnPage(self)
        self.run_button = self.comparing.button
        self.predict_button = Action(
            "Find membranes in all sections",
            "Apply the chosen Model to the whole image, for Agglomeration or to save.",
            self._predict,
        )
        self.comparing.form.addRow(self.predict_button)
        self.tabs = Tabs({"Compare two": self.comparing, "Learn from neurons": self.learning})
        self.inputs.addRow(self.tabs)
        self.receive(LearnFromNeurons, self._offer_to_learn)
        self.receive(CompareClassifiers, lambda asked: self._compare(asked.model))
        self.learning.trainer.trained.connect(self.comparing.choose)
        self.registry.changed.connect(self.refresh)
        self.registry.dictionary_changed.connect(self.refresh)
        self.tabs.bar.currentChanged.connect(self.refresh)
        self.follow_layers()

    def layer_roles(self) -> LayerRoles:
        return LayerRoles(
            (WIPE,), ("boundaries",), ("neurons", "proofread", "trial"), self.raw.layer
        )

    def refresh(self) -> None:
        super().refresh()
        self.predict_button.set_missing(self.missing((self.raw, NO_RAW)))
        self.comparing.refresh()
        self.learning.refresh()

    def run_again(self) -> None:
        self.status.setText(f"Every dock now uses this model: {self.registry.name}.")

    def on_close(self) -> None:
        super().on_close()
        self.comparing.stop_following()

    def _offer_to_learn(self, asked: LearnFromNeurons) -> None:
        self.tabs.bar.setCurrentIndex(1)
        self.learning.get_ready(asked)
        self.status.setText(asked.hint)

    def _compare(self, model: Model) -> None:
        self.tabs.bar.setCurrentIndex(0)
        self.comparing.choose(model)
        self.run_button.click()

    def _predict(self) -> None:
        request, raw = self.request(), self.raw.required

        def work(progress: Progress) -> Prediction:
            job = with_network_chosen(request.job(merging=False), progress)
            run = started_in_memory(job, progress)
            return predict_boundaries(run, job.model, job.options, progress)

        self.own_layers.hide(find_derived(self.viewer, raw, WIPE))
        self.start(
            work,
            lambda _: self.status.setText("Done. The Agglomeration dock takes it from here."),
            ChainPreview(self.viewer, raw),
            request.command("predict", "predicted.h5", PREDICT_OPTIONS).given(model=self.own_model),
        )
