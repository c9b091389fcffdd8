"""The controls for painting classes, which are one tab of the Annotate dock."""

import weakref
from collections.abc import Callable, MutableMapping
from pathlib import Path

from napari.layers import Layer
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QCheckBox, QColorDialog, QFileDialog, QWidget

from napari_emseg.boundaries.classes import USUAL_NAMES, boundary_channels
from napari_emseg.boundaries.methods import CAPTIONS, METHODS
from napari_emseg.boundaries.pixels.options import PixelOptions
from napari_emseg.core.arrays import RAW, lazy_stack, require_same_shape
from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import Volume
from napari_emseg.model.model import Model
from napari_emseg.painting.file import SUFFIX, StrokeFile
from napari_emseg.painting.live import LiveClassifier
from napari_emseg.painting.options import LiveOptions
from napari_emseg.painting.strokes import Strokes
from napari_emseg.pipeline.options import RunOptions
from napari_emseg.widgets.annotate.class_list import ClassList
from napari_emseg.widgets.annotate.paint_layers import KeptView
from napari_emseg.widgets.annotate.paint_session import MOST_TILES, PaintSession
from napari_emseg.widgets.annotate.tab import Tab
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock
from napari_emseg.widgets.common.controls.basic import (
    Action,
    Choice,
    MessageLabel,
    Text,
    column,
    form_on,
    row,
)
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.dock.model_registry import ModelRegistry
from napari_emseg.widgets.common.layers.volumes import remove_layers, source_of, volume_of

_TWO_CLASSES = "paint two classes first"
_LIVE_OPTIONS = ["seed", "guide"] + [
    option.name for cls in (PixelOptions, RunOptions, LiveOptions) for option in cls.describe()
]


class PaintPanel(Tab):
    """Paints on the dock's raw layer. `fine_tune` trains a network on the strokes."""

    roles = ("classes", "uncertainty", "strokes")

    def __init__(self, dock: ChainDock, fine_tune: Callable[[Strokes], None]) -> None:
        super().__init__()
        self._dock = dock
        self.session: PaintSession | None = None
        self._live: tuple[object, LiveClassifier] | None = None
        self._put_away: list[Layer] = []
        self._files: MutableMapping[Layer, Path] = weakref.WeakKeyDictionary()  # by raw layer
        self.start_button = Action(
            "Start painting",
            "Any strokes that you made on this image before come back.",
            self._start,
        )
        self.example_button = Action(
            "Show me an example",
            "Start from a few strokes that the bundled model draws, unless you have your own.",
            lambda: self._start(with_examples=True),
        )
        self.class_list = ClassList()
        self.class_list.picked.connect(lambda number: self._active.take_brush(number))
        self.class_list.renamed.connect(lambda number, name: self._change(number, name=name))
        self.add_button = Action("Add class", "One more kind of thing to paint.", self._add_class)
        self.colour_button = Action("Colour…", "Recolour the chosen class.", self._recolour)
        self.features = Choice(
            "How the texture around a pixel is measured. The pretrained features come from a small "
            "bundled network, and k-means adds patches that are learnt from this image."
        )
        for name in (name for name, method in METHODS.items() if method.live):
            self.features.addItem(CAPTIONS[name], name)
        self.features.currentIndexChanged.connect(self.follow_settings)
        self.shown = {name: QCheckBox(name.capitalize()) for name in ("prediction", "uncertainty")}
        for name, box in self.shown.items():
            box.clicked.connect(
                lambda on, name=name: setattr(getattr(self._active, name), "visible", on)
            )
        self.next_button = Action(
            "Where next?",
            "Go to the place where a stroke would teach most.",
            lambda: self._as_a_job(self._active.advise),
        )
        self.tune_button = Action(
            "Fine-tune the network",
            "Teach the network these strokes. It is slower, but can draw membranes more finely.",
            lambda: fine_tune(self._active.strokes.snapshot()),
        )
        self.shown["prediction"].setToolTip("The classes that your strokes suggest so far.")
        self.shown["uncertainty"].setToolTip("Glows where more paint would teach the most.")
        self.state, self.kept_in = MessageLabel(), MessageLabel()
        self._invitation = Text(
            "Paint a little membrane and a little cytoplasm, and the rest of the view is coloured "
            "in. Add mitochondria, synapses or classes of your own."
        )
        self.open_button = Action(
            "Open strokes…", "Go on painting in a file, which is then changed.", self._ask_for_file
        )
        self.copy_button = Action("Save strokes…", "For a colleague, or emseg train.", self._copy)
        dock.covered.connect(self._put_the_brush_down)
        self._lay_out()

    @property
    def _active(self) -> PaintSession:
        assert self.session is not None
        return self.session

    def refresh(self) -> None:
        """Bring the controls up to date with the dock and the session."""
        dock = self._dock
        if self.session and not (self.session.intact and self.session.raw is dock.raw.layer):
            self.stop()
        session = self.session
        for widget in (self._invitation, self.start_button, self.example_button):
            widget.setVisible(session is None)
        self._tools.setVisible(session is not None)
        self.start_button.set_missing(dock.missing((dock.raw, NO_RAW)))
        self.example_button.setEnabled(self.start_button.isEnabled())
        self.open_button.set_missing("" if dock.runner.busy or dock.raw.layer is None else None)
        self.copy_button.set_missing(None if session else "")
        self.kept_in.setText(f"Strokes are saved in {session.file.path}" if session else "")
        if session is None:
            return
        counts = session.learnt.painted.counts().tolist() if session.learnt else []
        self.class_list.show_classes(session.strokes.classes, counts, session.layer.selected_label)
        for name, box in self.shown.items():
            box.setChecked(getattr(session, name).visible)
            box.setEnabled(getattr(session, name) in dock.viewer.layers)
        missing = dock.missing() if session.learnt and session.learnt.model else _TWO_CLASSES
        self.next_button.set_missing(missing)
        self.tune_button.set_missing(missing)
        self.state.setText(_state_of(session, dock.registry))

    def bring_forward(self, in_front: bool) -> None:
        """The predicted classes and the brush belong to this tab alone."""
        if (session := self.session) is None:
            return
        if in_front:
            for layer in self._put_away:
                layer.visible = True
            self._put_away = []
            session.take_brush(session.layer.selected_label)
        else:
            for layer in (session.prediction, session.uncertainty):
                if layer.visible:
                    self._put_away.append(layer)
                    self._dock.own_layers.hide(layer)
            self._put_the_brush_down()

    def follow_settings(self) -> None:
        """An option that the prediction may depend on has changed."""
        if self.session is not None:
            self.session.update()

    def start_with(self, features: str) -> None:
        """Paint with the features of this boundary method."""
        self.features.setCurrentIndex(self.features.findData(features))
        if self.session is None:
            self.start_button.click()

    def stop(self) -> None:
        """Let go of the layers and the cached features."""
        if self.session is not None:
            self.session.close()
        self.session = self._live = None
        self._put_away = []

    def open_file(self, path: Path | None, with_examples: bool = False) -> None:
        """Paint in the file at `path`, or in the raw layer's usual one."""
        layer = self._dock.raw.required
        raw, folder = self._dock.volume(layer), self._dock.registry.folder_of(layer)

        def work(progress: Progress) -> StrokeFile:
            shape = lazy_stack(raw.data, RAW).shape
            file = StrokeFile.open(path) if path else StrokeFile.resume(folder.strokes, shape, raw)
            require_same_shape(file.strokes.shape, "the strokes", shape, RAW)
            return file

        def take_up(file: StrokeFile) -> None:
            self._set_up(layer, file, with_examples)
            if path is not None:
                self._files[layer] = path
                self._dock.status.setText(f"New strokes are saved into {path.name}.")

        self._dock.start(work, take_up)

    def _put_the_brush_down(self) -> None:
        if self.session is not None:
            self.session.layer.mode = "pan_zoom"

    def _start(self, with_examples: bool = False) -> None:
        """Strokes that are in the viewer already, perhaps from a dropped file, are taken up."""
        raw, viewer = self._dock.raw.required, self._dock.viewer
        shape = (1, *volume_of(raw).data.shape[: raw.ndim])[-3:]
        for layer in reversed(viewer.layers):
            file = layer.data.file if isinstance(layer.data, KeptView) else None
            if (
                isinstance(file, StrokeFile)
                and file.strokes.shape == shape
                and layer.data.fits(raw)
            ):
                if source_of(layer) is not raw:
                    remove_layers(viewer, [layer])
                self._set_up(raw, file, with_examples)
                return
        last = self._files.get(raw)
        self.open_file(last if last and last.exists() else None, with_examples)

    def _set_up(self, raw: Layer, file: StrokeFile, with_examples: bool) -> None:
        if raw is not self._dock.raw.layer:
            return
        self.stop()
        cover = self._dock.own_layers.cover
        session = PaintSession(
            self._dock.viewer, raw, file, self._classifier, self._other_model, cover
        )
        session.changed.connect(self.refresh)
        session.retrained.connect(self._register)
        session.runner.reported.connect(self._dock.show_notice)
        self.session = session
        session.take_brush(1)
        session.update()
        unused = (
            not file.strokes.painted().voxels.size and file.strokes.names[:2] == USUAL_NAMES[:2]
        )
        if with_examples and unused:
            self._as_a_job(session.paint_examples)

    def _classifier(self) -> LiveClassifier:
        request, start = self._dock.request(), self._dock.registry.latest_network
        size = request.raw.voxel_size
        options = {name: request.options[name] for name in _LIVE_OPTIONS}
        method, dock = self.features.currentData(), self._dock
        patches = (
            dock.registry.dictionary_for(dock.raw.layer) if METHODS[method].dictionary else None
        )
        settings = (size, method, options, start, dock.mask_choice.layer, patches)
        if self._live is None or self._live[0] != settings:
            raw = Volume(request.raw.data, tuple(size) if size else None)
            self._live = (
                settings,
                LiveClassifier(raw, method, start, options, request.mask, patches),
            )
        return self._live[1]

    def _other_model(self) -> Model | None:
        """The model in use, if it knows these classes and does not follow these strokes."""
        registry, session = self._dock.registry, self._active
        knows = registry.model.classes == session.strokes.names
        return registry.model if knows and registry.owner is not session.raw else None

    def _register(self, model: Model | None) -> None:
        self._dock.registry.keep_painted(self._active.raw, model)
        self._dock.refresh()

    def _as_a_job(self, step: Callable[[Callable[..., None], Callable[[str], None]], None]) -> None:
        try:
            step(self._dock.start, self._dock.status.setText)
        except InputError as error:
            self._dock.show_error(error)

    def _add_class(self) -> None:
        strokes = self._active.strokes
        if self._edit(lambda: strokes.add_classes(len(strokes.classes) + 1)):
            self._active.take_brush(len(strokes.classes))
            self.class_list.editItem(self.class_list.topLevelItem(len(strokes.classes) - 1), 0)

    def _recolour(self) -> None:
        classes = self._active.strokes.classes
        number = min(max(self._active.layer.selected_label, 1), len(classes))
        colour = QColorDialog.getColor(QColor(classes[number - 1].colour), self)
        if colour.isValid():
            self._change(number, colour=colour.name())

    def _change(self, number: int, **fields: str) -> None:
        classes = list(self._active.strokes.classes)
        classes[number - 1] = classes[number - 1]._replace(**fields)
        self._edit(lambda: self._active.strokes.set_classes(classes))

    def _edit(self, change: Callable[[], None]) -> bool:
        try:
            change()
        except InputError as error:
            self._dock.show_error(error)
            return False
        finally:
            self.refresh()
        self._dock.status.setText("")
        self._active.saver.touch()
        return True

    def _ask_for_file(self) -> None:
        if path := QFileDialog.getOpenFileName(self, "Open strokes", "", f"Strokes (*{SUFFIX})")[0]:
            self.open_file(Path(path))

    def _copy(self) -> None:
        file, title = self._active.file, "Save a copy of the strokes"
        self._dock.save_with(
            lambda path: file.save_copy(Path(path), file.path), title, {SUFFIX: "Strokes"}, "my"
        )

    def _lay_out(self) -> None:
        choices = QWidget()
        form = form_on(choices)
        form.addRow("Features", self.features)
        form.addRow("Show", row(*self.shown.values()))
        buttons, self.train_row = row(self.add_button, self.colour_button), column(self.tune_button)
        self._tools = column(
            self.class_list, buttons, choices, self.next_button, self.train_row, self.state
        )
        form_on(self).addRow(
            column(self._invitation, self.start_button, self.example_button, self._tools)
        )
        self._dock.folded.addRow(row(self.open_button, self.copy_button))
        self._dock.folded.addRow(self.kept_in)


def _state_of(session: PaintSession, registry: ModelRegistry) -> str:
    if problem := session.saver.error or session.problem:
        return for_the_window(problem)
    if session.runner.busy or session.learnt is None:
        return "Updating…"
    if not session.learnt.painted.voxels.size:
        return (
            "Nothing is painted. Drag along a membrane, then choose cytoplasm and drag in a cell."
        )
    if session.learnt.reason is not None:
        return for_the_window(session.learnt.reason)
    if session.viewer.dims.ndisplay == 3:
        return "The prediction follows in 2D views only."
    if len(session.tiles()) > MOST_TILES:
        return "Only the middle of so wide a view is predicted; zoom in, or pan."
    if not boundary_channels(session.strokes.names):
        return "Strokes saved. Name a class “membrane”, or neurons cannot be parted."
    if session.learnt.classifier is None:
        return f"The prediction is by {registry.name}, until you paint again."
    if registry.owner is not session.raw:
        return f"Strokes saved. Until the next one, Segment uses {registry.name}."
    return "Strokes saved. Segment uses what they taught."
