import json
import os
import shutil
import struct
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import tensorstore
from drawn_synapses import drawn
from helpers import quiet

from napari_emseg import InputError, Project, Volume
from napari_emseg.cli import main
from napari_emseg.detection.synapses.found import FoundSynapses
from napari_emseg.io.neuroglancer import precomputed_annotations
from napari_emseg.io.tables.synapses import read_terminals
from napari_emseg.pipeline import synapses as detection
from napari_emseg.proofread.edits.columns import SynapseStatus

SIZE = (30, 20, 10)


def across(x, y, z=2):
    """From the neuron that ends at `x` to the next."""
    return (z, y, x - 2), (z, y, x + 1)


SURE, LIKELY, UNLIKELY, OTHER = across(10, 5), across(10, 50), across(20, 5), across(30, 50)
FINDS = {SURE: 0.98, LIKELY: 0.55, UNLIKELY: 0.3, OTHER: 0.8}


@pytest.fixture
def labels():
    """Four neurons side by side along x, 1,200 nm long."""
    return np.broadcast_to(np.repeat([3, 5, 255, 9], 10), (4, 60, 40)).astype(np.uint64)


@pytest.fixture
def find(monkeypatch):
    """Finds in a project with a detector that gives these scores."""

    def run(project, scores, **options):
        def detector(raw, neurons, model, progress, min_score, **_):
            sites, values = np.array([*scores], int).reshape(-1, 2, 3), np.array([*scores.values()])
            found = FoundSynapses(sites, neurons[...][tuple(sites.T)].T, values, 1e5 * values)
            return found[values >= min_score]

        monkeypatch.setattr(detection, "synapses_in", detector)
        return project.find_synapses(progress=quiet, **options)

    return run


@pytest.fixture
def new(make, labels):
    def create(labels=labels, **keywords):
        raw = np.random.default_rng(0).integers(0, 255, labels.data.shape, np.uint8)
        return make(
            labels, raw=raw, boundaries=raw, voxel_size=SIZE, label_check="skip", **keywords
        )

    return create


@pytest.fixture
def project(new, find):
    find(found := new(), FINDS)
    return found


def statuses(project):
    table = project.synapse_table()
    sites = (tuple(map(tuple, pair)) for pair in table.iloc[:, :6].to_numpy().reshape(-1, 2, 3))
    return dict(zip(sites, table.status, strict=True))


def answer(project, *answers):
    asked = []
    for word in answers:
        asked.append((question := project.next_synapse()).sites)
        project.answer_synapse(question, word)
    return asked


def test_the_most_doubtful_come_first_and_each_answer_is_an_edit(project):
    assert [entry.action for entry in project.history()] == ["find 3 synapses"]
    found = dict.fromkeys((SURE, LIKELY, OTHER), "found")
    assert statuses(project) == found
    assert (project.next_synapse(9).sites, project.next_synapse(5, 255).sites) == (OTHER, UNLIKELY)
    assert project.next_synapse(255, 5) is None
    first = project.next_synapse()
    assert (first.neurons, first.left, first.score) == ((3, 5), 4, pytest.approx(0.55))
    with pytest.raises(InputError, match="cannot be True"):
        project.answer_synapse(first, True)
    assert answer(project, "no", "yes", "reverse", None) == [LIKELY, UNLIKELY, OTHER, SURE]
    assert project.next_synapse() is None
    with pytest.raises(InputError, match="out of date"):
        project.answer_synapse(first, "yes")
    project.close()
    with Project.open(project.folder) as again:
        assert statuses(again) == {SURE: "found", UNLIKELY: "confirmed", OTHER[::-1]: "confirmed"}
        row = again.synapse_table([9]).iloc[0]
        assert (row.pre_neuron, row.post_neuron, row.score, row.area_nm2) == (9, 255, 0.8, 80_000)
        yes, no = again.synapse_decisions
        assert (len(yes), no.tolist()) == (2, np.array([LIKELY]).tolist())
        again.voxel_size = np.multiply(SIZE, 2)
        assert again.synapse_table([9]).area_nm2[0] == 320_000
        for _ in range(3):
            again.undo()
        assert statuses(again) == found


def test_finding_again_keeps_the_decisions_and_makes_no_doubles(project, find):
    assert find(project, FINDS) is None
    answer(project, "no", "yes", "reverse")
    project.delete_synapses([SURE])
    project.add_synapses([mine := across(20, 50)])
    before = statuses(project)
    for shift in (0, 3):
        moved = {across(b[2] - 1, a[1] + shift): 0.9 for a, b in (*FINDS, mine)}
        find(project, moved | {across(30, 5): 0.7})
        assert statuses(project) == before | {across(30, 5): "found"}
        assert project.next_synapse().left == 1
    find(project, {})
    assert statuses(project) == before


def test_a_merge_makes_one_of_two_finds_and_its_undo_parts_them(new, labels, find):
    labels[:, 8:, 10:20] = 6
    find(project := new(labels), {SURE: 0.9, across(10, 10): 0.7})
    project.merge(SURE[1], across(10, 10)[1])
    assert (list(statuses(project)), project.measure([3]).synapses_out[0]) == ([SURE], 1)
    project.delete_synapses([SURE])
    assert not len(project.synapses)
    project.undo()
    project.undo()
    assert len(project.synapses) == 2


def test_a_project_s_decisions_teach_the_detector(make):
    raw, neurons, sites, _ = tissue = drawn(0)
    project = make(neurons, raw=raw, boundaries=raw.data, voxel_size=raw.voxel_size)
    with pytest.raises(InputError, match="too few"):
        project.find_synapses(learn=True, progress=quiet)
    project.add_synapses(sites[:7])
    project.close()
    assert main(["synapses", str(project.folder), "--learn"]) == 0
    with Project.open(project.folder) as again:
        assert sorted(map(tuple, again.synapse_neurons.tolist())) == tissue.pairs


def test_what_cannot_be_searched_is_refused(make, labels, project):
    with pytest.raises(InputError, match="no image"):
        make(labels).find_synapses()
    with pytest.raises(TypeError, match="unknown option"):
        project.find_synapses(least=0.2)
    with (
        pytest.raises(InputError, match="read-only"),
        Project.open(project.folder, read_only=True) as p,
    ):
        p.find_synapses()


def test_a_site_snaps_only_to_the_one_neuron_that_is_near(new, labels):
    labels[:, :, 18:22] = labels[:, 40:, 30:] = 0
    project, pre = new(labels), (2, 5, 5)
    sites = {
        (2, 5, 19): (2, 5, 19),  # between two
        (2, 55, 32): (2, 55, 29),
        (2, 55, 38): (2, 55, 38),  # far from all
    }
    for given, kept in sites.items():
        project.add_synapses([(pre, given)], progress=quiet)
        assert tuple(project.synapses[-1, 1]) == kept
        assert project.synapse_site(given) == (None if given == kept else kept)
    project.add_synapses([((2, 50, 25), (2, 50, 31))], progress=quiet)
    assert project.synapse_neurons[-1].tolist() == [255, 0]


def test_two_people_s_marks_make_one_synapse_and_a_yes_and_a_no_a_question(project, tmp_path):
    def copy(of, name):
        return Project.open(shutil.copytree(of.folder, tmp_path / name))

    def combined(name, *copies):
        return Project.combine(tmp_path / name, [one.folder for one in copies], progress=quiet)

    with copy(project, "a.emseg") as ann, copy(project, "b.emseg") as bo:
        answer(ann, "no", "yes", "yes")
        answer(bo, "yes", "yes")
        ann.add_synapses([across(20, 50), across(30, 5), across(30, 12)])
        bo.add_synapses([across(20, 53), across(30, 13), across(20, 40)[::-1]])
        expected = {SURE: "found", UNLIKELY: "confirmed", OTHER: "confirmed"}
        marks = across(20, 50), across(30, 5), across(30, 12), across(20, 40)[::-1]
        expected |= dict.fromkeys(marks, "given")
        with combined("ab.emseg", ann, bo) as both, combined("ba.emseg", bo, ann) as twin:
            assert statuses(both) == statuses(twin) == expected
            assert both.next_synapse()[::3] == (LIKELY, "disputed")
            answer(both, "yes")
            ann.undo()
            with combined("later.emseg", both, ann, bo) as later:
                del expected[across(30, 5)]
                assert statuses(later) == expected | {LIKELY: "confirmed"}


@pytest.mark.parametrize("seed", range(int(os.environ.get("EMSEG_SEEDS", 2))))
def test_random_reviews_combine_in_any_order_and_lose_no_decision(project, find, tmp_path, seed):
    rng, opened = np.random.default_rng(seed), []

    def some(count):
        return [across(10 * rng.integers(1, 4), 6 * rng.integers(10)) for _ in range(count)]

    def edited(of):
        opened.append(one := Project.open(shutil.copytree(of.folder, tmp_path / f"{len(opened)}")))
        for kind in rng.integers(6, size=7):
            if kind == 0:
                find(one, {sites: rng.uniform(0.2, 1) for sites in some(6)})
            elif kind == 1:
                one.add_synapses(some(1), progress=quiet)
            elif kind == 2:
                one.undo()
            elif one.next_synapse():
                answer(one, ("yes", "no", "reverse")[kind - 3])
        return one

    def combined(*copies):
        path, folders = tmp_path / f"{len(opened)}.emseg", [one.folder for one in copies]
        opened.append(Project.combine(path, folders, progress=quiet))
        return opened[-1]

    def rows(one):
        return sorted(map(str, one._store.state.synapses.rows[["sites", "status", "score"]]))

    start = edited(project)
    ann, bo, cy = (edited(start) for _ in range(3))
    both = combined(ann, bo, cy)
    assert rows(both) == rows(combined(cy, ann, bo)) == rows(combined(both, ann, start))
    own = both._store.state.synapses.rows
    assert len(np.unique(own["sites"], axis=0)) == len(own)
    kept = own["sites"][own["status"] <= SynapseStatus.DISPUTED]
    kept = np.r_[kept, own["sites"][own["status"] == SynapseStatus.DISPUTED][:, ::-1]]
    for sites in np.concatenate([one.synapse_decisions[0] for one in (ann, bo, cy)]):
        if not (start._store.state.synapses.sites == sites).all(axis=(1, 2)).any():
            away = np.abs(kept - sites)[(kept[..., 2] == sites[:, 2]).all(axis=1)]
            assert away.max(axis=(1, 2)).min() * SIZE[1] <= 800
    later = edited(both)
    assert rows(combined(later, bo)) == rows(later)
    for one in opened:
        one.close()


def test_decisions_go_with_the_work_to_a_new_segmentation(project, new, labels, find):
    answer(project, "no", "yes")
    labels[..., 21] = labels[..., 20] = 5
    later = new(labels + 1, work_from=project.folder)
    assert statuses(later) == statuses(project)
    find(later, {LIKELY: 0.9})
    assert statuses(later) == {UNLIKELY: "confirmed"}


def test_our_table_comes_back_whole(project, new, labels, tmp_path):
    answer(project, "yes")
    project.add_synapses([across(20, 50)])
    project.export(path := tmp_path / "s.csv", table="synapses")
    assert pd.read_csv(path).score.isna().sum() == 1
    other = new(Volume(labels, SIZE, (30, 20, 10)))
    other.add_synapses(path)
    ours, theirs = (
        p.synapse_table().sort_values("score", ignore_index=True) for p in (project, other)
    )
    pd.testing.assert_frame_equal(ours, theirs)
    path.write_text(path.read_text().replace("confirmed", "Rejected"))
    other.add_synapses(path, progress=quiet)
    assert LIKELY not in statuses(other)
    assert len(read_terminals(path).points) == 6
    path.write_text(path.read_text().replace("Rejected", "maybe"))
    with pytest.raises(InputError, match="status 'maybe'"):
        other.add_synapses(path)


def test_graphml_has_exact_ids_and_keeps_text_as_text(new, labels, find, tmp_path):
    project, big = new(labels + np.uint64(2**63)), 2**63
    with pytest.raises(InputError, match="no synapses"):
        project.export(tmp_path / "w.graphml")
    find(project, FINDS)
    answer(project, "yes")
    project.mark(big + 3, type='<a href="x">&é\x01', note="private")
    project.export(path := tmp_path / "w.graphml", neurons=[big + 5])
    assert b"private" not in path.read_bytes()
    graph = ElementTree.parse(path).find("{*}graph")
    nodes = {one.get("id"): {d.get("key"): d.text for d in one} for one in graph.findall("{*}node")}
    assert (graph.get("edgedefault"), [*nodes]) == ("directed", [str(big + 3), str(big + 5)])
    assert nodes[str(big + 3)]["type"] == '<a href="x">&é\ufffd'
    (edge,) = graph.findall("{*}edge")
    assert [edge.get("source"), edge.get("target")] == [*nodes]
    said = {data.get("key"): float(data.text) for data in edge}
    assert said == {"weight": 2, "unchecked": 1, "area_nm2": 153_000}


def test_annotations_lie_on_the_precomputed_labels(new, labels, find, tmp_path, monkeypatch):
    monkeypatch.setattr(precomputed_annotations, "_IN_A_CELL", 1)
    find(project := new(Volume(labels, SIZE, (300, 40, 70))), FINDS)
    for overwrite in (False, True):
        project.export(root := tmp_path / "n.precomputed", overwrite=overwrite, progress=quiet)
    spec = {"driver": "neuroglancer_precomputed", "kvstore": f"file://{root}"}
    volume, folder = tensorstore.open(spec).result(), root / "synapses"
    info = json.loads((folder / "info").read_text())
    assert info["dimensions"] == {"x": [1e-8, "m"], "y": [2e-8, "m"], "z": [3e-8, "m"]}
    assert (info["lower_bound"], info["upper_bound"]) == ([7, 2, 10], [47, 62, 14])

    def entry(index, number):
        base = f"file://{folder / index['key']}/"
        spec = {
            "driver": "neuroglancer_uint64_sharded",
            "metadata": index["sharding"],
            "base": base,
        }
        return tensorstore.KvStore.open(spec).result()[number.to_bytes(8, "big")]

    def ids_in(listed):
        (count,) = struct.unpack_from("<Q", listed)
        return struct.unpack(f"<{count}Q", listed[8 + 36 * count :])

    lines = {n: struct.unpack("<8fB3xIQIQ", entry(info["by_id"], n)) for n in (1, 2, 3)}
    for line in lines.values():
        under = [volume[(*map(int, end), 0)].read().result() for end in (line[:3], line[3:6])]
        assert under == [line[10], line[12]]
        assert info["properties"][2]["enum_labels"][line[8]] == "found"
    assert sorted(round(line[6], 2) for line in lines.values()) == [0.55, 0.8, 0.98]
    assert [lines[n][10] for n in ids_in(entry(info["relationships"][0], 3))] == [3, 3]
    placed = []
    for level in info["spatial"]:
        for file in (folder / level["key"]).iterdir():
            for n in ids_in(file.read_bytes()):
                cell = np.subtract(lines[n][:3], info["lower_bound"]) // level["chunk_size"]
                placed.append((n, "_".join(map(str, cell.astype(int))) == file.name))
    assert sorted(placed) == [(1, True), (2, True), (3, True)]


@pytest.mark.parametrize(
    ("word", "kept"), [("yes", [LIKELY]), ("no", []), ("reverse", [LIKELY[::-1]])]
)
def test_a_yes_and_a_reverse_make_one_question_and_no_double(new, find, tmp_path, word, kept):
    find(ann := new(), {LIKELY: 0.5})
    with Project.open(shutil.copytree(ann.folder, tmp_path / "bo.emseg")) as bo:
        answer(ann, "yes")
        answer(bo, "reverse")
    with Project.combine(tmp_path / "ab.emseg", [ann.folder, bo.folder], progress=quiet) as both:
        assert (statuses(both), both.next_synapse().left) == ({}, 1)
        answer(both, word)
        assert ([*statuses(both)], both.next_synapse()) == (kept, None)


def test_a_project_teaches_with_the_options_that_it_searches_with(make):
    raw, neurons, sites, _ = drawn(0)
    given = {"raw": raw, "boundaries": raw.data, "voxel_size": raw.voxel_size}
    project = make(neurons.swapaxes(1, 2), label_check="skip", **given)
    project.add_synapses(sites[..., [0, 2, 1]])
    assert project.find_synapses(learn=True, min_score=0.01, progress=quiet)


def test_our_table_of_the_whole_stack_fits_a_part_of_it(new, labels, project):
    table = project.synapse_table()
    part = new(Volume(labels[:, :, 5:], SIZE, (0, 0, 50)))
    part.add_synapses(table, progress=quiet)
    assert sorted(part.synapse_neurons.tolist()) == sorted(project.synapse_neurons.tolist())
