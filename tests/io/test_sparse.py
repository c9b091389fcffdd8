"""A volume of 20,000 cubed with a few chunks, against the dense volume of just those."""

import h5py
import numpy as np
import pytest
import tensorstore
import zarr

from napari_emseg import InputError, InputWarning, Project, Volume, evaluate, read_volume
from napari_emseg.core.lazy import LazyArray
from napari_emseg.io.volumes.sparse import stored_boxes

pytestmark = pytest.mark.filterwarnings("ignore:.*(lacks|no voxel size)")
SHAPE, CHUNK, SIDES = (20_000,) * 3, (16, 32, 64), (16, 64, 64)
CORNERS = [(4096, 512, 19_200), (19_984, 12_032, 0)]
BOXES = [tuple(slice(at, at + n) for at, n in zip(c, SIDES, strict=True)) for c in CORNERS]


def sparse(path, parts, kind="zarr", **more):
    if kind == "h5":
        with h5py.File(path := path.with_suffix(".h5"), "w") as file:
            array = file.create_dataset("a", SHAPE, parts[0].dtype, chunks=CHUNK, **more)
            array[BOXES[0]], array[BOXES[1]] = parts
        return read_volume(path, lazy=True)
    if kind == "zarr":
        array = zarr.create_array(path, shape=SHAPE, chunks=CHUNK, dtype=parts[0].dtype, **more)
    else:
        spec = {"driver": kind, "kvstore": f"file://{path}/", **more}
        channel = (1,) * (kind != "n5")
        layout = tensorstore.ChunkLayout(read_chunk_shape=(*CHUNK[::-1], *channel))
        how = {"shape": (*SHAPE, *channel), "dtype": "uint32", "chunk_layout": layout}
        array = tensorstore.open(spec, create=True, **how).result().T
        array = array[0] if channel else array
    array[BOXES[0]], array[BOXES[1]] = parts
    return read_volume(path, lazy=True)


def dense(parts):
    """With 0 wherever the sparse one has it beside them."""
    return np.concatenate([np.pad(parts[0], 8), np.pad(parts[1], [(16, 0), (8, 8), (0, 16)])])


@pytest.fixture
def parts(truth):
    return [truth[z : z + 16, :64, :64].astype(np.uint32) + 1 for z in (0, 16)]


SHARDS = {"@type": "neuroglancer_uint64_sharded_v1", "hash": "murmurhash3_x86_128"}
SHARDS |= {"preshift_bits": 1, "minishard_bits": 2, "shard_bits": 3}


@pytest.mark.parametrize(
    ("kind", "more"),
    [
        ("h5", {}),
        ("zarr", {}),
        ("zarr", {"zarr_format": 2}),
        ("n5", {}),
        ("neuroglancer_precomputed", {}),
        ("neuroglancer_precomputed", {"scale_metadata": {"sharding": SHARDS}}),
    ],
)
def test_the_stored_chunks_are_listed(tmp_path, parts, kind, more):
    boxes = stored_boxes(sparse(tmp_path / "a", parts, kind, **more).data)
    corners = [(z, y + dy, x) for z, y, x in CORNERS for dy in (0, 32)]
    assert sorted(boxes.tolist()) == [[[*c], np.add(c, CHUNK).tolist()] for c in corners]


def test_absent_chunks_of_another_value_are_not_passed_over(tmp_path, parts):
    assert stored_boxes(sparse(tmp_path / "a", parts, fill_value=7).data) is None
    assert stored_boxes(sparse(tmp_path / "b", parts, "h5", fillvalue=7).data) is None


def test_scores_are_those_of_the_dense_volume(tmp_path, parts):
    merged = [part // 2 for part in parts]
    labels, truth = sparse(tmp_path / "a", merged), sparse(tmp_path / "b", parts, "h5")
    expected = evaluate(dense(merged), dense(parts))
    assert expected.vi > 0.05
    assert vars(evaluate(labels, truth)) == pytest.approx(vars(expected))
    with h5py.File(tmp_path / "b.h5") as file:
        found = evaluate(zarr.open_array(tmp_path / "a"), file["a"], label_check="skip")
    assert vars(found) == pytest.approx(vars(expected))


def test_a_project_stores_only_the_chunks_that_are_there(tmp_path, parts, raw):
    labels = sparse(tmp_path / "a", parts)
    image = sparse(tmp_path / "raw", [raw[z : z + 16, :64, :64] for z in (0, 16)])
    with pytest.warns(InputWarning, match="too large for its membranes"):
        Project.create(tmp_path / "p.emseg", labels, raw=image).close()
    files = [file for file in (tmp_path / "p.emseg/fragments.zarr/c").rglob("*") if file.is_file()]
    assert len(files) == 2
    with Project.open(tmp_path / "p.emseg") as project:
        assert np.array_equal(project.labels[BOXES[1]], parts[1])
        assert not project.labels[:40, :200, :200].any()
        files[0].unlink()
    with pytest.raises(InputError, match="damaged"), Project.open(tmp_path / "p.emseg") as project:
        project.labels[BOXES[0]], project.labels[BOXES[1]]


def test_a_project_that_cannot_fit_is_refused_at_once(tmp_path, truth):
    class Endless(LazyArray):
        reads = 0

        def read(self, box):
            self.reads += 1
            return np.resize(truth, [side.stop - side.start for side in box])

    labels = Endless((200_000,) * 3, truth.dtype)
    with pytest.raises(InputError, match="needs room for"):
        Project.create(tmp_path / "p.emseg", Volume(labels, (8, 8, 8)))
    assert labels.reads < 20
    assert not list(tmp_path.iterdir())
