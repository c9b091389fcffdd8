import itertools
import json

import h5py
import numpy as np
import pytest
from helpers import cells, quiet, real_data

from napari_emseg import InputError, InputWarning, Volume, evaluate
from napari_emseg.io.tables.synapses import read_terminals
from napari_emseg.measure import nri

POINTS = np.array([[1, 20, 3], [2, 5, 6], [3, 8, 1200], [0, 11.5, 12]])


def nri_of(segments, neurons, **keywords):
    """One terminal in each voxel of a row, with voxels too far apart to borrow an id."""
    volumes = (Volume(np.array([[ids]], np.uint64), (100,) * 3) for ids in (segments, neurons))
    terminals = [(0, 0, x) for x in range(len(neurons))]
    scores = evaluate(*volumes, keep_borders=True, synapses=terminals, **keywords)
    return scores.nri, scores.nri_precision, scores.nri_recall


@pytest.mark.parametrize(
    ("segments", "neurons", "expected"),
    [
        ([7, 7, 9, 9], [1, 1, 2, 2], (1, 1, 1)),
        ([1, 1, 2, 2], [1, 1, 1, 1], (1 / 2, 1, 2 / 6)),  # a neuron in halves keeps 2 of 6 pairs
        ([1, 1, 1, 1, 1], [1, 1, 1, 2, 2], (8 / 14, 4 / 10, 1)),  # a merge invents 6 pairs
        ([1, 1, 1, 2, 2, 2], [1, 1, 1, 1, 2, 2], (8 / 13, 4 / 6, 4 / 7)),  # one spine misplaced
        ([0, 0, 1, 1], [1, 1, 1, 1], (2 / 7, 1, 1 / 6)),  # 0 connects nothing
        ([2**63 + 1, 2**63 + 2], [1, 1], (0, 1, 0)),
    ],
)
def test_worked_examples(segments, neurons, expected):
    assert nri_of(segments, neurons) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_against_counting_every_pair(seed):
    labels, truth = cells((6, 20, 20), 9, seed), cells((6, 20, 20), 5, seed + 9)
    voxels = np.unique(np.random.default_rng(seed).integers(0, truth.shape, (40, 3)), axis=0)
    together = [
        (labels[*a] == labels[*b], truth[*a] == truth[*b])
        for a, b in itertools.combinations(voxels, 2)
    ]
    expected = 2 * np.all(together, axis=1).sum() / np.sum(together)
    repeated = np.r_[voxels, voxels[:9] + 0.2]
    assert evaluate(labels, truth, synapses=repeated).nri == pytest.approx(expected)
    assert not hasattr(evaluate(labels, truth), "nri")


def test_terminals_on_membranes_and_outside():
    truth = np.repeat([[[1, 1, 1, 0, 0, 2, 2, 2]]], 3, axis=1)
    terminals = [(0, 1, 0), (0, 1, 3), (0, 1, 4), (0, 1, 7), (0, 1, -1), (5, 1, 1)]
    with pytest.warns(InputWarning, match="leaves out 2 of 6"):
        scores = evaluate(np.ones_like(truth), truth, synapses=terminals)
    assert (scores.nri_precision, scores.nri_recall) == (2 / 6, 1)
    with pytest.raises(InputError, match="check their axes and units"):
        evaluate(truth, truth, synapses=terminals[-3:])
    with pytest.raises(InputError, match="not rows of z, y, x"):
        evaluate(truth, truth, synapses=[1, 2])


def test_a_terminal_on_no_label_takes_the_nearest_within_reach(monkeypatch):
    monkeypatch.setattr(nri, "_READ_AT_ONCE", (2, 9, 7))
    rng, size = np.random.default_rng(0), (30, 11, 7)
    labels = rng.integers(1, 99, (5, 20, 30)) * (rng.random((5, 20, 30)) < 0.004)
    voxels, filled = np.argwhere(labels >= 0), np.argwhere(labels)
    away = np.linalg.norm((voxels[:, None] - filled) * size, axis=2)
    expected = labels[tuple(filled[away.argmin(axis=1)].T)] * (away.min(axis=1) <= 50)
    assert 0.2 < np.mean(expected > 0) < 0.8
    assert np.array_equal(nri._objects_at(labels, voxels, size), expected)


def test_every_format_gives_the_same_score(tmp_path):
    size, offset = np.array([40, 4, 4]), np.array([400, 80, 8])
    labels, truth = cells((6, 20, 30), 9, 0), Volume(cells((6, 20, 30), 5, 1), size, tuple(offset))
    voxels = np.random.default_rng(0).integers(0, labels.shape, (30, 3))
    np.savetxt(tmp_path / "a.csv", voxels[:, ::-1], "%d", ",", header="x,y,z", comments="")
    in_um = (voxels * size + offset) / 1000
    np.savetxt(tmp_path / "b.csv", in_um, "%g", ",", header="z (um),y (um),x (um)", comments="")
    for name, places in (("down.json", voxels), ("c.json", voxels * (1, -1, 1) + (0, 19, 0))):
        sites = [{"location": place[::-1]} for place in places.tolist()]
        data = [{"T-bar": sites[i], "partners": sites[i + 1 : i + 3]} for i in range(0, 30, 3)]
        (tmp_path / name).write_text(json.dumps({"data": data}))
    with h5py.File(tmp_path / "d.hdf", "w") as file:
        file["annotations/locations"] = np.r_[voxels * size + offset - 100, [offset - 100]]
        file["annotations/types"] = ["presynaptic_site", "postsynaptic_site"] * 15 + ["synapse"]
        file["annotations"].attrs["offset"] = (100, 100, 100)
    expected = evaluate(labels, truth, synapses=voxels)
    assert 0 < expected.nri < 1
    for name in ("a.csv", "b.csv", "c.json", "d.hdf"):
        assert evaluate(labels, truth, synapses=tmp_path / name, progress=quiet) == expected
    assert evaluate(labels, truth, synapses=tmp_path / "down.json", synapse_y="down") == expected
    with pytest.raises(InputError, match="no voxel size"):
        evaluate(labels, truth.data, synapses=tmp_path / "d.hdf", progress=quiet)


def test_neuroproofs_own_file():
    terminals = read_terminals(real_data("formats/neuroproof-synapses.json"))
    assert terminals.points.shape == (6, 3)
    assert terminals.points[0].tolist() == [36, 118, 45]
    assert terminals.y_runs == "up"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("z,y,x\n1,20,3\n2,5,6\n3,8,1200\n0,11.5,12", "utf-8"),
        (
            "Café\r\n\r\nX; Y; Z; n\r\n3;20;1;é\r\n6;5;2\r\n;;\r\n1200;8;3\r\n12;11,5;0\r\n",
            "cp1252",
        ),
        (
            "preZ\tpreY\tpreX\tpostZ\tpostY\tpostX\n1\t20\t3\t2\t5\t6\n3\t8\t1200\t\t\t\n0\t11.5\t12",
            "utf-16",
        ),
        (
            'index,axis-0,axis-1,axis-2\n0,"1",20,3\n1,2,5,6\n2,3,8,1.2E+03\n3,0,11.5,12\n',
            "utf-8-sig",
        ),
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "s.csv").write_bytes(text.encode(encoding))
    terminals = read_terminals(tmp_path / "s.csv")
    assert np.array_equal(terminals.points, POINTS)
    assert not terminals.in_nm


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("s.csv", "1,2,3\n4,5,6", "no row that names"),
        ("s.csv", "z,y,x\n", "holds no synapses"),
        ("s.csv", "z,y,x\n1,2,3\n1,two,3", "'two' in line 3"),
        ("s.csv", "z,y,x\n1,2,nan", "not a coordinate"),
        ("s.csv", "z,y,x\n1,2,5,3", "more cells"),
        ("s.csv", "z;y;x\n1;2;1.200", "thousands"),
        ("s.csv", "z,y,x,x\n1,2,3,4", "more than one"),
        ("s.csv", "z,y,x,post_y,post_x\n1,2,3,4,5", "lacks one"),
        ("s.csv", "z,y_nm,x_nm\n1,2,3", "only some"),
        ("s.json", "[]", "T-bars"),
        ("s.json", '{"data": [{"T-bar": {"location": [1, 2]}}]}', "damaged"),
        ("s.h5", "text", "damaged"),
        ("s.xlsx", "", "give CSV"),
    ],
)
def test_a_bad_file_is_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message) as error:
        read_terminals(tmp_path / name)
    assert name in str(error.value)
