import csv

import numpy as np
import pytest
import trimesh
from helpers import SAMPLE

from napari_emseg import Cancelled, InputError, Project, Volume, read_volume, segment
from napari_emseg.cli import main

SIZE, OFFSET = (40, 4, 5), (400, -80, 1000)


@pytest.fixture
def project(make):
    """A bar along x, which a stroke extends past its old box, and a block beside it."""
    labels = np.zeros((9, 20, 70), np.uint64)
    labels[3:6, 4:9, 2:40], labels[1:8, 12:19, 5:20] = 2**53 + 1, 7
    project = make(Volume(labels, SIZE, OFFSET), voxel_size=None)
    project.paint(np.argwhere(np.ones((3, 5, 28))) + np.array([3, 4, 40]), 2**53 + 1)
    return project


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", ["a.h5", "a.tif", "slices"])
def test_labels_keep_their_place_and_their_ids(project, tmp_path, name):
    project.export(tmp_path / name)
    back = read_volume(tmp_path / name)
    assert np.array_equal(back.data, project.labels)
    assert (back.voxel_size, back.offset) == (SIZE, OFFSET)


def test_70_000_objects(make, tmp_path):
    labels = np.arange(70_000).reshape(7, 100, 100)
    make(labels).export(tmp_path / "a.tif")
    assert np.array_equal(read_volume(tmp_path / "a.tif").data, labels)


@pytest.mark.parametrize("suffix", ["ply", "obj"])
def test_meshes_are_closed_outward_and_in_nm(project, tmp_path, suffix):
    project.export(tmp_path / f"all.{suffix}")
    project.export(tmp_path / f"bar.{suffix}", neurons=[2**53 + 1])
    everything, bar = (trimesh.load_mesh(tmp_path / f"{name}.{suffix}") for name in ("all", "bar"))
    faces = np.array([[2.5, 3.5, 1.5], [5.5, 8.5, 67.5]]) * SIZE + OFFSET
    np.testing.assert_allclose(bar.bounds, faces[:, ::-1])
    assert everything.is_watertight
    assert everything.volume == pytest.approx(np.count_nonzero(project.labels) * 800, rel=0.06)
    assert b"9007199254740993" in (tmp_path / f"bar.{suffix}").read_bytes()


def test_skeletons_are_trees_inside_their_neurons(project, tmp_path):
    project.split([(4, 6, 45)], [(4, 6, 66)])
    project.export(tmp_path / "a.swc")
    node, _, x, y, z, radius, parent = np.loadtxt(tmp_path / "a.swc").T
    assert np.array_equal(node, np.arange(1, len(node) + 1))
    assert np.all(parent < node)
    assert np.count_nonzero(parent == -1) == 3
    assert radius.min() > 0
    voxels = np.rint((np.column_stack([z, y, x]) - OFFSET) / SIZE).astype(int)
    assert np.all(project.labels[tuple(voxels.T)])
    assert voxels[:, 2].max() > 60


def test_the_table_and_the_log(project, tmp_path):
    project.mark(7, status="unsure", note='=HYPERLINK("x"), é\nline')
    project.merge((4, 6, 3), (4, 15, 9))
    project.undo()
    project.export(tmp_path / "n.csv")
    project.export(tmp_path / "e.csv", table="edits")
    block, bar = rows_of(tmp_path / "n.csv")
    assert list(block.values()) == ["7", "735", "588000", "unsure", '\'=HYPERLINK("x"), é\nline']
    assert (bar["neuron"], bar["voxels"], bar["status"]) == ("9007199254740993", "990", "to do")
    log = rows_of(tmp_path / "e.csv")
    assert [f"{row['event']} {row['action']}" for row in log] == [
        "do paint",
        "do mark unsure",
        "do merge",
        "undo merge",
    ]
    assert [log[2][f"{axis}_nm"] for axis in "xyz"] == ["1015", "-56", "560"]


def test_a_failed_export_leaves_the_old_file(project, tmp_path):
    def cancel_halfway(report):
        if report.fraction:
            raise Cancelled

    (tmp_path / "a.obj").write_text("old")
    with pytest.raises(InputError, match="exists already"):
        project.export(tmp_path / "a.obj")
    with pytest.raises(Cancelled):
        project.export(tmp_path / "a.obj", overwrite=True, progress=cancel_halfway)
    assert (tmp_path / "a.obj").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2


def test_from_the_command_line_to_a_project_and_back(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    raw = f"{SAMPLE}:raw"
    assert main(["segment", raw, "-o", "a.emseg"]) == 0
    with Project.open("a.emseg") as project:
        assert np.array_equal(project.labels, segment(read_volume(raw)))
        project.merge((0, 0, 0), (39, 95, 95))
        assert main(["export", "a.emseg", "-o", "a.h5"]) == 0
        assert np.array_equal(read_volume("a.h5").data, project.labels)
    again = ["segment", raw, "-o", "b.emseg", "--constraints", "a.emseg", "--seed-smoothing", "20"]
    assert main(again) == 0
    with Project.open("b.emseg") as carried:
        assert carried.constraints == [((0, 0, 0), (39, 95, 95), True)]
    capsys.readouterr()
    for bad in (again, ["export", "a.h5", "-o", "x.h5"], ["export", "a.emseg", "-o", "x.doc"]):
        assert main(bad) == 2
        assert len(capsys.readouterr().err.splitlines()) == 1
