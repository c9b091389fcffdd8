import dataclasses

import numpy as np
import pandas as pd
import pytest
from drawn_synapses import SIZE, drawn, pairs_in, sites_in, taught
from helpers import ROOT, quiet, real_data
from loopback import serving
from scipy import ndimage

import napari_emseg as emseg
from napari_emseg import InputError, Model, Volume, find_synapses, read_volume, train, write_volume
from napari_emseg.cli import main
from napari_emseg.detection.synapses.candidates import candidates_among
from napari_emseg.detection.synapses.detector import Likeness, SynapseDetector
from napari_emseg.detection.synapses.features import pooled
from napari_emseg.detection.synapses.found import COLUMNS
from napari_emseg.detection.synapses.patches import Patches
from napari_emseg.model.model import contents_of
from napari_emseg.painting.synapse_marks import SynapseMarks
from napari_emseg.pipeline.synapses import opened
from napari_emseg.training.synapses import Taught, Teacher


def find(raw=None, neurons=None, **keywords):
    tissue = drawn(1)
    given = tissue.raw if raw is None else raw, tissue.neurons if neurons is None else neurons
    return find_synapses(*given, **{"model": taught(), "progress": quiet} | keywords)


@pytest.fixture(scope="module")
def table():
    return find()


def test_it_finds_each_synapse_of_other_tissue_once_with_its_direction_and_area(table):
    tissue, sites = drawn(1), sites_in(table)
    assert list(table) == list(COLUMNS)
    assert pairs_in(table) == tissue.pairs
    joined = table[["pre_neuron", "post_neuron"]].to_numpy()
    assert np.array_equal(tissue.neurons[tuple(sites.T)].T, joined)
    normals = np.abs(np.diff(tissue.sites, axis=1)[:, 0] * SIZE)
    assert 0 < (normals.argmax(axis=1) == 0).mean() < 1  # some lie across sections
    assert table.score.is_monotonic_decreasing
    assert 0.5 < table.area_nm2.median() / (np.pi * 110**2) < 2


def test_blocks_give_the_table_of_the_whole(table):
    by_blocks = find(block=(12, 90, 90))
    assert sorted(sites_in(by_blocks).tolist()) == sorted(sites_in(table).tolist())
    assert np.allclose(by_blocks.score, table.score, atol=0.01)


def test_gaps_huge_ids_flicker_and_finer_voxels_change_no_partner():
    raw, neurons, *_ = tissue = drawn(1)
    inner = ndimage.minimum_filter(neurons, (1, 3, 3)) == ndimage.maximum_filter(neurons, (1, 3, 3))
    huge = find(neurons=(neurons + np.uint64(2**63)) * inner)
    assert pairs_in(huge) == [(a + 2**63, b + 2**63) for a, b in tissue.pairs]
    assert inner[tuple(sites_in(huge).T)].all()
    gains = np.random.default_rng(0).uniform(150, 250, (len(neurons), 1, 1))
    assert pairs_in(find(Volume(np.uint16(raw.data * gains), SIZE))) == tissue.pairs
    fine = (data.repeat(2, 0).repeat(2, 2) for data in (raw.data, neurons))
    assert pairs_in(find(*fine, voxel_size=(15, 12, 6))) == tissue.pairs


def test_neurons_of_a_part_and_a_mask_give_sites_in_the_voxels_of_raw():
    tissue = drawn(1)
    part = find(neurons=Volume(tissue.neurons[:, 40:], SIZE, (0, 480, 0)))
    masked = find(mask=np.indices(tissue.neurons.shape)[1] >= 40)
    for found in (part, masked):
        assert len(found) > 4
        assert {*pairs_in(found)} <= {*tissue.pairs}
        assert sites_in(found)[..., 1].min() >= 40
        assert (tissue.neurons[tuple(sites_in(found)[:, 0].T)] == found.pre_neuron).all()


def test_pooling_is_the_sum_under_a_cut_gaussian():
    rng = np.random.default_rng(0)
    keys, places, values = rng.integers(3, size=99), rng.uniform(0, 9, (99, 3)), rng.random((99, 2))
    rim = np.exp(-(2.2**2) / 2)
    weights = (np.exp(-((places[:, None] - places) ** 2).sum(axis=2) / 8) - rim).clip(0) / (1 - rim)
    expected = (weights * (keys[:, None] == keys)) @ values
    assert np.allclose(pooled(keys, places, values, keys, places, 2.0), expected)


def test_a_long_density_is_one_synapse_and_partners_share_their_presynaptic_site():
    along = np.r_[0:1300:100, 3000, 3100].astype(float)
    neurons = np.array([[1, 2]] * 14 + [[1, 3]], np.uint64)
    places, logits = np.c_[0 * along, 0 * along, along], np.r_[5, [2] * 11, 5, 4, 3]
    sites = np.stack([places, places + 1], axis=1).astype(int)
    patches = Patches(neurons, sites, places, np.full(15, 1e4), np.c_[logits, -logits])
    found = candidates_among(patches).above(np.array([0.9, 0.8, 0.7]), 0.5)
    assert found.neurons.tolist() == [[1, 2], [1, 2], [1, 3]]
    assert found.sites[:, :, 2].tolist() == [[600, 601], [3000, 3001], [3000, 3101]]
    assert found.areas.tolist() == [13e4, 1e4, 1e4]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: {"raw": t.raw.data}, "no voxel size"),
        (lambda t: {"voxel_size": (60, 60, 60)}, "too coarse"),
        (lambda t: {"neurons": t.neurons * 0}, "no two neurons touch"),
        (lambda t: {"neurons": t.neurons + 100 * np.arange(24)[:, None, None]}, "linked in 3D"),
        (lambda t: {"neurons": t.neurons.swapaxes(1, 2)}, "does not lie on"),
        (lambda t: {"output": "table.xlsx"}, "end it in .csv"),
    ],
)
def test_what_cannot_be_searched_is_refused_with_its_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        find(**change(drawn(1)))


def test_unmarked_synapses_are_no_negatives():
    raw, neurons, sites, _ = tissue = drawn(0)
    model = train(raw, neurons, synapses=sites[:6], start_from="nothing", progress=quiet)
    found = pairs_in(find(raw, neurons, model=model))
    assert {*found} <= {*tissue.pairs}
    assert len(found) >= 10


def test_paint_teaches_the_direction_too():
    raw, neurons, _, densities = drawn(0)
    model = train(raw, neurons, synapses=densities, progress=quiet)
    assert pairs_in(find(model=model)) == drawn(1).pairs


def test_a_table_teaches_its_refusals_and_not_its_unchecked_finds(table):
    raw, neurons, *_ = drawn(1)
    status = ["confirmed"] * 6 + ["rejected"] + ["found"] * (len(table) - 7)
    model = train(raw, neurons, synapses=table.assign(status=status), progress=quiet)
    assert "taught 6 of them and 1 contacts" in model.card


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda sites: {"synapses": sites[:3]}, "too few"),
        (lambda sites: {"synapses": sites[:, [0, 0]]}, "do not join two neurons"),
        (lambda sites: {"synapses": sites, "minutes": 3}, "minutes` has no part"),
        (lambda sites: {"synapses": [1, 2, 3]}, "two voxels"),
    ],
)
def test_what_cannot_be_learnt_is_refused_with_its_cause(change, cause):
    raw, neurons, sites, _ = drawn(0)
    with pytest.raises(InputError, match=cause):
        train(raw, neurons, **change(sites), progress=quiet)


def test_the_commands_learn_a_table_and_fill_a_table_and_a_project(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    raw, neurons, sites, _ = tissue = drawn(0)
    write_volume("raw.h5", raw)
    write_volume("neurons.h5", Volume(neurons, SIZE))
    pd.DataFrame(sites.reshape(-1, 6), columns=COLUMNS[:6]).to_csv("marks.csv", index=False)
    both, model = ["raw.h5", "neurons.h5"], ["--model", "m.emseg-model"]
    learn = ["train", *both, "--synapses", "marks.csv", "--mask", "neurons.h5", "--overwrite", "-o"]
    assert main([*learn, "marks.csv"]) != 0
    assert main([*learn, model[1]]) == 0
    assert main(["synapses", *both, "-o", "found.csv", *model]) == 0
    assert pairs_in(pd.read_csv("found.csv")) == tissue.pairs
    assert main(["synapses", *both, "-o", "found.csv", *model]) != 0
    emseg.Project.create("p.emseg", Volume(neurons, SIZE), raw=raw).close()
    assert main(["synapses", "p.emseg", *model]) == 0
    assert f"now has {len(sites)} synapses" in capsys.readouterr().out
    with pytest.raises(InputError, match="finds only synapses"):
        emseg.segment(raw, model=model[1])


def test_a_table_found_in_a_box_lands_on_the_same_neurons_wherever_it_goes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw, neurons, *_ = drawn(1)
    write_volume("raw.h5", raw)
    write_volume("neurons.h5", Volume(neurons, SIZE))
    taught().save("m.emseg-model")
    both = ["raw.h5", "neurons.h5", "--box", "1:24,14:168,20:168"]
    assert main(["synapses", *both, "-o", "found.csv", "--model", "m.emseg-model"]) == 0
    table, first = pd.read_csv("found.csv"), np.array([1, 14, 20])
    joined = table[["pre_neuron", "post_neuron"]].to_numpy()
    assert len(table) >= 6
    assert np.array_equal(neurons[tuple(sites_in(table).T)].T, joined)

    box = Volume(neurons[1:, 14:, 20:], SIZE, tuple(first * SIZE))
    for name, labels, corner in (("whole", Volume(neurons, SIZE), 0), ("box", box, first)):
        with emseg.Project.create(f"{name}.emseg", labels) as project:
            project.add_synapses("found.csv", progress=quiet)
            assert pairs_in(again := project.synapse_table()) == pairs_in(table)
            assert sorted(sites_in(again).tolist()) == sorted(sites_in(table).tolist())
            assert np.array_equal(project.synapses + corner, sites_in(again))

    lessons = []

    def teach(teacher, examples, *_):
        lessons.append(teacher.table(None, examples))
        return Taught(taught(), None)

    monkeypatch.setattr(Teacher, "teach", teach)
    for given in (both, both[:2]):
        learn = ["train", *given, "--synapses", "found.csv", "-o", "t.emseg-model", "--overwrite"]
        assert main(learn) == 0
        learnt = pd.DataFrame(lessons.pop())
        assert learnt[list(COLUMNS[:8])].to_numpy().tolist() == table.to_numpy()[:, :8].tolist()


def test_an_image_with_no_place_takes_that_of_its_neurons(table):
    first = np.array([500, 600, 700])
    far = find(neurons=Volume(drawn(1).neurons, SIZE, tuple(first * SIZE)))
    assert np.array_equal(sites_in(far), sites_in(table) + first)


def test_stored_detectors_and_marks_open_and_an_unsound_detector_is_refused(tmp_path):
    stored = contents_of(ROOT / "tests/data/format-4.emseg-model")
    assert len(find(model=Model(stored), min_score=0.01))
    broken = dataclasses.replace(stored.synapses, weights=stored.synapses.weights[1:])
    Model(dataclasses.replace(stored, synapses=broken)).save(tmp_path / "m")
    with pytest.raises(InputError, match="synapse detector is not sound"):
        Model.load(tmp_path / "m")
    marks = SynapseMarks(ROOT / "tests/data/format-1.emseg-synapses", (9, 9, 9))
    marks.read()
    assert marks.verdicts == {(1, 2, 3, 1, 2, 6): True, (4, 4, 4, 5, 4, 4): False}


def test_two_windows_keep_each_other_s_marks(tmp_path):
    first, second, third = (SynapseMarks(tmp_path / "marks", (9, 9, 9)) for _ in range(3))
    for marks, at in ((first, 1), (second, 2), (first, 3)):
        marks.verdicts[(at,) * 6] = True
        marks.save()
    del first.verdicts[(1,) * 6]
    first.save()
    third.read()
    assert third.sites(True)[:, 0, 0].tolist() == [2, 3]


def test_the_bundled_detector_finds_cortex_s_synapses_and_refuses_the_fly():
    def volumes(name):
        return (read_volume(f"{real_data(name)}:{key}") for key in ("raw", "labels"))

    assert 5 <= len(find_synapses(*volumes("cortex-test.h5"), progress=quiet)) <= 16
    with pytest.raises(InputError, match="mark a dozen"):
        find_synapses(*volumes("medulla-train.h5"), progress=quiet)


def test_a_stack_in_a_file_is_corrected_as_one_in_memory_is(tmp_path, raw, truth):
    curtains = np.random.default_rng(0).normal(0, raw.std(), raw.shape[2])
    write_volume(tmp_path / "a.h5", Volume(raw[:8] + curtains, SIZE))
    here, there = (
        opened(read_volume(tmp_path / "a.h5", lazy=lazy), truth[:8], None, {}, quiet).tissue.image
        for lazy in (False, True)
    )
    assert np.array_equal(here[...], there[...])


def test_a_mask_at_an_address_goes_to_no_worker(tmp_path, monkeypatch, raw, truth):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for name, data in {"raw": raw, "ids": truth, "mask": np.ones_like(raw)}.items():
        write_volume(tmp_path / f"{name}.zarr", Volume(data[:8], SIZE))
    volumes = [read_volume(tmp_path / f"{name}.zarr", lazy=True) for name in ("raw", "ids")]
    assert opened(*volumes, None, {}, quiet).stored
    with serving(tmp_path) as server:
        mask = read_volume(f"{server.url}/mask.zarr?sig=s3cret", lazy=True)
        assert not opened(*volumes, mask, {}, quiet).stored


@pytest.mark.parametrize("likeness", [Likeness(0.1, 0.0), Likeness(0.86, 2.0)])
def test_too_few_synapses_to_know_the_tissue_by_are_doubted_and_not_refused(likeness, monkeypatch):
    monkeypatch.setattr(SynapseDetector, "likeness", lambda *_: likeness)
    with pytest.warns(UserWarning, match="doubtful result"):
        find(model=None, progress=None)
