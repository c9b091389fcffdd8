import numpy as np
import pytest
from helpers import NM10, membranes, quiet, real_data, same_partition
from scipy import ndimage

import napari_emseg as emseg
from napari_emseg.boundaries.labels import membranes_of, unknown_outside
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.choice import guessed_size, missed_share
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.options import RunOptions
from napari_emseg.pipeline.steps.preparing import prepared_in_memory

BOX = np.s_[:14, :64, :72]
Z, Y, X = np.indices((14, 64, 72))
FRAME = (Y < 2 + Z % 5) | (X >= 60 + Z % 7)
QUICK = {"voxel_size": NM10, "sure": 0, "preset": "fast"}


def run(raw, **options):
    reports = []
    labels = emseg.segment(raw, progress=reports.append, **QUICK | options)
    return np.asarray(labels), "\n".join(report.notice for report in reports if report.notice)


def inputs_of(raw, size=NM10, progress=quiet, **given):
    job = Job(emseg.Volume(raw, size), merging=True, **given)
    return prepared_in_memory(job, progress)


def cost(labels, clean, truth):
    return emseg.evaluate(labels, truth).vi - emseg.evaluate(clean, truth).vi


def slipped(volume, sections):
    result = volume[BOX].copy()
    result[sections] = volume[:14, 5:69, 11:83][sections]
    return result


def map_of(truth):
    return {"boundaries": ndimage.gaussian_filter(membranes(truth), 0.6), "map_membranes": "high"}


@pytest.fixture(scope="module")
def clean(raw):
    return run(raw[BOX])[0]


@pytest.mark.parametrize(
    ("blank", "fill", "said"),
    [
        (FRAME, 255, "found padding in sections 0 to 13"),
        ((Z == 6) | (Z == 7), 0, "carried across lost sections 6 and 7"),
        (Z < 3, 255, "no tissue in sections 0 to 2"),
        (Z == 6, np.random.default_rng(0).normal(128, 20, Z.shape), "no tissue in section 6"),
        (abs(X - 30) < 2, 0, "a seam in sections 0 to 13"),
    ],
)
def test_a_defect_is_named_stays_0_and_costs_little(raw, truth, clean, blank, fill, said):
    labels, notes = run(np.where(blank, fill, raw[BOX]).astype(np.uint8))
    assert said in notes
    assert np.array_equal(labels == 0, blank)
    assert np.array_equal(np.unique(labels), np.arange(labels.max() + 1))
    assert cost(labels, clean, truth[BOX] * ~blank) <= 0.1


def test_the_grey_of_padding_changes_neither_the_scale_nor_the_contrast_guess(raw):
    expected = inputs_of(raw[BOX], mask=~FRAME).image[~FRAME]
    for stack, fill in [(raw[BOX].astype("u2") * 12 + 30000, 0), (255 - raw[BOX], 0)]:
        assert np.allclose(inputs_of(np.where(FRAME, fill, stack)).image[~FRAME], expected)


@pytest.mark.parametrize("name", ["cortex-test", "larva-test", "vnc-test", "fib-small-test"])
def test_real_stacks_with_their_own_jitter_are_whole(name):
    volume = emseg.read_volume(f"{real_data(name + '.h5')}:raw")
    assert inputs_of(volume.data, volume.voxel_size).damage is None


def test_whole_stacks_drawings_and_constant_images_get_no_mask(raw, truth):
    for stack in (raw, membranes(truth), np.zeros((3, 40, 40))):
        assert inputs_of(stack).damage is None


def test_tissue_in_a_corner_of_wide_padding_is_no_cause_for_doubt(raw):
    labels, notes = run(np.pad(raw[:6, :48, :48], ((0, 0), (0, 0), (0, 380))))
    assert not labels[..., 48:].any()
    assert "doubtful" not in notes


def test_damage_sways_neither_the_choice_of_network_nor_the_guess_at_thickness(raw):
    stack, model = np.where(FRAME | (Z == 7) | (Z == 8), 255, raw[BOX]), contents_of(None)
    whole, damaged = (missed_share(model, x, NM10, RunOptions(), quiet) for x in (raw[BOX], stack))
    assert damaged < whole + 0.05
    assert guessed_size(stack, model) == NM10


def test_three_lost_sections_part_the_neurons_and_say_so(raw, truth):
    labels, notes = run(raw[BOX] * (abs(Z - 6) > 1), **map_of(truth[BOX]))
    assert "neurons end at lost sections 5 to 7" in notes
    assert not np.intersect1d(labels[:5], labels[8:]).size


@pytest.mark.parametrize("options", [{}, {"block": (8, 32, 40)}, {"watershed": "affinity"}])
def test_nothing_merges_through_a_given_mask(raw, truth, options):
    labels, _ = run(raw[BOX], mask=X[0] != 30, threshold=1, **map_of(truth[BOX]), **options)
    assert np.array_equal(labels == 0, X == 30)
    assert not np.intersect1d(labels[..., :30], labels[..., 31:]).size


def test_a_mask_or_the_option_overrules_the_guess(raw, truth):
    for overruling in ({"mask": np.ones(Z.shape, bool)}, {"damage": "ignore"}):
        labels, notes = run(raw[BOX] * ~FRAME, **map_of(truth[BOX]), **overruling)
        assert labels.all()
        assert "padding" not in notes


@pytest.mark.parametrize(("mask", "message"), [(0 * Z, "0 everywhere"), (Z[2:], "shapes differ")])
def test_bad_masks(raw, mask, message):
    with pytest.raises(emseg.InputError, match=message):
        run(raw[BOX], mask=mask)


@pytest.mark.parametrize(
    ("sections", "said"), [(slice(6, 7), "section 6 slip"), (slice(8, 14), "sections 8 to 13 slip")]
)
def test_neurons_are_carried_across_a_slip(raw, truth, sections, said):
    labels, notes = run(slipped(raw, sections))
    assert said in notes
    assert labels.all()
    whole = slipped(run(raw[:14, :69, :83])[0], sections)
    assert cost(labels, whole, slipped(truth, sections)) <= 0.1


def test_blocks_give_the_same_with_given_steps_and_constraints(raw, truth):
    blank, moved = FRAME | (Z == 3), slipped(truth, slice(9, 14))
    stack, given = slipped(raw, slice(9, 14)) * ~blank, map_of(moved)
    a, b = (12, 12, 12), (1, 55, 50)
    given |= {"fragments": moved * 20 + Z, "constraints": [(a, b, True)]}
    given["boundaries"][blank] = 1
    labels, notes = run(stack, **given)
    by_blocks, same_notes = run(stack, block=(8, 32, 40), **given)
    assert same_partition(labels, by_blocks)
    assert notes == same_notes
    assert moved[a] != moved[b]
    assert labels[a] == labels[b]
    assert np.mean(labels[2][~FRAME[2]] == labels[4][~FRAME[2]]) > 0.6


def test_a_map_is_judged_within_the_tissue(raw, truth):
    boundaries, blank = map_of(truth[BOX])["boundaries"], X > 24
    reports = []
    spoiled = np.where(blank, 255, boundaries)
    found = inputs_of(raw[BOX] * ~blank, progress=reports.append, boundaries=spoiled).affinities
    assert any("from 0 to 1, with high values" in report.notice for report in reports)
    assert np.array_equal(
        found[..., :24], inputs_of(raw[BOX], boundaries=boundaries).affinities[..., :24]
    )


def test_restoring_leaves_out_grey_padding_and_a_given_mask(raw):
    grey = emseg.restore(np.where(FRAME, 77, raw[BOX]), progress=quiet)
    masked = emseg.restore(raw[BOX], mask=~FRAME)
    assert np.all(grey[FRAME] == 77)
    assert np.array_equal(masked[FRAME], raw[BOX][FRAME])
    assert np.abs(grey.astype(int) - masked)[~FRAME].max() <= 1


def test_training_learns_nothing_outside_the_tissue(raw, truth):
    labels = truth[BOX].astype(np.uint32)
    membrane, known = membranes_of(unknown_outside(labels, X != 30), in_plane=False)
    assert not known[X == 30].any()
    assert np.all(membrane <= membranes_of(labels, in_plane=False)[0])
    classes = (2 - membranes(labels).astype(np.uint8)) * (Y % 8 == 0)
    options = {"mask": ~FRAME, "voxel_size": NM10, "progress": quiet}
    first, second = (
        emseg.train(stack, classes=painted, **options).card
        for stack, painted in [(raw[BOX], classes), (raw[BOX] * ~FRAME, classes * ~FRAME)]
    )
    assert first == second


def test_the_command_takes_a_mask_into_a_project_that_can_be_edited(raw, tmp_path, monkeypatch):
    from napari_emseg.cli import main

    monkeypatch.chdir(tmp_path)
    mask = ~FRAME & (Z != 5)
    np.save("raw.npy", slipped(raw, slice(9, 14)))
    np.save("mask.npy", mask)
    flags = "--voxel-size 10,10,10 --mask mask.npy --watershed sections --sure 0 --preset fast"
    assert not main(f"segment raw.npy -o a.emseg {flags}".split())
    with emseg.Project.open("a.emseg") as project:
        project.export("a.tif")
        assert project.next_question() is not None
    assert np.array_equal(emseg.read_volume("a.tif").data > 0, mask)
