import csv
import json
import zipfile

import DracoPy
import numpy as np
import pandas as pd
import pytest
import trimesh
from helpers import SAMPLE, quiet

from napari_emseg import Cancelled, InputError, Project, Volume, read_volume, segment
from napari_emseg.cli import main
from napari_emseg.io.shapes import meshes
from napari_emseg.proofread.export import shapes as export_shapes

SIZE, OFFSET = (40, 4, 5), (400, -80, 1000)
BAR, NOTE = 2**53 + 1, '<b>"é"</b> #done\n1 0 0 0 0 1 -1'
BAR_FACES = (np.array([[2.5, 3.5, 1.5], [5.5, 8.5, 67.5]]) * SIZE + OFFSET)[:, ::-1]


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


@pytest.mark.parametrize("name", ["a.h5", "a.tif", "slices", "a.precomputed"])
def test_labels_keep_their_place_and_their_ids(project, tmp_path, name):
    project.export(tmp_path / name)
    back = read_volume(tmp_path / name)
    assert np.array_equal(back.data, project.labels)
    assert (back.voxel_size, back.offset) == (SIZE, OFFSET)


def test_70_000_objects(make, tmp_path):
    labels = np.arange(70_000).reshape(7, 100, 100)
    make(labels).export(tmp_path / "a.tif")
    assert np.array_equal(read_volume(tmp_path / "a.tif").data, labels)


@pytest.mark.parametrize("suffix", ["ply", "obj", "glb"])
def test_meshes_are_closed_outward_and_to_scale(project, tmp_path, suffix):
    project.export(tmp_path / f"all.{suffix}")
    project.export(tmp_path / f"bar.{suffix}", neurons=[2**53 + 1])
    everything, bar = (trimesh.load_mesh(tmp_path / f"{name}.{suffix}") for name in ("all", "bar"))
    if suffix == "glb":  # in metres
        everything, bar = everything.apply_scale(1e9), bar.apply_scale(1e9)
    np.testing.assert_allclose(bar.bounds, BAR_FACES)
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


def test_a_skeleton_for_each_neuron(project, tmp_path, monkeypatch):
    monkeypatch.setattr(export_shapes, "_SHAPES_AT_ONCE", 1)
    project.mark(BAR, status="done", note=NOTE)
    project.export(tmp_path / "a.swc.zip", notes=True)
    with zipfile.ZipFile(tmp_path / "a.swc.zip") as archive:
        assert archive.namelist() == ["7.swc", f"{BAR}.swc"]
        lines = archive.read(f"{BAR}.swc").decode("ascii").splitlines()
    meta = json.loads(lines[1].removeprefix("# Meta:"))
    assert meta == {"id": BAR, "units": "nm", "status": "done", "note": NOTE}
    project.export(tmp_path / "bar.swc", neurons=[BAR])
    assert np.array_equal(np.loadtxt(lines), np.loadtxt(tmp_path / "bar.swc"))


def test_glb_has_names_notes_and_colours(project, tmp_path):
    def colours_in(name):
        meshes = trimesh.load_scene(tmp_path / name).geometry.items()
        return {name: tuple(mesh.visual.material.baseColorFactor) for name, mesh in meshes}

    project.mark(BAR, note=NOTE)
    project.export(tmp_path / "all.glb")
    project.export(tmp_path / "bar.glb", neurons=[BAR], notes=True)
    colours = colours_in("all.glb")
    assert colours["neuron_7"] != colours[f"neuron_{BAR}"]
    assert colours_in("bar.glb") == {f"neuron_{BAR}": colours[f"neuron_{BAR}"]}
    content = (tmp_path / "bar.glb").read_bytes()
    _, _, total, described = np.frombuffer(content, "<u4", 4)
    assert (total, described % 4) == (len(content), 0)
    (node,) = json.loads(content[20 : 20 + described])["nodes"]
    assert node["extras"] == {"id": str(BAR), "status": "to do", "note": NOTE}


def test_neurons_that_touch_differ_in_colour(make, tmp_path):
    labels = np.random.default_rng(0).integers(1, 31, (12, 12, 12))  # each touches all the others
    make(labels).export(tmp_path / "a.glb")
    meshes = trimesh.load_scene(tmp_path / "a.glb").geometry.values()
    assert len({tuple(mesh.visual.material.baseColorFactor) for mesh in meshes}) == 30


def test_a_glb_past_its_limit_is_refused(project, tmp_path, monkeypatch):
    monkeypatch.setattr(meshes, "_MOST_BYTES", 1000)
    with pytest.raises(InputError, match="choose fewer"):
        project.export(tmp_path / "a.glb")
    assert not (tmp_path / "a.glb").exists()


def test_neuroglancer_gets_shapes_that_lie_on_the_labels_and_properties(project, tmp_path):
    root = tmp_path / "a.precomputed"
    project.mark(BAR, status="done", note=NOTE)
    project.export(root, notes=True)
    info = json.loads((root / "info").read_text())
    assert not any(":" in file.name for file in root.rglob("*"))  # Windows could not copy it

    manifest = (root / info["mesh"] / f"{BAR}.index").read_bytes()
    sides, corner = np.frombuffer(manifest, "<f4", 6).reshape(2, 3)
    fragment = (root / info["mesh"] / str(BAR)).read_bytes()
    assert (len(manifest), int.from_bytes(manifest[-4:], "little")) == (64, len(fragment))
    decoded = DracoPy.decode(fragment)
    mesh = trimesh.Trimesh(corner + decoded.points / 65535 * sides, decoded.faces)
    np.testing.assert_allclose(mesh.bounds, np.array([[202, -16, 13], [268, -11, 16]]) * SIZE[::-1])
    assert mesh.is_watertight
    assert mesh.volume == pytest.approx(990 * 800, rel=0.08)

    content = (root / info["skeletons"] / str(BAR)).read_bytes()
    count, links = np.frombuffer(content, "<u4", 2)
    assert (links, len(content)) == (count - 1, 8 + 16 * count + 8 * links)
    points = np.frombuffer(content, "<f4", 3 * count, 8).reshape(-1, 3)[:, ::-1]
    voxels = (points - OFFSET) / SIZE
    assert voxels.mean(axis=0) == pytest.approx([4.5, 6.5, 35], rel=0.05)
    assert np.all(project.labels[tuple(voxels.astype(int).T)] == BAR)
    edges = np.frombuffer(content, "<u4", 2 * links, 8 + 12 * count).reshape(-1, 2)
    assert np.linalg.norm(np.diff(points[edges], axis=1), axis=2).sum() == pytest.approx(330, 0.02)

    def properties():
        return json.loads((root / info["segment_properties"] / "info").read_text())["inline"]

    assert properties()["ids"] == ["7", str(BAR)]
    note, status, _, size, volume = properties()["properties"]
    assert (note["values"], size["values"]) == (["", NOTE], [735, 990])
    assert [status["tags"][tag] for (tag,) in status["values"]] == ["to-do", "done"]
    assert volume["values"] == pytest.approx([735 * 800e-9, 990 * 800e-9])

    project.export(root, neurons=[7], overwrite=True)
    assert properties()["ids"] == ["7"]
    assert not list(root.rglob(f"{BAR}*"))
    assert np.unique(read_volume(root).data).tolist() == [0, 7]


@pytest.mark.parametrize("name", ["a.precomputed", "a.glb", "a.swc.zip"])
def test_a_neuron_of_one_voxel_and_none_at_all(make, tmp_path, name):
    project = make(np.full((1, 1, 1), 2**63 + 5, np.uint64))
    project.export(tmp_path / name)

    def holds_it():
        if name == "a.precomputed":
            return bool(list((tmp_path / name).rglob(str(2**63 + 5))))
        return str(2**63 + 5).encode() in (tmp_path / name).read_bytes()

    assert holds_it()
    project.paint([(0, 0, 0)], 0)
    project.export(tmp_path / name, overwrite=True)
    assert not holds_it()


def test_the_table_and_the_log(project, tmp_path):
    project.mark(7, status="unsure", note='=HYPERLINK("x"), é\nline')
    project.merge((4, 6, 3), (4, 15, 9))
    project.undo()
    project.export(tmp_path / "n.csv")
    project.export(tmp_path / "e.csv", table="edits")
    block, bar = rows_of(tmp_path / "n.csv")
    first = list(block.values())[:5]
    assert first == ["7", "735", "588000", "unsure", '\'=HYPERLINK("x"), é\nline']
    assert (bar["neuron"], bar["voxels"], bar["status"]) == (f"\t{BAR}", "990", "to do")
    log = rows_of(tmp_path / "e.csv")
    assert [f"{row['event']} {row['action']}" for row in log] == [
        "do paint",
        "do mark unsure",
        "do merge",
        "undo merge",
    ]
    assert [log[2][f"{axis}_nm"] for axis in "xyz"] == ["1015", "-56", "560"]


def bytes_of(path):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            return b"".join(map(archive.read, archive.namelist()))
    return b"".join(file.read_bytes() for file in (path, *path.rglob("*")) if file.is_file())


@pytest.mark.parametrize("suffix", ["glb", "obj", "ply", "swc", "swc.zip", "precomputed"])
def test_files_to_publish_hold_no_note_and_claim_no_unit_that_is_unknown(tmp_path, suffix):
    with Project.create(tmp_path / "p.emseg", np.ones((3, 4, 5), np.uint8), progress=quiet) as bare:
        bare.mark(1, note="between us")
        bare.export(tmp_path / f"a.{suffix}", progress=quiet)
        for table in ("neurons", "edits"):
            bare.export(tmp_path / f"{table}.csv", table=table, progress=quiet)
            assert "nm" not in "".join(rows_of(tmp_path / f"{table}.csv")[0])
    content = bytes_of(tmp_path / f"a.{suffix}")
    assert not any(word in content for word in (b"between us", b"nm", b"um3", b"1e-09"))


def test_long_ids_are_text_to_a_spreadsheet_and_exact_to_pandas(make, tmp_path):
    ids = [7, 10**15 - 1, 10**15 + 1, 2**63 + 5]
    project = make(np.array([[ids]], np.uint64))
    project.add_synapses([((0, 0, 3), (0, 0, 2))])
    project.mark(ids[3], status="done")
    for table in ("neurons", "connections", "edits"):
        project.export(tmp_path / f"{table}.csv", table=table)
    assert [row["neuron"].isdigit() for row in rows_of(tmp_path / "neurons.csv")] == [1, 1, 0, 0]
    assert pd.read_csv(tmp_path / "neurons.csv")["neuron"].tolist() == ids
    assert pd.read_csv(tmp_path / "connections.csv")["bodyId_pre"].tolist() == ids[3:]
    assert rows_of(tmp_path / "edits.csv")[-1]["neurons"] == f"\t{ids[3]}"


@pytest.mark.parametrize("name", ["a.glb", "a.csv", "a.h5", "a.precomputed", "fragments.zarr"])
def test_no_export_lands_in_its_project(project, name):
    with pytest.raises(InputError, match="the input"):
        project.export(project.folder / name, overwrite=True)


def test_a_file_that_appears_meanwhile_is_kept(project, tmp_path):
    path = tmp_path / "a.glb"
    with pytest.raises(InputError, match="exists already"):
        project.export(path, progress=lambda _: path.write_text("theirs"))
    assert path.read_text() == "theirs"


@pytest.mark.parametrize("name", ["a.obj", "a.glb", "a.swc.zip", "a.precomputed"])
def test_a_failed_export_leaves_the_old_one(project, tmp_path, name):
    def cancel_halfway(report):
        if report.fraction and report.stage.startswith(("Making", "Tracing")):
            raise Cancelled

    def contents():
        return {file: file.is_file() and file.read_bytes() for file in folder.rglob("*")}

    (folder := tmp_path / "out").mkdir()
    project.export(folder / name, neurons=[7])
    before = contents()
    with pytest.raises(InputError, match="exists already"):
        project.export(folder / name)
    with pytest.raises(Cancelled):
        project.export(folder / name, overwrite=True, progress=cancel_halfway)
    assert contents() == before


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
