"""What the fronts ask of a project before they edit it."""

import numpy as np
import pytest

from napari_emseg import InputError, Project

A, B, C, D = (2, 5, 2), (2, 5, 9), (2, 2, 18), (2, 10, 18)


@pytest.fixture
def project(tmp_path):
    labels = np.broadcast_to(np.repeat([3, 5, 2**53 + 1], [6, 8, 10]), (5, 12, 24))
    with Project.create(tmp_path / "p.emseg", labels, voxel_size=(10, 10, 10)) as project:
        yield project


@pytest.mark.parametrize("seeds", [(A, B), (B, A), (C, D), (D, C)])
def test_a_split_is_made_as_it_was_previewed(project, seeds):
    project.merge(A, B)
    before = project.labels[...]
    preview = project.preview_split(*([seed] for seed in seeds))
    assert np.array_equal(project.labels, before)
    assert preview.overruled == ((A, B, True) if A in seeds else None)
    project.apply(preview)
    for seed, part in zip(seeds, preview.parts, strict=True):
        expected = project.labels[...] == project.labels[seed]
        assert np.array_equal(part, expected)
        assert (part.count, part.neuron) == (expected.sum(), before[seed])
    with pytest.raises(InputError, match="make a new one"):
        project.apply(preview)


def test_a_merge_and_a_detach_are_previewed(project):
    merge = project.preview_merge(A, B)
    assert [(part.neuron, part.count) for part in merge.parts] == [(3, 360), (5, 480)]
    assert project.apply(merge).neurons == (5, 3)
    assert (3 in project, 5 in project, project.preview_merge(A, B)) == (False, True, None)
    detach = project.preview_detach(A)
    assert [part.key for part in detach.parts] == [part.key for part in merge.parts]
    assert detach.overruled == (A, B, True)


def test_a_mask_is_frozen_and_its_key_tells_its_voxels(project):
    whole = project.mask(3)
    keys = []
    for voxel in (A, (2, 6, 2)):
        project.paint([voxel], 0)
        keys.append(project.mask(3).key)
        assert whole[voxel]
        project.undo()
    assert len({*keys, whole.key}) == 3
    assert project.mask(3).key == whole.key
    assert project.labels[project.locate(3)] == 3
    assert [entry.event for entry in project.history()] == ["do", "undo"] * 2
