import functools
import http.server
import threading

import numpy as np
import pytest
from helpers import membranes, real_data

from napari_emseg import InputError
from napari_emseg.samples import download
from napari_emseg.samples.neuropil import synthetic_neuropil


def test_the_neuropil_has_dark_membranes_and_dark_organelles():
    raw, truth = (volume.data for volume in synthetic_neuropil((32, 80, 80), seed=3))
    on_membrane = membranes(truth) > 0
    assert truth.min() == 1
    assert len(np.unique(truth)) > 10
    assert raw[on_membrane].mean() < np.median(raw[~on_membrane]) - 40
    assert 0.005 < np.mean(raw[~on_membrane] < 110) < 0.3
    assert np.array_equal(raw, synthetic_neuropil((32, 80, 80), seed=3)[0].data)


@pytest.fixture
def serve(tmp_path, monkeypatch):
    """Point the download at a folder served on loopback, with an empty cache."""
    servers = []

    def start(folder):
        handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
        server = http.server.HTTPServer(("127.0.0.1", 0), handler)
        threading.Thread(target=server.serve_forever).start()
        servers.append(server)
        monkeypatch.setattr(download, "SOURCE", f"http://127.0.0.1:{server.server_port}/")

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download.pooch, "os_cache", lambda name: tmp_path / "cache")
    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


def test_the_real_sample_is_fetched_once(serve, tmp_path):
    serve(real_data("formats"))
    raw, truth = download.fly_sample()
    assert raw.data.shape == truth.data.shape == (50, 100, 200)
    serve(tmp_path)
    assert np.array_equal(download.fly_sample()[0].data, raw.data)


@pytest.mark.parametrize("content", [None, b"other bytes"])
def test_a_missing_or_altered_download_is_not_kept(serve, tmp_path, content):
    if content:
        (tmp_path / "test-image.h5").write_bytes(content)
    serve(tmp_path)
    with pytest.raises(InputError, match=r"could not download test-image\.h5"):
        download.fly_sample()
    assert not list((tmp_path / "cache").glob("*"))
