import numpy as np
import pandas as pd
import pytest
from helpers import quiet

from napari_emseg import Cancelled, InputError
from napari_emseg.cli import main
from napari_emseg.proofread import measuring

A, B, C = (10, 10, 20), (10, 10, 70), (10, 24, 50)


@pytest.fixture
def bars():
    """Neurons 3 and 5 meet end to end, and 3 starts on a face. 8 lies apart."""
    labels = np.zeros((20, 32, 100), np.uint8)
    labels[6:14, 6:14, :40], labels[6:14, 6:14, 40:90], labels[6:14, 22:28, 20:80] = 3, 5, 8
    return labels


@pytest.fixture
def counted(monkeypatch):
    """The voxels of each neuron that gets measured."""
    sizes, real = [], measuring.morphometry_of
    monkeypatch.setattr(
        measuring, "morphometry_of", lambda *given: sizes.append(given[0].voxels) or real(*given)
    )
    return sizes


def test_the_table_and_its_file(make, bars, tmp_path):
    project = make(bars)
    assert "synapses_in" not in project.measure()
    project.add_synapses([(A, B), (A, C), (C, B)])
    table = project.measure()
    assert table.neuron.tolist() == [3, 5, 8]
    assert table.cable_length_nm.tolist() == pytest.approx([400, 500, 600], rel=0.03)
    assert table.leaves_volume.tolist() == [True, False, False]
    assert (table.synapses_in.tolist(), table.synapses_out.tolist()) == ([0, 2, 1], [2, 0, 1])
    project.export(tmp_path / "a.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "a.csv", keep_default_na=False), table, check_dtype=False
    )
    assert project.measure([8, 3]).neuron.tolist() == [8, 3]
    with pytest.raises(InputError, match="no neuron with the id 4"):
        project.measure([4])


def test_only_what_an_edit_changes_is_measured_again(make, bars, counted):
    project = make(bars)
    before = project.measure()
    counted.clear()
    project.merge(A, B)
    assert project.measure().cable_length_nm.tolist() == pytest.approx([900, 600], rel=0.03)
    project.undo()
    pd.testing.assert_frame_equal(project.measure(), before)
    assert counted == [90 * 64]
    project.voxel_size = (20, 20, 20)
    assert project.measure([8]).cable_length_nm[0] == pytest.approx(1200, rel=0.03)


def test_another_stroke_of_the_same_size_is_not_mistaken_for_an_undone_one(make, bars):
    project, slab = make(bars), np.argwhere(np.ones((8, 6, 20))) + np.array([6, 22, 0])
    for start, tips in ((20, 2), (40, 4)):
        project.paint(slab + np.array([0, 0, start]), 0)
        assert project.measure([8]).tips[0] == tips
        project.undo()


def test_a_measurer_is_not_reached_by_later_edits_and_can_be_cancelled(make, bars):
    def cancel(report):
        raise Cancelled

    project = make(bars)
    measurer = project.measurer()
    project.merge(A, B)
    project.paint([C], 0)
    with pytest.raises(Cancelled):
        measurer.neurons(cancel)
    assert measurer.neurons(quiet)["cable_length_nm"] == pytest.approx([400, 500, 600], rel=0.03)


def test_without_a_voxel_size_all_is_in_voxels(make, bars, tmp_path):
    project = make(bars, voxel_size=None)
    assert project.measure([8]).cable_length_voxels[0] == pytest.approx(60, rel=0.03)
    assert project.skeleton(8).lengths.sum() == pytest.approx(60, rel=0.03)
    assert project.path_length((10, 24, 30), (10, 24, 70)) == pytest.approx(40, rel=0.03)
    for name, table in (("a.csv", "neurons"), ("b.csv", "contacts"), ("a.swc", "neurons")):
        project.export(tmp_path / name, table=table, progress=quiet)
        assert b"nm" not in (tmp_path / name).read_bytes()
    assert np.loadtxt(tmp_path / "a.swc")[:, 2].max() == pytest.approx(89, abs=0.5)


def test_the_table_of_contacts(make, bars, tmp_path):
    project, out = make(bars), tmp_path / "a.csv"
    main(["export", str(project.folder), "-o", str(out), "--table", "contacts"])
    assert pd.read_csv(out).to_dict("list") == {
        "neuron_a": [3],
        "neuron_b": [5],
        "area_nm2": [6400],
    }
    project.export(out, table="contacts", neurons=[8], overwrite=True)
    assert pd.read_csv(out).empty


def test_a_length_along_the_skeleton_goes_round_a_bend(make):
    labels = np.zeros((15, 70, 90), np.uint8)
    labels[5:10, 8:13, :80] = labels[5:10, 8:63, 75:80] = labels[5:10, 58:63, :80] = 7
    project = make(labels)
    assert project.path_length((7, 10, 17), (5, 62, 27)) == pytest.approx(1600, rel=0.07)
    assert project.path_length((5, 8, 31), (9, 12, 11)) == pytest.approx(200, abs=8)


def test_a_lost_section_leaves_no_open_end(make):
    labels = np.zeros((40, 30, 60), np.uint8)
    labels[:, 5:25, 5:20] = labels[:, 10:15, 45:50] = labels[:5, 10:15, 5:50] = 1
    whole = make(labels)
    labels[20] = 0
    broken = make(labels)
    assert broken.ends(1) == whole.ends(1) == []
    assert np.count_nonzero(broken.skeleton(1).parents < 0) == 1
