"""Where the sites in a file lie in a volume that is a part of a dataset."""

import json

import numpy as np
import pytest
from helpers import quiet

from napari_emseg import InputError, Volume
from napari_emseg.pipeline.options import SynapseOptions
from napari_emseg.pipeline.terminals import terminals_in

SHAPE, SIZE = (10, 30, 40), (40, 4, 4)
SITES = np.random.default_rng(0).integers(0, SHAPE, (50, 3))
INNER = SITES // 2 + 2


def placed(path, first, **options):
    volume = Volume(np.zeros(SHAPE), SIZE, tuple(np.multiply(first, SIZE)))
    return terminals_in(path, volume, SynapseOptions(**options), quiet)


@pytest.fixture
def table(tmp_path):
    def write(points, name="{}"):
        header = ",".join(map(name.format, "zyx"))
        np.savetxt(tmp_path / "s.csv", points, "%.10g", ",", header=header, comments="")
        return tmp_path / "s.csv"

    return write


@pytest.mark.parametrize("first", [(500, 7000, 9000), (4, 10, 20), (-5, 0, -20)])
def test_the_origin_is_the_one_that_fits(table, first):
    assert np.array_equal(placed(table(SITES), first), SITES)
    assert np.array_equal(placed(table(SITES + first), first), SITES)
    assert np.array_equal(placed(table((SITES + first) * SIZE, "{}_nm"), first), SITES)


def test_if_both_fit_the_form_or_the_option_decides(table):
    with pytest.raises(InputError, match="offset is z, y, x = 1, 2, 0"):
        placed(table(INNER), (1, 2, 0))
    for path, options, shift in (
        (lambda: table(INNER), {"synapse_origin": "volume"}, 0),
        (lambda: table(INNER), {"synapse_origin": "dataset"}, 1),
        (lambda: table(INNER, "pt_position_{}"), {}, 1),
        (lambda: table(INNER, "pt_position_{}"), {"synapse_origin": "volume"}, 0),
    ):
        assert np.array_equal(placed(path(), (1, 1, 1), **options), INNER - shift)


@pytest.mark.parametrize("fraction", [(0.5, 0, 0), (0.5, 0.9, 0.1), (0, 0.5, -0.4), (-1e-4, 0, 0)])
def test_a_fraction_stays_in_its_voxel(table, fraction):
    assert np.array_equal(placed(table(SITES + fraction), (0, 0, 0)), SITES)
    assert np.array_equal(placed(table((SITES + fraction) * SIZE, "{}_nm"), (0, 0, 0)), SITES)


def test_neuroglancers_state_counts_in_its_own_voxels(tmp_path):
    first = np.array([3, 10, 20])
    points = ((SITES + first + 0.75) * (1, 2, 2))[:, ::-1].tolist()
    marks = [
        {"type": "line", "pointA": a, "pointB": b}
        for a, b in zip(points[::2], points[1::2], strict=True)
    ]
    sizes = {"x": [2e-9, "m"], "y": [2e-9, "m"], "z": [4e-8, "m"]}
    state = {"dimensions": sizes, "layers": [{"type": "image"}, {"annotations": marks}]}
    (tmp_path / "s.json").write_text(json.dumps(state))
    assert np.array_equal(placed(tmp_path / "s.json", first), SITES)


def test_sites_in_an_unnamed_larger_unit_are_refused(table):
    with pytest.raises(InputError, match="another unit"):
        placed(table(SITES * SIZE / 1000), (0, 0, 0))
    assert np.array_equal(placed(table(SITES * SIZE / 1000, "{} (um)"), (0, 0, 0)), SITES)


def test_neuroglancers_layer_alone_and_its_layers_by_name(tmp_path):
    marks = [{"type": "point", "point": site} for site in SITES[:, ::-1].tolist()]
    for state in ({"annotations": marks}, {"layers": {"synapses": {"annotations": marks}}}):
        (tmp_path / "s.json").write_text(json.dumps(state))
        assert np.array_equal(placed(tmp_path / "s.json", (0, 0, 0)), SITES)
