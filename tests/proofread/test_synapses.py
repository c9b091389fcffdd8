import csv
import json
from collections import Counter

import h5py
import numpy as np
import pytest
from helpers import cells, quiet

from napari_emseg import InputError, Project, Volume
from napari_emseg.cli import main

A, B, C, D = ((4, 6, x) for x in (5, 15, 25, 35))


def table_in(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["bodyId_pre", "bodyId_post", "weight"]
    return {(int(pre), int(post)): int(weight) for pre, post, weight in rows}


def test_connections_follow_every_edit_and_undo(make, tmp_path):
    rng, labels = np.random.default_rng(0), cells((6, 12, 12), 8, 0).astype(np.uint64) + 2**53
    project = make(labels)
    project.add_synapses(rng.integers(0, labels.shape, (60, 2, 3)), progress=quiet)
    sites = project.synapses

    def check(project):
        ends = project.labels[...][tuple(project.synapses.T)].T.tolist()
        counted = Counter(tuple(pair) for pair in ends if all(pair))
        project.export(tmp_path / "c.csv", table="connections", overwrite=True)
        assert table_in(tmp_path / "c.csv") == counted
        neuron = next(iter(counted))[0]
        others = {
            n
            for pair in counted
            if neuron in pair
            for n in pair
            if n != neuron or pair[0] == pair[1]
        }
        assert set(project.partners(neuron)) == {
            (other, counted[other, neuron], counted[neuron, other]) for other in others
        }

    mates = np.argwhere(labels == labels[tuple(sites[0, 0])])
    for edit in (
        lambda: project.split(mates[:1], mates[-1:]),
        lambda: project.merge(*next(p for p in sites if len({*labels[tuple(p.T)]}) == 2)),
        lambda: project.paint(sites[3:6, 0], 0),
        lambda: project.delete_synapses(sites[2:5]),
        lambda: project.paint(sites[:9, 0], None),
        lambda: project.add_synapses(sites[3]),
    ):
        edit()
        check(project)
    assert len(project.synapses) == 58
    project.close()
    with Project.open(project.folder) as again:
        for _ in range(6):
            check(again)
            again.undo()
        assert sorted(again.synapses.tolist()) == sites.tolist()


def test_each_kind_of_file_gives_the_same_pairs(make, slabs, tmp_path):
    project = make(Volume(slabs, offset=(100, 0, 50)))
    (tmp_path / "a.csv").write_text(
        "post_x,post_y,post_z,x_pre,y_pre,z_pre\n15,6,4,5,6,4\n25,6,4,5,6,4\n,,,35,6,4\n"
    )
    a, b, c, d = ({"location": (x, slabs.shape[1] - 1 - y, z)} for z, y, x in (A, B, C, D))
    data = [{"T-bar": d}, {"T-bar": a, "partners": [b, c]}]
    (tmp_path / "a.json").write_text(json.dumps({"data": data}))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["annotations/locations"] = np.multiply([C, D, A, B], 10.0) + np.array([100, 0, 50])
        file["annotations/ids"] = np.array([7, 2, 2**60, 5], np.uint64)
        file["annotations/presynaptic_site/partners"] = np.array(
            [[2**60, 7], [2**60, 5]], np.uint64
        )
    for name in ("a.csv", "a.json", "a.h5"):
        with pytest.warns(UserWarning, match="1 sites in .* have no partner|offset") as told:
            project.add_synapses(tmp_path / name)
        assert "no partner" in str(told[-1].message)
        assert project.synapses.tolist() == np.array([(A, B), (A, C)]).tolist()
        project.undo()
    arguments = ["export", str(project.folder), "-o", str(tmp_path / "c.csv")]
    assert main([*arguments, "--table", "connections"]) != 0
    assert main([*arguments, "--synapses", str(tmp_path / "a.csv")]) != 0
    arguments += ["--table", "connections", "--synapses", str(tmp_path / "a.csv")]
    assert main([*arguments, "--neurons", "255"]) == 0
    assert table_in(tmp_path / "c.csv") == {(3, 255): 1}


def test_what_is_guessed_or_left_out_is_told_and_bad_input_changes_nothing(make, slabs, tmp_path):
    project, path = make(slabs), tmp_path / "a.csv"
    path.write_text("z1,y1,x1,z2,y2,x2\n4,6,5,4,6,15\n4,6,5,4,6,15\n4,6,5,4,0,10\n4,6,5,4,6,99\n")
    notices = []
    for _ in range(2):
        project.add_synapses(path, progress=lambda report: notices.append(report.notice))
    for words in ("first point", "outside", "count once", "on no neuron", "already"):
        assert words in " ".join(notices)
    path.write_text("z,y,x\n4,6,5\n4,6,15\n")
    for bad, message in (
        (path, "which sites are partners"),
        ([A, B, C], "two voxels"),
        ([(A, (4, 6, np.nan))], "two voxels"),
        ([(A, (4, 6, 1e30))], "none of the 1"),
    ):
        with pytest.raises(InputError, match=message):
            project.add_synapses(bad)
    with pytest.raises(InputError, match="no synapse from"):
        project.delete_synapses([(A, B), (B, A)])
    assert (len(project.synapses), project.partners(5)) == (2, [(3, 1, 0)])
    assert [project.undo(), project.undo()] == [True, False]


def test_ranked_by_connections_a_twig_with_synapses_goes_before_a_trunk_without(make):
    labels = np.zeros((40, 30, 30), np.uint8)
    labels[:20, :12, :12], labels[20:, :12, :12] = 1, 2
    labels[:20, 22:, 22:], labels[20:, 22:, 22:] = 3, 4
    project = make(labels)

    def asked():
        return {int(project.labels[point]) for point in project.next_question().points}

    with pytest.raises(InputError, match="no synapses"):
        project.rank_by = "connections"
    project.add_synapses([((z, 28, 28), (z + 20, 28, 28)) for z in range(3)])
    assert asked() == {1, 2}
    project.rank_by = "connections"
    assert asked() == {3, 4}
    project.add_synapses([((z, 5, 5), (z + 20, 5, 5)) for z in range(19)])
    assert asked() == {1, 2}
    project.undo()
    assert asked() == {3, 4}
