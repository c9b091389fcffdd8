"""Where the user's word on a pair goes: to the project over the raw layer, or to its folder."""

from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.core.errors import InputError
from napari_emseg.proofread import Question
from napari_emseg.widgets.common.chain.chain_dock import ChainDock


class Answers:
    """An answer that cannot be saved still counts, and is saved with the next."""

    def __init__(self, dock: ChainDock) -> None:
        self._dock = dock
        self._unsaved: InputError | None = None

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
        return True

    @property
    def undoable(self) -> bool:
        """Those in a project are taken back there."""
        dock = self._dock
        return dock.raw.layer is not None and not dock.project_view() and bool(dock.constraints())

    def undo(self) -> None:
        """Take back the last."""
        self._save(self._dock.constraints()[:-1])

    def report(self) -> None:
        """Have the dock say how many there are and where, or why they could not be saved."""
        dock = self._dock
        if self._unsaved is not None:
            dock.show_error(self._unsaved)
            return
        count, place = len(dock.constraints()), "in the project"
        if count and dock.project_view() is None:
            place = f"saved in {dock.registry.folder_of(dock.raw.required).path}"
        dock.status.setText(f"Your decisions so far: {count:,}, {place}." if count else "")

    def _save(self, answers: list[Constraint]) -> None:
        file = self._dock.registry.answer_file(self._dock.raw.required)
        file.answers = answers
        try:
            file.save()
            self._unsaved = None
        except InputError as error:
            self._unsaved = error
