import functools
import http.server
import threading

import pytest
from helpers import SAMPLE

import napari_emseg
from napari_emseg.samples import download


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


@pytest.fixture
def serve(tmp_path, monkeypatch):
    """Point the download at a folder served on loopback, with an empty cache."""
    servers = []

    def start(folder):
        handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
        server = http.server.HTTPServer(("127.0.0.1", 0), handler)
        threading.Thread(target=server.serve_forever).start()
        servers.append(server)
        for name in ("FLY", "CORTEX"):
            local = getattr(download, name)._replace(
                source=f"http://127.0.0.1:{server.server_port}/"
            )
            monkeypatch.setattr(download, name, local)

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download.pooch, "os_cache", lambda name: tmp_path / "cache")
    yield start
    for server in servers:
        server.shutdown()
        server.server_close()
