import pytest
from helpers import SAMPLE

import napari_emseg


def _read_only(dataset):
    data = napari_emseg.read_volume(f"{SAMPLE}:{dataset}").data
    data.flags.writeable = False  # so that any step which changed its input would fail
    return data


@pytest.fixture(scope="session")
def raw():
    """The small synthetic neuropil, at 10 nm."""
    return _read_only("raw")


@pytest.fixture(scope="session")
def truth():
    return _read_only("labels")


@pytest.fixture(autouse=True)
def _own_strokes_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EMSEG_STROKES", str(tmp_path / "strokes"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Windows share one screen and its focus, so they keep to one process."""
    for item in items:
        if "qtbot" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("windows"))
