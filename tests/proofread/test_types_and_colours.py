"""Types and colours are edits, and no colour changes when a project is opened again."""

import contextlib
import hashlib
import json
import zipfile

import numpy as np
import pytest
from helpers import ROOT, cells, quiet

from napari_emseg import InputError, Project
from napari_emseg.cli import main
from napari_emseg.measure.colouring import palette, touching_pairs

A, B, C, D = ((4, 6, x) for x in (5, 15, 25, 35))  # in neurons 3, 5, 255 and 9 of the slabs


def said(project):
    now = project.snapshot()
    alive = {body: one for body, one in now.annotations.items() if now.sizes[body] and any(one[1:])}
    return {int(now.ids[body]): one[1:] for body, one in alive.items()}


def colours(project):
    ids = np.setdiff1d(project.labels[...], 0).tolist()
    return dict(zip(ids, map(tuple, project.colours(ids).tolist()), strict=True))


def assert_apart_and_kept(project):
    shown = colours(project)
    assert all(any(rgb) for rgb in shown.values())
    automatic = shown.keys() - {neuron for neuron, one in said(project).items() if one[2]}
    pairs = touching_pairs(project.labels[...]).tolist()
    assert all(shown[a] != shown[b] for a, b in pairs if {a, b} <= automatic)
    with Project.open(project.folder, read_only=True) as again:
        assert colours(again) == shown


def edit_at_random(project, rng):
    labels = project.labels[...]
    a, b = map(tuple, rng.integers(0, labels.shape, (2, 3)))
    with contextlib.suppress(InputError):
        match rng.integers(6):
            case 0:
                project.split([a], np.argwhere(labels == labels[a])[-1:])
            case 1:
                project.paint([a], [0, None, int(labels[b])][rng.integers(3)])
            case _:
                project.merge(a, b)


def test_the_palette_is_the_one_that_projects_have_stored():
    codes = np.rint(10 * palette()).astype(np.uint8)
    assert hashlib.sha256(codes).hexdigest()[:12] == "c556ef8bab8f"


def test_several_neurons_are_marked_as_one_edit(make, slabs):
    project = make(slabs)
    before = colours(project)
    change = project.mark(np.array([3, 9]), type=" β  Kenyon\ncell", colour="orange")
    assert (change.action, change.neurons, change.marks) == ("type and colour", (3, 9), True)
    assert said(project) == dict.fromkeys((3, 9), ("", "β Kenyon cell", "#ffa500"))
    assert project.mark({3, 9}, colour="#FFA500") is project.mark([], type="x") is None
    project.mark(3, type="", colour="")
    assert list(said(project)) == [9]
    assert colours(project) == before | {9: pytest.approx((1, 165 / 255, 0))}
    assert project.undo()
    assert project.undo()
    assert (said(project), colours(project)) == ({}, before)


@pytest.mark.parametrize("colour", ["#f00", " Red", "ff0000", (1, 0, 0), (255, 0, 0), (1, 0, 0, 1)])
def test_a_colour_has_many_spellings(make, slabs, colour):
    (project := make(slabs)).mark(3, colour=colour)
    assert project.colours(3).tolist() == [[1, 0, 0]]


def test_a_bad_mark_changes_nothing(make, slabs):
    project = make(slabs)
    colours = "reddish", (1, 0), (-1, 0, 0), (300, 0, 0), (np.nan, 0, 0), 5, {}, "rgb(300,0,0)"
    for keywords in ({"type": 5}, {"type": "x" * 201}, *({"colour": one} for one in colours)):
        with pytest.raises(InputError):
            project.mark(3, **keywords)
    for neurons in ([3, 4], [3, True], "3", [[3, 5]], [3, 2**70], None):
        with pytest.raises(InputError, match="no neuron"):
            project.mark(neurons, type="glia")
    assert not project.history()


def test_a_merge_keeps_the_larger_ones_and_a_split_leaves_them_with_the_id(make, slabs):
    project = make(slabs)
    project.merge(A, B)
    project.mark(3, type="axon")
    project.mark(255, type="glia", colour="red")
    project.merge(B, C)
    assert said(project) == {3: ("a part was glia", "axon", "#ff0000")}
    project.split([A, B], [C])
    assert list(said(project)) == [3]


@pytest.mark.parametrize("seed", range(2))
def test_touching_neurons_differ_and_reopening_and_undo_keep_every_colour(make, seed):
    project, rng = make(cells((4, 20, 20), 90, seed)), np.random.default_rng(seed)
    past = {0: colours(project)}
    for _ in range(25):
        edit_at_random(project, rng)
        assert_apart_and_kept(project)
        past[len(project.history())] = colours(project)
    first, last = past[0], past[max(past)]
    assert 0 < sum(first.get(neuron, rgb) != rgb for neuron, rgb in last.items()) < 25
    for count in sorted(past, reverse=True):
        assert colours(project) == past[count]
        project.undo()


@pytest.mark.parametrize("version", range(1, 5))
def test_a_project_of_any_format_takes_types_and_keeps_its_colours(tmp_path, version):
    with zipfile.ZipFile(ROOT / "tests" / "data" / f"format-{version}.emseg.zip") as file:
        file.extractall(tmp_path)
    with Project.open(tmp_path / "project.emseg") as project:
        assert (("réviewed", "basket cell", "#ff8800") in said(project).values()) == (version > 3)
        before, rng = colours(project), np.random.default_rng(version)
        project.mark(list(before), type="glia")
        assert colours(project) == before
        for _ in range(4):
            edit_at_random(project, rng)
        with Project.open(project.folder, read_only=True) as again:
            assert said(again) == said(project) != {}
        while project.undo():
            assert_apart_and_kept(project)
        while project.redo():
            assert_apart_and_kept(project)


def test_they_are_carried_over_by_position(make, slabs):
    old = make(slabs)
    old.mark([3, 9], type="axon")
    old.mark(5, colour="red")
    new = make(np.where(slabs == 5, 3, slabs) * np.uint32(2), work_from=old.folder)
    assert said(new) == {6: ("", "axon", "#ff0000"), 18: ("", "axon", "")}
    assert_apart_and_kept(new)


def test_they_are_exported(make, slabs, tmp_path):
    import trimesh

    project = make(slabs)
    project.mark(5, type="Kenyon cell", colour="red")
    project.export(tmp_path / "a.glb", neurons=[5], progress=quiet)
    (mesh,) = trimesh.load_scene(tmp_path / "a.glb").geometry.values()
    assert mesh.visual.material.baseColorFactor.tolist() == [255, 0, 0, 255]
    assert b'"type":"Kenyon cell"' in (tmp_path / "a.glb").read_bytes()
    project.export(tmp_path / "a.precomputed", neurons=[3, 5], progress=quiet)
    info = json.loads((tmp_path / "a.precomputed/segment_properties/info").read_text())
    found = {one["id"]: one for one in info["inline"]["properties"]}
    assert (found["type"]["type"], found["type"]["values"]) == ("label", ["", "Kenyon cell"])
    assert found["status"]["tags"] == ["to-do", "type:kenyon-cell"]
    assert found["status"]["values"] == [[0], [0, 1]]
    assert found["colour"]["values"][1] == "#ff0000"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("neuron,type\n3,Café²\n5,\n9,'+x\n", "utf-8"),
        ("Types\r\n\r\nCell Type;bodyId\r\n Café² ;3\r\n;\r\n+x;9.0\r\n", "cp1252"),
        ('id\tpt_root_id\tcell_type\n1\t3\t"Café²"\n2\t9\t+x\n3\t9\t+x', "utf-16"),
    ],
)
def test_types_come_from_a_table_as_people_save_it(make, slabs, tmp_path, text, encoding):
    (project := make(slabs)).mark(5, type="kept")
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    project.mark_from(tmp_path / "t.csv")
    assert {n: one[1] for n, one in said(project).items()} == {3: "Café²", 5: "kept", 9: "+x"}
    assert len(project.history()) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3,axon\n", "no row that names"),
        ("neuron,type\n3,axon\n3,glia\n", "line 3 .* a second type"),
        ("neuron,type\n3,axon\n7.2E+17,glia\n", "line 3 .* not a neuron's id"),
        ("neuron,colour\n3,red\n5,rot\n", "not a colour"),
        ("neuron,type\n4,axon\n", "check its ids"),
    ],
)
def test_an_unclear_table_is_refused_whole(make, slabs, tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        (project := make(slabs)).mark_from(tmp_path / "t.csv")
    assert not project.history()


def test_ids_that_the_project_lacks_are_told(make, slabs, tmp_path):
    (tmp_path / "t.csv").write_text("neuron,color\n3,red\n4,blue\n")
    (project := make(slabs)).mark_from(tmp_path / "t.csv", progress=(told := []).append)
    assert said(project) == {3: ("", "", "#ff0000")}
    assert "1 of the 2 neurons" in str(told[0].notice)


def test_the_table_of_neurons_can_be_filled_in_and_read_back(make, slabs, tmp_path, capsys):
    with make(slabs) as project:
        project.mark(9, type="=glia")
        project.export(table := tmp_path / "t.csv", progress=quiet)
    header, first, *rest = table.read_text("utf-8").splitlines()
    assert header.endswith(",type")
    table.write_text("\n".join([header, first + "axon", *rest]), "utf-8")
    assert main(["mark", str(project.folder), str(table)]) == 0
    assert "of 1 neurons" in capsys.readouterr().out
    with Project.open(project.folder) as again:
        assert said(again) == {3: ("", "axon", ""), 9: ("", "=glia", "")}
