"""Where the user's word on a pair goes: to the project over the raw layer, or to its folder."""

from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.core.errors import InputError
from napari_emseg.proofread import Question
from napari_emseg.widgets.common.chain.chain_dock import ChainDock


class Answers:
    """An answer that cannot be saved still counts, and is saved with the next.

    Attributes:
        unsaved: Why the last one could not be.
    """

    def __init__(self, dock: ChainDock) -> None:
        self._dock = dock
        self.unsaved: InputError | None = None

    def give(self, question: Question, same: bool) -> bool:
        """Returns whether it counts. If not, the dock has said why."""
        dock = self._dock
        if (view := dock.project_view()) is None:
            self._save([*dock.constraints(), Constraint(*question.points, same)])
            return True
        try:
            view.project.answer(question, same)
        except InputError as error:
            dock.show_error(error)
            return False
        view.after_edit()
        return True

    @property
    def undoable(self) -> bool:
        """Those in a project are taken back there."""
        dock = self._dock
        return dock.raw.layer is not None and not dock.project_view() and bool(dock.constraints())

    def undo(self) -> None:
        """Take back the last."""
        self._save(self._dock.constraints()[:-1])

    @property
    def place(self) -> str:
        """Where they are, in words."""
        dock = self._dock
        if dock.project_view() is not None:
            return "in the project"
        folder = dock.registry.folder_of(dock.raw.required)
        return "not saved" if self.unsaved else f"saved in {folder.path}"

    def _save(self, answers: list[Constraint]) -> None:
        file = self._dock.registry.answer_file(self._dock.raw.required)
        file.answers = answers
        try:
            file.save()
            self.unsaved = None
        except InputError as error:
            self.unsaved = error
