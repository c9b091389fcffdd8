import numpy as np
import pytest
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication
from widgets.proofread.user import User

from napari_emseg.widgets.common.controls import saving


@pytest.fixture
def slabs():
    labels = np.broadcast_to(
        np.repeat([3, 2**53 + 1, 2**53 + 2], [10, 14, 20]), (9, 40, 44)
    ).astype(np.uint64)
    labels[:, :3] = 0
    labels.flags.writeable = False
    return labels


@pytest.fixture
def start(viewer, open_dock, run, tmp_path, monkeypatch):
    def start_project(without_raw=False):
        """Its first question is put away again."""
        monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "p.emseg"))
        dock = open_dock("Proofread")
        dock.parent().raise_()
        if without_raw:
            dock.raw.pick(None)
        QTest.qWait(100)
        dock.folder_button.click()
        run(dock, dock.start_button)
        QApplication.processEvents()
        dock.panel.tool_actions.run("clear")
        dock.panel.session.navigator.behind.clear()
        return User(viewer, dock)

    yield start_project
    viewer.layers.clear()


@pytest.fixture
def user(viewer, slabs, start):
    viewer.add_labels(
        slabs, name="other tool", scale=(40, 4, 4), translate=(80, 8, -12), units=("nm",) * 3
    )
    return start()
