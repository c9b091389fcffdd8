import shutil
from contextlib import suppress

import numpy as np
import pytest
from helpers import NM10, cells, quiet

from napari_emseg import InputError, Project, Volume
from napari_emseg.cli import main
from napari_emseg.pipeline.job import Job
from napari_emseg.proofread import decisions_for
from napari_emseg.proofread.creation.starting import segment_into_project
from napari_emseg.proofread.storage import chunks
from napari_emseg.proofread.storage.places import Bookmark, Places, read_places, write_places

A, B, C, D = ((4, 6, x) for x in (5, 15, 25, 35))


def note_at(project, voxel):
    store = project._store
    return store.state.annotations.get(store.body_of(project.labels[voxel]))[:2]


def same_partition(a, b):
    pairs = np.unique(np.c_[np.ravel(a), np.ravel(b)], axis=0)
    return len(pairs) == len(np.unique(a)) == len(np.unique(b))


def again(project, labels, **keywords):
    project.close()
    return Project.create(project.folder, labels, overwrite=True, **keywords)


def test_all_work_is_carried_over_and_the_earlier_project_is_kept(make, slabs):
    old = make(slabs)
    path = old.folder
    old.merge(A, B)
    old.paint([(4, 0, 25)], 255)
    old.paint([(1, 1, 1)], 0)
    old.paint([(2, 2, 38), (2, 3, 38)], None)
    old.add_synapses([(A, C)])
    old.mark(255, status="unsure", note="a spine?")
    old.mark_end(D)
    write_places(path, slabs.shape, Places((Bookmark(B, "here"),)))
    before, decided, told = np.asarray(old.labels), old.constraints, []
    with again(old, np.roll(slabs, 1, axis=2).astype(int) * 2, progress=told.append) as new:
        assert new.labels[A] == new.labels[B]
        assert (new.labels[4, 0, 25], new.labels[1, 1, 1]) == (510, 0)
        assert np.count_nonzero(np.asarray(new.labels) == new.labels[2, 2, 38]) == 2
        assert (new.constraints, new.voxel_size) == (decided, NM10)
        assert np.array_equal(new.synapses, [(A, C)])
        assert note_at(new, C) == ("unsure", "a spine?")
        assert new._store.state.true_ends.rows.tolist() == [list(D)]
    assert read_places(path, slabs.shape).bookmarks == (Bookmark(B, "here"),)
    aside = path.with_stem(f"{path.stem}-before-1")
    assert any(aside.name in str(report.notice) for report in told)
    with Project.open(aside) as kept:
        assert np.array_equal(kept.labels, before)
    again(new, slabs, progress=quiet).close()
    assert len(list(path.parent.iterdir())) == 3


@pytest.mark.parametrize("seed", range(4))
def test_a_neuron_that_is_done_keeps_its_very_voxels(make, seed, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK", (4, 8, 8))
    labels = cells((6, 16, 16), 8, seed)
    old, done = make(labels), np.unique(labels)[1:4]
    for neuron in done:
        old.mark(neuron, status="done", note=str(neuron))
    with again(old, cells((6, 16, 16), 5, seed + 9), progress=quiet) as new:
        for neuron in done:
            voxel = tuple(np.argwhere(labels == neuron)[0])
            assert np.array_equal(np.asarray(new.labels) == new.labels[voxel], labels == neuron)
            assert note_at(new, voxel) == ("done", str(neuron))


def edit_at_random(project, rng, kinds):
    for kind in rng.choice(kinds, 12):
        a, b = map(tuple, rng.integers(0, project.labels.shape, (2, 3)))
        mates = np.argwhere(np.asarray(project.labels) == project.labels[a])
        with suppress(InputError):
            if kind == "merge":
                project.merge(a, b)
            elif kind == "split":
                project.split([a], mates[-1:])
            else:
                project.paint([a, b], [0, None, project.labels[b]][rng.integers(3)])
                project.merge(a, (0, 0, 0))


@pytest.mark.parametrize("seed", range(6))
def test_merges_and_strokes_on_the_same_labels_give_the_same_neurons(make, seed):
    labels = cells((3, 8, 8), 20, seed)
    edit_at_random(old := make(labels), np.random.default_rng(seed), ["merge", "paint"])
    wanted = np.asarray(old.labels)
    with again(old, labels, progress=quiet) as new:
        assert same_partition(new.labels, wanted)


@pytest.mark.parametrize("seed", range(6))
def test_every_decision_holds_on_any_labels(make, seed):
    old = make(cells((4, 10, 10), 12, seed))
    edit_at_random(old, np.random.default_rng(seed), ["merge", "split", "split", "paint"])
    decided = old.constraints
    with again(old, cells((4, 10, 10), 4, seed + 9), progress=quiet) as new:
        assert decided
        for a, b, same in decided:
            assert (new.labels[a] == new.labels[b]) == same
        assert len(new.constraints) >= len(set(decided))


def test_work_follows_the_offsets_of_a_crop_and_what_is_left_is_told(make, slabs):
    old, told = make(slabs), []
    old.add_synapses([(A, B), (C, D)])
    old.merge(C, D)
    crop = Volume(slabs[..., 20:], NM10, (0, 0, 200))
    new = make(crop, work_from=old.folder, progress=told.append)
    assert np.array_equal(new.synapses, [(A, B)])
    assert new.labels[A] == new.labels[B]
    assert any("synapses: 1" in str(report.notice) for report in told)


def segmented(path, membranes, size=NM10, **keywords):
    raw = Volume((255 - 200 * membranes).astype(np.uint8), size)
    job = Job.of(raw, None, {"method": "mean"}, boundaries=membranes)
    segment_into_project(path, job, quiet, **keywords)
    return Project.open(path)


def test_segmenting_again_carries_work_to_the_same_image_only(tmp_path):
    path, membranes = tmp_path / "p.emseg", np.zeros((12, 24, 40), np.float32)
    membranes[..., 9::10] = 1
    with segmented(path, membranes, None) as first:
        assert first.voxel_size is None
        assert first.labels[A] != first.labels[B]
        first.voxel_size = NM10
        first.merge(A, B)
        first.add_synapses([(A, C)])
    with segmented(path, membranes, None, overwrite=True) as second:
        assert second.labels[A] == second.labels[B]
        assert (len(second.synapses), second.voxel_size) == (1, NM10)
    with segmented(path, np.roll(membranes, 3, axis=2), overwrite=True) as other:
        assert (len(other.synapses), other.constraints) == (0, [])
    with Project.open(tmp_path / "p-before-2.emseg") as kept:
        assert len(kept.synapses) == 1


@pytest.mark.parametrize("work", ["undone edit", "own file", "damage", None])
def test_only_a_project_without_any_work_is_discarded(make, slabs, tmp_path, work):
    with make(slabs) as old:
        path = old.folder
        if work == "undone edit":
            old.merge(A, B)
            old.undo()
    if work in ("own file", "damage"):
        (path / ("notes.txt" if work == "own file" else "journal.sqlite")).write_text("mine")
    with pytest.raises(InputError, match="exists already") as refusal:
        Project.create(path, slabs)
    assert ("overwrite" in str(refusal.value)) == (work is None)
    again(old, slabs, progress=quiet).close()
    assert len(list(tmp_path.iterdir())) == (2 if work else 1)


def test_a_project_that_appears_during_the_run_is_not_replaced(make, slabs, tmp_path):
    with make(slabs) as other:
        other.merge(A, B)

    def copy_it_there(report):
        if report.stage == "Writing the project":
            shutil.copytree(other.folder, tmp_path / "p.emseg")

    with pytest.raises(InputError, match="exists already"):
        Project.create(tmp_path / "p.emseg", slabs, voxel_size=NM10, progress=copy_it_there)
    with Project.open(tmp_path / "p.emseg") as project:
        assert project.labels[A] == project.labels[B]


def test_decisions_hold_only_for_the_image_that_they_were_made_on(make, slabs, tmp_path, capsys):
    raw, other = np.random.default_rng(0).integers(0, 255, (2, *slabs.shape), np.uint8)
    with make(slabs, raw=raw, boundaries=np.float32(raw > 200), progress=quiet) as project:
        project.merge(A, B)
        project.merge(C, D)
    assert decisions_for(Volume(255 - raw), project.folder) == project.constraints
    assert decisions_for(Volume(raw[..., :20]), project.folder) == project.constraints[:1]
    np.save(name := str(tmp_path / "other.npy"), other)
    for command, output in (("segment", "out.tif"), ("segment", "out.emseg"), ("train", "model")):
        arguments = [name, "--constraints", str(project.folder), "-o", str(tmp_path / output)]
        assert main([command, *arguments]) == 2
        assert "another image" in capsys.readouterr().err
