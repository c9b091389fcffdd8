import pickle

import dask.array
import numpy as np
import pytest

from napari_emseg import Cancelled, Volume, read_volume, write_volume
from napari_emseg.core.lazy import LazyArray
from napari_emseg.core.progress import unwatched
from napari_emseg.io.volumes import pyramid, streaming
from napari_emseg.io.volumes.access import store_volume
from napari_emseg.io.volumes.formats import hdf5, zarr_writing

NAMES = ["a.h5", "a.zarr", "a.tif", "a.mrc", "slices"]
VALUES = np.random.default_rng(0).integers(0, 999, (2, 19, 30, 41), np.uint16)
BUDGET = 2 * 10 * 12 * 20 * 2


class Watched(LazyArray):
    def __init__(self, values, chunks):
        super().__init__(values.shape, values.dtype)
        self.values, self.chunks, self.boxes = values, chunks, []

    def read(self, box):
        self.boxes.append(box)
        return self.values[box]


@pytest.fixture(autouse=True)
def _small_memory(monkeypatch):
    monkeypatch.setattr(streaming, "BOX_BYTES", BUDGET)
    monkeypatch.setattr(hdf5, "_CHUNK", (8, 8, 8))
    monkeypatch.setattr(zarr_writing, "_CHUNK", (8, 16, 16))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("channels", [0, 1])
def test_each_chunk_is_read_once_whole_and_within_the_budget(tmp_path, name, channels):
    data = Watched(VALUES if channels else VALUES[0], (1,) * channels + (10, 12, 20))
    write_volume(tmp_path / name, data, labels=False)
    assert np.array_equal(read_volume(tmp_path / name).data, data.values)
    sizes = [data.values[box].nbytes for box in data.boxes]
    assert max(sizes) <= BUDGET
    assert sum(sizes) == data.values.nbytes
    assert not np.any([[side.start for side in box] for box in data.boxes] % np.array(data.chunks))


@pytest.mark.parametrize("name", NAMES)
def test_a_dask_array_whose_chunks_exceed_the_budget(tmp_path, name):
    write_volume(tmp_path / name, dask.array.from_array(VALUES[0], (17, 29, 41)), labels=False)
    assert np.array_equal(read_volume(tmp_path / name).data, VALUES[0])


@pytest.mark.parametrize("name", NAMES)
def test_a_cancelled_write_leaves_nothing(tmp_path, name):
    def cancel(report):
        if report.fraction > 0.3:
            raise Cancelled

    with pytest.raises(Cancelled):
        write_volume(tmp_path / name, VALUES[0], progress=cancel)
    assert not list(tmp_path.iterdir())


def test_zarr_tasks_pickle_and_may_run_twice_in_any_order(tmp_path, monkeypatch):
    def unruly(function, items, stage):
        stages.append(stage)
        return [pickle.loads(pickle.dumps(function))(item) for item in [*items[::-1], items[0]]]

    monkeypatch.setattr(pyramid, "_COARSEST_SIDE", 16)
    stages, data = [], Watched(VALUES[0], (10, 12, 20))
    how = {"overwrite": False, "dataset": "data", "labels": False, "progress": unwatched}
    store_volume(tmp_path / "a.zarr", Volume(data), map_tasks=unruly, **how)
    assert (len(stages), data.boxes) == (3, [])
    expected = data.values
    for level in range(3):
        assert np.array_equal(read_volume(f"{tmp_path}/a.zarr:{level}").data, expected)
        expected = pyramid.halved(expected, (2, 2, 2), labels=False)
