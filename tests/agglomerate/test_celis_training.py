"""What an energy can learn, and from which examples."""

import numpy as np
import pytest
from helpers import NM10, cells, quiet, random_volumes, same_partition, turn

from napari_emseg.agglomerate.celis import training
from napari_emseg.agglomerate.celis.descriptors import COLUMNS
from napari_emseg.agglomerate.celis.global_energy import GlobalEnergy
from napari_emseg.agglomerate.celis.method import Landscape
from napari_emseg.agglomerate.celis.options import EnergyOptions
from napari_emseg.agglomerate.celis.training import EnergyTrainingSetup, TrainingSet
from napari_emseg.agglomerate.examples import LabelledGraph
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.core.affinities import boundary_bytes
from napari_emseg.core.arrays import dense_ids
from napari_emseg.graph.local.points import FragmentVolumes
from napari_emseg.graph.region_graph import build_graph
from napari_emseg.measure.overlap import Overlap
from napari_emseg.model.model import contents_of


def case_of(fragments, affinities, image, truth):
    volumes = FragmentVolumes(fragments, boundary_bytes(affinities), image, NM10)
    graph = build_graph(fragments, affinities, image, NM10)
    return LabelledGraph(graph, Overlap.of(fragments, truth, truth > 0), volumes)


def setup_of(stride, **options):
    return EnergyTrainingSetup(
        EnergyOptions(**options), contents_of(None).network, stride, 0, "cpu"
    )


def crossing_tubes(seed, straight):
    """Square tubes along x lie on tubes along y, and each is cut between any two crossings.

    The image is blank, and all contacts are alike in area and in membrane. The neurons are the
    `straight` tubes, or else the crosses.
    """
    rng, (fragments, truth) = np.random.default_rng(seed), np.zeros((2, 8, 42, 42), np.uint32)
    for layer, i in np.ndindex(2, 3):
        at, along = 14 * i + rng.integers(4, 7), np.arange(42)
        j = np.digitize(along, rng.integers((13, 27), (16, 30)))
        ids, neurons = (v.swapaxes(1, 2) if layer else v for v in (fragments, truth))
        tube = np.s_[4 * layer : 4 * layer + 4, at : at + 4]
        ids[tube] = 1 + 9 * layer + 3 * i + j
        neurons[tube] = 1 + (3 * layer + i if straight else 3 * j + i if layer else 3 * i + j)
    affinities = np.full((3, *truth.shape), 0.5, np.float32)
    return case_of(fragments, affinities, np.zeros(truth.shape, np.float32), truth), truth


@pytest.mark.parametrize(("way", "straight"), [("global", True), ("local", False)])
def test_only_learnt_shape_decides_between_equally_faint_contacts(way, straight, monkeypatch):
    """The same volume has either answer, so no rule that was not learnt can pass both."""
    monkeypatch.setattr(training, "_BATCH", 4)
    chosen = {"descriptors": "pair-17", "energy_inputs": "bits", "energy_training": way}
    setup = setup_of(2, energy_rounds=12, **chosen)
    taught = [crossing_tubes(seed, straight)[0] for seed in (0, 1)]
    energies = training.train_energies(taught, [], setup, quiet).energies
    assert not energies.kinds["pair-17"]["first"][COLUMNS["bits"].stop :].any()
    (graph, _, volumes), truth = crossing_tubes(2, straight)
    assert len(graph.edges) == 21
    assert len(np.unique(graph.edge_statistics, axis=0)) == 1
    energy = GlobalEnergy.of(volumes, graph, energies, 2, "cpu", quiet)
    options = AgglomerationOptions(method="celis", threshold=0.5)
    history = agglomerate(graph, None, options, quiet, Landscape(energy))
    assert same_partition(history.table(len(history))[volumes.fragments], truth)


def test_an_example_of_a_turn_is_one_of_the_turned_volume(monkeypatch):
    """So a bit keeps its relation to the image features."""
    matrix = np.array([[0, -1, 0], [0, 0, 1], [1, 0, 0]])
    fragments, _, image = random_volumes(0, (6, 8, 10), 6)
    arrays, laid = (fragments, image, cells(image.shape, 3, 1)), []
    monkeypatch.setattr(training, "examples_in", lambda terms, *_: laid.extend(terms))
    for own, symmetry in ((arrays, matrix), ([turn(a, matrix) for a in arrays], np.eye(3))):
        monkeypatch.setattr(training, "random_symmetry", lambda *_, own=symmetry: own)
        case = case_of(own[0], np.ones((3, *own[0].shape), np.float32), *own[1:])
        TrainingSet([case], setup_of(1, descriptors="pair-9")).draw(10, quiet)
    same_centres = turn(np.arange(image.size).reshape(image.shape), matrix).ravel()
    assert np.ptp(laid[1].hidden, axis=0).max() > 1
    np.testing.assert_array_equal(laid[0].hidden[same_centres], laid[1].hidden)
    np.testing.assert_array_equal(laid[0].field.levels[same_centres], laid[1].field.levels)


def test_held_out_cases_teach_only_after_the_energy_to_test_on_them_is_kept():
    def case(seed):
        fragments, affinities, image = random_volumes(seed)
        truth = dense_ids(cells(image.shape, 4, seed))
        return case_of(fragments, affinities, image, truth)

    setup = setup_of(4, descriptors="pair-9", energy_width=8, energy_rounds=3)
    one, other = (
        [e.kinds["pair-9"]["first"] for e in training.train_energies([case(0)], [c], setup, quiet)]
        for c in (case(1), case(2))
    )
    assert not np.array_equal(one[0], other[0])
    np.testing.assert_array_equal(one[1], other[1])
