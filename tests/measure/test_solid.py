import numpy as np
import pytest
from bioimage_cpp import mesh
from scipy import ndimage

from napari_emseg.core.blocks import blocks
from napari_emseg.core.pooling import pooled, step_within
from napari_emseg.measure.shapes import mesh_of
from napari_emseg.measure.solid import LabelRuns, Solid, parts_of, ranges, voxels_of

SHAPE, SIZE = (9, 14, 17), np.array([30.0, 6, 5])


def dense(solid):
    mask = np.zeros(solid.shape, bool)
    mask[tuple(voxels_of(ranges(solid.starts, solid.stops - solid.starts)).T)] = True
    return mask


def solid_of(mask):
    return Solid.of(mask, [block.core for block in blocks(mask.shape, (4, 5, 6), (0, 0, 0))])


@pytest.mark.parametrize("share", [0.2, 0.6, 0.9])
def test_runs_agree_with_dense_arrays(share):
    rng = np.random.default_rng(0)
    solid = solid_of(mask := rng.random(SHAPE) < share)
    assert np.array_equal(dense(solid), mask)
    assert np.array_equal(solid.holds(np.argwhere(mask | True)), mask.ravel())
    assert solid.pieces().max() + 1 == ndimage.label(mask)[1]
    assert np.array_equal(dense(solid.filled()), ndimage.binary_fill_holes(mask))
    inside = np.argwhere(mask)
    depths = solid.depths(inside.astype(float), SIZE, np.full(len(inside), 500.0))
    assert depths == pytest.approx(ndimage.distance_transform_edt(mask, SIZE)[mask])
    for point in rng.uniform(-3, 20, (20, 3)):
        least = np.linalg.norm(np.maximum(abs(inside - point) - 0.45, 0) * SIZE, axis=1).min()
        assert np.linalg.norm((solid.nearest(point, SIZE) - point) * SIZE) <= least + 1e-9


@pytest.mark.parametrize("axis", range(3))
def test_gaps_close_between_pieces_and_not_within_one(axis):
    mask = np.ones((12, 4, 4), bool)
    mask[2:4] = mask[7:10] = False
    closed = mask.copy()
    closed[2:4] = True
    fork = mask.copy()
    fork[:, 0] = True
    for given, wanted in ((mask, closed), (fork, fork)):
        found = dense(solid_of(np.moveaxis(given, 0, axis)).bridged([2, 2, 2]))
        assert np.array_equal(found, np.moveaxis(wanted, 0, axis))


def test_only_the_chunks_of_a_slanted_chain_are_read():
    starts = np.arange(0, 1000, 10)[:, None] * np.ones(3, int)
    parts = parts_of(np.hstack([starts, starts + 10]), (100, 100, 100))
    assert parts == [(slice(at, at + 100),) * 3 for at in range(0, 1000, 100)]


def test_each_edge_of_a_mesh_has_two_faces():
    mask = np.random.default_rng(0).random(SHAPE) < 0.5
    faces = mesh_of(solid_of(mask), SIZE).faces
    edges = np.sort(faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    assert set(np.unique(edges, axis=0, return_counts=True)[1]) == {2}
    assert len(np.unique(np.sort(faces, axis=1), axis=0)) == len(faces)


@pytest.mark.parametrize(("share", "most"), [(0.1, 10**6), (0.5, 10**6), (0.97, 10**6), (0.1, 500)])
def test_a_mesh_is_that_of_marching_over_every_cube(share, most):
    def triangles(points, faces):
        return sorted(map(tuple, points[faces].reshape(-1, 9).round(3).tolist()))

    mask = np.random.default_rng(1).random(SHAPE) < share
    step = step_within(SHAPE, SIZE, most)
    points, faces, *_ = mesh.marching_cubes(np.pad(pooled(mask, step), 1), 0.5, method="lorensen")
    found = mesh_of(solid_of(mask), SIZE, most)
    assert len(found.points) == len(points)
    assert triangles(*found) == triangles(((points - 1) * step + (step - 1) / 2) * SIZE, faces)


def test_nothing_has_an_empty_mesh():
    assert mesh_of(solid_of(np.zeros(SHAPE, bool)), SIZE).faces.shape == (0, 3)


def test_the_runs_of_some_labels():
    labels = np.random.default_rng(0).integers(0, 7, SHAPE).astype(np.uint32).repeat(2, axis=2)
    runs = LabelRuns.of(labels[2:, 3:, 5:], np.array([2, 3, 5]))
    labels[:2] = labels[:, :3] = labels[..., :5] = 0
    for ids in ([1], [2, 3, 6], [5, 9], [8]):
        found = Solid.of_runs([runs.among(np.array(ids))], labels.shape)
        assert np.array_equal(dense(found), np.isin(labels, ids))
