import itertools

import numpy as np
import pytest
from helpers import NM10, quiet, turn

from napari_emseg.boundaries.wide import on_torch
from napari_emseg.boundaries.wide.dictionary import Centres, image_field, learn_centres
from napari_emseg.boundaries.wide.differences import LANES, instruction_sets
from napari_emseg.boundaries.wide.kmeans import improve
from napari_emseg.boundaries.wide.nearest import nearest_centres
from napari_emseg.boundaries.wide.options import DictionaryOptions
from napari_emseg.boundaries.wide.symmetry import Patches, Symmetry, voxel_points
from napari_emseg.core.intensity import standardise


def plain_nearest(patches, centres, orbit):
    rows = patches.source[patches.starts[:, None] + patches.offsets].astype(np.int16)
    distances = np.array([np.abs(row - centres).sum(axis=1) for row in rows])
    best, least = distances.argmin(axis=1), distances.min(axis=1)
    ties = (distances == least[:, None]).reshape(len(rows), -1, orbit).sum(axis=2)
    return np.where(
        ties[np.arange(len(rows)), best // orbit] > 1, len(centres) + best // orbit, best
    ), least


def problems(raw):
    """Real patches; few grey levels, which tie; extreme ones; and lengths that fill no vector."""
    rng, field = np.random.default_rng(0), image_field(standardise(raw), (8, 8, 8))[0]
    real = field.patches(rng.choice(np.prod(field.corners), 301))
    others = field.patches(rng.choice(np.prod(field.corners), 200))
    yield real, others.source[others.starts[:, None] + others.offsets], 8
    for entries, levels, count in (8, (0, 1), 48), (72, (0, 255), 16), (1856, (3, 4, 200), 80):
        source, centres = (rng.choice(levels, n).astype(np.uint8) for n in (5000, (count, entries)))
        centres[9] = centres[10] = source[5 : 5 + entries]
        yield Patches(source, np.arange(entries), np.arange(131)), centres, 8


@pytest.mark.parametrize("instructions", LANES)
@pytest.mark.parametrize("bounded", [False, True])
def test_every_kernel_equals_brute_force(raw, instructions, bounded):
    if instructions not in instruction_sets():
        pytest.skip(f"this processor lacks {instructions}")
    for problem in problems(raw):
        found = nearest_centres(*problem, "cpu", quiet, bounded=bounded, instructions=instructions)
        np.testing.assert_array_equal(found, plain_nearest(*problem))


def test_the_torch_path_equals_brute_force(raw):
    for problem in problems(raw):
        np.testing.assert_array_equal(
            on_torch.nearest_centres(*problem, "cpu", quiet), plain_nearest(*problem)
        )


@pytest.mark.parametrize(
    ("voxel_size", "count", "sides"),
    [
        (NM10, 48, (8, 8, 8)),
        ((25, 22, 22), 16, (8, 8, 8)),
        ((30, 6, 6), 16, (2, 8, 8)),
        ((20, 10, 5), 8, (2, 4, 8)),
        ((4, 8, 8), 16, (8, 4, 4)),
    ],
)
def test_the_group_and_the_patch_follow_the_voxel_size(voxel_size, count, sides):
    symmetry = Symmetry.of(voxel_size)
    assert (len(np.unique(symmetry.matrices, axis=0)), symmetry.sides(8, voxel_size)) == (
        count,
        sides,
    )
    action = symmetry.action(2)
    for g, h in itertools.product(range(count), repeat=2):
        product = symmetry.product[g, h]
        assert np.array_equal(
            symmetry.matrices[g] @ symmetry.matrices[h], symmetry.matrices[product]
        )
        assert np.array_equal(action[g][action[h]], action[product])


@pytest.mark.parametrize(("count", "sides"), [(48, (4, 4, 4)), (16, (2, 6, 6))])
def test_turning_the_image_turns_the_channels_exactly_even_where_they_tie(raw, count, sides):
    image, symmetry = standardise(raw)[:7, :9, :12].copy(), Symmetry(count)
    image[2:, 4:, :6] = 0
    centres = Centres(np.random.default_rng(0).integers(90, 160, (3, *sides), np.uint8), symmetry)
    channels, action = centres.assign(image, "cpu", quiet), symmetry.action(3)
    assert 0.1 < np.mean(channels >= 3 * count) < 0.9
    for g, matrix in enumerate(symmetry.matrices):
        np.testing.assert_array_equal(centres.all()[g], turn(centres.firsts[0], matrix))
        np.testing.assert_array_equal(
            centres.assign(turn(image, matrix), "cpu", quiet), turn(action[g][channels], matrix)
        )
    mirrored = centres.assign(np.pad(image, 9, "symmetric"), "cpu", quiet)
    np.testing.assert_array_equal(
        symmetry.mirrored_out(channels, 3, (6, 6, 6)), mirrored[3:-3, 3:-3, 3:-3]
    )


def test_a_round_takes_the_medians_of_the_patches_turned_back(raw):
    symmetry, rng = Symmetry(48), np.random.default_rng(0)
    field = image_field(standardise(raw)[:10, :12, :12], (4, 4, 4))[0]
    corners = np.flatnonzero(np.pad(np.ones((7, 9, 9)), 2))
    source, offsets, starts = field.patches(corners)
    rows, firsts = source[starts[:, None] + offsets], rng.integers(100, 156, (2, 64), np.uint8)
    copies = symmetry.turned(rows, field.points).reshape(len(rows), 48, 64).astype(int)
    distances = np.abs(copies[:, None] - firsts[:, None]).sum(axis=3).reshape(len(rows), -1)
    clear = np.sort(distances)[:, 0] < np.sort(distances)[:, 1]
    orbits, turns = np.divmod(distances[clear].argmin(axis=1), 48)
    turned_back = copies[clear][np.arange(len(turns)), turns]
    found = improve(field, corners[clear], firsts, symmetry, rng, "cpu", quiet)
    for orbit in range(2):
        np.testing.assert_array_equal(
            found.firsts[orbit],
            np.quantile(turned_back[orbits == orbit], 0.5, axis=0, method="lower"),
        )
    assert found.distance == pytest.approx(distances[clear].min(axis=1).mean())


def test_over_all_patches_the_objective_falls_at_every_round(raw):
    options, reports = DictionaryOptions(centres=190, patch=4, rounds=6, samples=10**6), []
    learnt = learn_centres(
        standardise(raw)[:12, :30, :30],
        NM10,
        options,
        np.random.default_rng(0),
        "cpu",
        reports.append,
    )
    distances = [report.preview.distance for report in reports if report.preview]
    assert learnt.all().shape == (192, 4, 4, 4)
    assert len(distances) == 6
    assert np.all(np.diff(distances) < 0)


def test_the_papers_19968_centres_are_assigned_exactly(raw):
    image, options = standardise(raw)[:12, :16, :16], DictionaryOptions(centres=19_968, rounds=1)
    centres = learn_centres(image, NM10, options, np.random.default_rng(0), "cpu", quiet)
    field, order = image_field(image, centres.sides)
    table, some = centres.all().reshape(19_968, -1)[:, order], np.arange(0, 13 * 17 * 17, 301)
    assert len(voxel_points(centres.sides)) == 512
    expected = plain_nearest(field.patches(some), table, 48)[0]
    np.testing.assert_array_equal(centres.assign(image, "cpu", quiet).ravel()[some], expected)
