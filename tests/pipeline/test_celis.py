"""CELIS through the public calls, the command and the model file."""

import dataclasses

import numpy as np
import pytest
from helpers import NM10, ROOT, cells, membranes, quiet

from napari_emseg import InputError, Model, Project, evaluate, segment, train
from napari_emseg.agglomerate.celis import training
from napari_emseg.agglomerate.celis.history import probability_of
from napari_emseg.agglomerate.celis.options import WEIGHT
from napari_emseg.agglomerate.scores import scores_within
from napari_emseg.cli import main
from napari_emseg.model.archive import read_archive, write_archive
from napari_emseg.model.model import contents_of, voxel_method
from napari_emseg.pipeline.apply import segment_fully
from napari_emseg.pipeline.options import ChainOptions

COMMON = {"voxel_size": NM10, "progress": quiet}
STORED = ROOT / "tests" / "data" / "format-2-celis.emseg-model"
QUICK = {"method": "celis", "edge_features": "none", "energy_width": 16, "energy_rounds": 3}


def tissue(seed):
    """The false borders have the stronger membranes, which only training can tell."""
    neurons = cells((14, 36, 72), 10, seed)
    fragments = neurons * 100 + cells(neurons.shape, 10, seed + 50)
    boundaries = 0.9 * membranes(fragments) - 0.5 * membranes(neurons)
    given = {"boundaries": boundaries, "fragments": fragments, "map_membranes": "high"}
    return -membranes(neurons), neurons, given | COMMON


@pytest.mark.parametrize(("way", "loss"), [("global", "log"), ("local", "linear")])
def test_it_learns_for_other_tissue_and_survives_its_file(way, loss, tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_BATCH", 12)
    (image, neurons, given), (other, truth, steps) = tissue(0), tissue(1)
    chosen = {"energy_training": way, "energy_loss": loss, "descriptors": "pair-9,centre-17"}
    chosen |= {"energy_rounds": 8, "celis_start": "fragments"}  # the forest alone could solve it
    model = train(image, neurons, **given, **QUICK | chosen)
    assert "| celis |" in model.card
    model.save(tmp_path / "m")
    found, again = (segment(other, model=m, **steps) for m in (model, tmp_path / "m"))
    assert np.array_equal(found, again)
    assert evaluate(found, truth).vi < evaluate(steps["fragments"], truth).vi / 2


def test_the_bundled_energy_segments_alone_and_ranks_contacts_where_no_forest_does(raw, truth):
    raw, truth = raw[:24, :64, :64], truth[:24, :64, :64]
    result = segment_fully(raw, model=None, method="celis", celis_start="fragments", **COMMON)
    assert evaluate(result.labels(), truth).vi < evaluate(result.fragments, truth).vi / 3
    assert result.history.energies[-1] < result.history.energies[0]
    table, seen = result.table(), result.history.changes != 0
    assert np.array_equal(
        result.boundary_probabilities(table), scores_within(result.graph, result.forest, table)
    )
    doubts = dataclasses.replace(result, forest=None).boundary_probabilities(table)
    assert np.array_equal(doubts[seen], probability_of(result.history.changes[seen]))


def test_the_command_makes_a_project_and_an_answer_is_obeyed(raw, tmp_path):
    np.save(tmp_path / "raw.npy", raw := raw[:16, :48, :48])
    files = [f"{tmp_path}/raw.npy", "--voxel-size", "10,10,10", "-o", f"{tmp_path}/p.emseg"]
    assert main(["segment", *files, "--method", "celis"]) == 0
    labels = segment(raw, method="celis", **COMMON)
    with Project.open(tmp_path / "p.emseg") as project:
        assert np.array_equal(project.labels[:], labels)
        a, b = project.next_question().points
    same = bool(labels[a] != labels[b])
    labels = segment(raw, method="celis", constraints=[(a, b, same)], **COMMON)
    assert (labels[a] == labels[b]) == same


def test_the_classifier_counts_unless_a_start_is_named_or_stored():
    def recipe(model, **chosen):
        method = voxel_method(model, "celis", ChainOptions().updated(chosen), "cpu")
        return *method.start, method.classifier and method.classifier.weight

    fly, general = (contents_of(None).with_network(general=g) for g in (False, True))
    assert recipe(fly) == recipe(general) == ("fragments", 0.2, WEIGHT)
    assert recipe(fly, celis_start="mean") == ("mean", 0.2, None)
    assert recipe(fly, celis_start="mean", celis_weight=5) == ("mean", 0.2, 5)
    assert recipe(fly, celis_start_threshold=0.4) == ("standard", 0.4, None)
    alone, older = ("fragments", 0.2, None), contents_of(STORED).learnt
    assert recipe(fly, celis_start="fragments") == recipe(fly, celis_weight=0) == alone
    for change in ({"learnt": older}, {"forest": None}):
        assert recipe(dataclasses.replace(fly, **change)) == alone


def test_by_default_the_energy_makes_every_merge_in_memory_and_by_blocks(raw, truth):
    raw, truth = raw[:16, :64, :96], truth[:16, :64, :96]
    result = segment_fully(raw, model=None, method="celis", **COMMON)
    assert len(result.history) > 10
    assert np.all(np.diff(result.history.energies) < 0)
    assert evaluate(result.labels(), truth).vi < evaluate(segment(raw, **COMMON), truth).vi + 0.05
    by_blocks = segment(raw, method="celis", block=(16, 64, 48), **COMMON)
    assert evaluate(by_blocks, result.labels()).vi < 0.05


@pytest.mark.parametrize("box", [np.s_[0], np.s_[:3, :40, :41], np.s_[:1, :2, :2]])
def test_a_single_section_and_a_speck(raw, box):
    labels = segment(raw[box], method="celis", **COMMON)
    assert labels.shape == raw[box].shape
    assert labels.min() == 1


def test_a_model_without_an_energy_borrows_the_bundled_one(raw):
    plain, notices = Model(dataclasses.replace(contents_of(None), learnt={})), []
    options = {
        "method": "celis",
        "voxel_size": NM10,
        "progress": lambda r: notices.append(r.notice),
    }
    found = segment(raw[:8, :50, :50], model=plain, **options)
    assert any("uses the bundled model's" in notice for notice in notices)
    assert np.array_equal(found, segment(raw[:8, :50, :50], **options))


def test_a_stored_energy_still_gives_the_same_changes():
    image, _, given = tissue(2)
    changes = segment_fully(image, model=STORED, threshold=0, **given).history.changes
    stored = np.load(STORED.with_name("format-2-celis-changes.npy"))
    assert np.abs(changes - stored).sum() < 0.03 * np.abs(stored).sum()


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("pair-9/pairs", lambda a: 3 * a),
        ("centre-17/pairs", np.ones_like),
        ("pair-9/first", np.ravel),
    ],
)
def test_an_unsound_energy(tmp_path, name, spoil):
    archive = read_archive(STORED)
    archive.arrays[f"celis/{name}"] = spoil(archive.arrays[f"celis/{name}"])
    write_archive(tmp_path / "m", archive)
    with pytest.raises(InputError, match="damaged"):
        Model.load(tmp_path / "m")


def test_what_cannot_work_is_refused_at_once(raw, truth):
    with pytest.raises(InputError, match="raise `celis_stride`"):
        segment(np.tile(raw, (4, 4, 4)), method="celis", celis_stride=1, **COMMON)
    with pytest.raises(InputError, match="far finer"):
        segment(raw, method="celis", voxel_size=(1.1, 1.1, 1.1), progress=quiet)
    with pytest.raises(InputError, match="choose some `descriptors`"):
        train(raw, truth, descriptors="none", **QUICK, **COMMON)
    with pytest.raises(InputError, match="add bits to `energy_inputs`"):
        train(raw, truth, energy_inputs="features", **QUICK, **COMMON)
    with pytest.raises(InputError, match="use `celis_start='mean'`"):
        segment(raw, model=STORED, celis_start="standard", **COMMON)
    with pytest.raises(InputError, match="use `celis_weight=0`"):
        segment(raw, model=STORED, celis_weight=10, **COMMON)
