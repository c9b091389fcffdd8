import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import NM10, ROOT, cells, quiet

from napari_emseg import InputError, Project, Volume, write_volume
from napari_emseg.cli import main

A, B, C, D = ((4, 6, x) for x in (5, 15, 25, 35))


@pytest.fixture
def ids(slabs):
    """Two in neuron 3, of which one reaches into 5, and one in 9."""
    ids = np.zeros(slabs.shape, np.uint64)
    ids[2:6, 2:5, 1:5], ids[2:6, 7:10, 4:12], ids[1:7, 3:9, 32:38] = 7, 2**53 + 1, 2
    return ids


def holders(project):
    table = project.object_table(progress=quiet)
    return dict(zip(table.object, table.neuron, strict=True))


def test_the_tables_have_each_object_s_sizes_and_each_neuron_s_share(make, tmp_path):
    z, y, x = np.indices((30, 30, 100))
    ids = ((z - 15) ** 2 + (y - 15) ** 2 + (x - 15) ** 2 <= 100).astype(np.uint16)
    ids[((z - 15) ** 2 + (y - 15) ** 2 <= 16) & (x >= 40)] = 300
    project = make(np.where(x < 30, 4, 8))
    with pytest.raises(InputError, match="no objects"):
        project.export(tmp_path / "o.csv", table="objects")
    project.add_objects(ids, "=Dense  core", progress=quiet)
    project.export(tmp_path / "o.csv", table="objects", progress=quiet)
    ball, rod = pd.read_csv(tmp_path / "o.csv").to_dict("records")
    assert (ball["class"], ball["neuron"], rod["neuron"]) == ("'=Dense core", 4, 8)
    assert ball["volume_nm3"] == 1000 * np.sum(ids == 1)
    assert ball["surface_nm2"] == pytest.approx(4 * np.pi * 100**2, rel=0.03)
    assert rod["length_nm"] == pytest.approx(600, rel=0.15)
    assert (ball["leaves_volume"], rod["leaves_volume"]) == (False, True)
    assert ids[rod["z"], rod["y"], rod["x"]] == 300
    row = project.measure([4], progress=quiet).iloc[0]
    assert row["=dense_core_count"] == 1
    assert row["=dense_core_volume_fraction"] == np.mean(ids[..., :30] == 1)
    project.voxel_size = 20, 20, 20
    (surface,) = project.object_table([4], progress=quiet).surface_nm2
    assert surface == pytest.approx(4 * ball["surface_nm2"])


@pytest.mark.parametrize("seed", range(2))
def test_an_object_is_its_holder_s_through_every_edit(make, seed):
    rng, labels = np.random.default_rng(seed), cells((8, 16, 16), 5, seed)
    ids = cells(labels.shape, 30, seed + 9)
    project = make(labels)
    project.add_objects(ids, progress=quiet)

    def check(project):
        now, clear = project.labels[...], 0
        for number, neuron in holders(project).items():
            found, counts = np.unique(now[ids == number], return_counts=True)
            assert counts[found == neuron] >= counts.max() - 0.3 * counts.sum()
            clear += counts.max() > 0.8 * counts.sum()
        assert clear > 5

    mates = np.argwhere(labels == labels[0, 0, 0])
    for edit in (
        lambda: project.split(mates[:1], mates[-1:]),
        lambda: project.merge((0, 0, 0), np.argwhere(labels != labels[0, 0, 0])[0]),
        lambda: project.paint(np.argwhere(ids == ids[tuple(rng.integers(0, 8, 3))]), None),
        lambda: project.paint(np.argwhere(ids == ids[7, 15, 15]), 0),
    ):
        edit()
        check(project)
    assert holders(project)[ids[7, 15, 15]] == 0
    project.close()
    with Project.open(project.folder) as again:
        for _ in range(5):
            check(again)
            again.undo()
        assert again.objects == {}


def test_the_commands_add_and_export_them(make, slabs, ids, tmp_path, capsys):
    (project := make(slabs)).close()
    write_volume(volume := tmp_path / "ids.h5", Volume(ids, NM10))
    (tmp_path / "s.csv").write_text("pre_z,pre_y,pre_x,post_z,post_y,post_x\n4,6,5,4,6,15\n")
    folder, table = str(project.folder), str(tmp_path / "t.csv")
    assert main(["add", folder]) != 0
    assert main(["add", folder, "--objects", str(volume), "--class", "spine"]) == 0
    assert main(["add", folder, "--synapses", str(tmp_path / "s.csv")]) == 0
    assert "3 objects of spine" in capsys.readouterr().out
    export = ["export", folder, "-o", table, "--overwrite", "--table"]
    assert main([*export, "objects", "--neurons", "3"]) == 0
    assert pd.read_csv(table).object.tolist() == [7, 2**53 + 1]
    assert main([*export, "synapses"]) == 0
    assert pd.read_csv(table).post_neuron.tolist() == [5]


def test_a_class_is_replaced_whole_and_others_stay(make, slabs, ids):
    project = make(slabs)
    read = project.object_reader(ids, "Mitochondrion")(quiet)
    project.paint(np.argwhere(ids == 7), 5)  # while a worker reads
    assert project.add_objects(read).objects
    assert holders(project) == {2: 9, 7: 5, 2**53 + 1: 3}
    with pytest.warns(UserWarning, match="each of its 3 pieces"):
        project.add_objects(ids > 0, "vesicle")
    project.add_objects(Volume(ids[:, :, 30:], NM10, (0, 0, 300)), progress=quiet)
    assert project.objects == {"mitochondrion": 1, "vesicle": 3}
    project.delete_objects("vesicle")
    assert holders(project) == {2: 9}
    for bad, message in (
        (ids[1:], "shape"),
        (0 * ids, "holds none"),
        (ids * 0.3, "not ids"),
        (np.random.default_rng(0).integers(0, 9, ids.shape), "many separate places"),
    ):
        with pytest.raises(InputError, match=message):
            project.add_objects(bad, progress=quiet)
    with pytest.raises(InputError, match="choose mitochondrion"):
        project.delete_objects("vesicle")
    project.undo()
    project.undo()
    assert project.objects == {"Mitochondrion": 3, "vesicle": 3}


def test_stored_objects_and_finds_open_whole(tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "data" / "format-4.emseg.zip") as file:
        file.extractall(tmp_path)
    with Project.open(tmp_path / "project.emseg") as project:
        table = project.object_table(progress=quiet)
        assert table.iloc[:, 1:4].to_numpy().tolist() == [[7, 1, 531], [9, 2, 1844]]
        assert project.next_synapse()[1:] == ((5, 6), 0.25, "candidate", 1)
        assert len(project.synapse_decisions[1]) == 1


def test_objects_go_through_combining_and_into_a_new_segmentation(make, slabs, ids, tmp_path):
    ann = make(slabs)
    with Project.open(shutil.copytree(ann.folder, tmp_path / "bo.emseg")) as bo:
        ann.paint([C], None)
        ann.add_objects(ids, progress=quiet)
        bo.paint(np.argwhere(ids == 2), 255)
        bo.merge(A, B)
        copies = ann.folder, bo.folder
        with Project.combine(tmp_path / "both.emseg", copies, progress=quiet) as both:
            assert holders(both) == {2: 255, 7: both.labels[A], 2**53 + 1: both.labels[A]}
        bo.add_objects(ids, progress=quiet)
        with pytest.warns(UserWarning, match="objects that several copies added"):
            Project.combine(tmp_path / "rivals.emseg", copies).close()
    later = make(Volume(slabs[:, :, 6:] // 2, NM10, (0, 0, 60)), work_from=ann.folder)
    table = later.object_table(progress=quiet)
    assert (table.neuron[0], table.voxels.tolist()) == (4, [216, 72])
    assert ids[table.z, table.y, table.x].tolist() == table.object.tolist()
