import numpy as np
import pytest
from helpers import NM10, quiet, real_data
from scipy import ndimage

import napari_emseg as emseg
from napari_emseg.core.intensity import standardise
from napari_emseg.pipeline.steps import contrast

SPOILT = {
    "clean": lambda x: x,
    "noisy": lambda x: x + np.random.default_rng(0).normal(0, 0.6 * x.std(), x.shape),
    "blurred": lambda x: ndimage.gaussian_filter(x, (0, 1.5, 1.5)),
    "gamma 2": np.square,
}


def guesses(stack, size):
    image = standardise(stack)
    return [contrast.membranes_are_bright(x, "auto", size, quiet) for x in (image, -image)]


@pytest.mark.parametrize("spoil", SPOILT)
@pytest.mark.parametrize("name", ["white-matter-test", "sbem-mito-train"])
def test_myelin_and_nuclei_are_right_both_ways_up(name, spoil):
    volume = emseg.read_volume(f"{real_data(name + '.h5')}:raw")
    assert guesses(SPOILT[spoil](volume.data[:2].astype(float)), volume.voxel_size) == [False, True]


def test_neuropil_needs_no_network(raw, monkeypatch):
    monkeypatch.setattr(contrast, "_soundness", None)
    assert guesses(raw, NM10) == [False, True]


def test_the_trial_agrees_with_the_lines_on_neuropil(raw, monkeypatch):
    monkeypatch.setattr(contrast, "line_darkness", lambda *_: 0.0)
    assert guesses(raw[:3], NM10) == [False, True]


@pytest.mark.parametrize("box", [np.s_[:, 305:467, 540:675], np.s_[:6, 277:493, 435:688]])
def test_chromatin_with_no_membrane_in_view_is_left_as_it_is(box):
    volume = emseg.read_volume(f"{real_data('sbem-mito-train.h5')}:raw")
    image = standardise(volume.data[box])
    assert not contrast.membranes_are_bright(image, "auto", volume.voxel_size, quiet)
