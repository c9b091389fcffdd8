import tracemalloc

import numpy as np
import pytest
from helpers import serial_sections
from scipy.cluster.hierarchy import DisjointSet

from napari_emseg.linking.cross import tracker as tracker_module
from napari_emseg.linking.cross import training
from napari_emseg.linking.cross.declaration import SeededSection
from napari_emseg.linking.cross.method import link_stream
from napari_emseg.linking.cross.options import CrossOptions
from napari_emseg.linking.cross.tracker import (
    BLANK,
    NEW,
    NEWCOMER,
    NOBODY,
    NONE,
    SectionStep,
    Tracker,
    decode,
    random_words,
)
from napari_emseg.linking.links import Links
from napari_emseg.model.model import contents_of


class Copier(Tracker):
    """In place of the network: a pixel keeps the letter that lies over it."""

    def __init__(self):
        self.passes = 0

    def classify(self, letters, maps):
        self.passes += len(letters)
        return letters % BLANK, np.where(letters == BLANK, NEW, letters)


def section(z, *rows):
    """Seeds drawn as digits, ten pixels each. Seed 2 of section 3 stands for fragment 32."""
    seeds = np.array([[int(digit) for digit in row] for row in rows]).repeat(10, 0).repeat(2, 1)
    ids = np.r_[0, 10 * z + np.arange(1, seeds.max() + 1)]
    return SeededSection(seeds, ids, *np.zeros((2, *seeds.shape), np.uint8))


def links_of(drawings, **options):
    sections = (section(z, row) for z, row in enumerate(drawings))
    return Links.joined(
        [links for _, links in link_stream(sections, Copier(), CrossOptions(**options))]
    )


def linked(drawings, threshold=0.3, **options):
    pairs, scores = links_of(drawings, **options)
    return {tuple(sorted(pair)) for pair in pairs[scores <= threshold].tolist()}


@pytest.mark.parametrize(
    ("count", "length"), [(0, 1), (1, 1), (4, 1), (5, 2), (64, 3), (65, 4), (5000, 7)]
)
def test_words_are_distinct_and_of_logarithmic_length(count, length):
    words = random_words(count, np.random.default_rng(count))
    assert words.shape == (length, count + 1)
    objects = np.arange(1, count + 1)[None]
    assert np.array_equal(decode(words[:, objects], words[:, objects], words), objects)


def test_new_and_none_need_every_place():
    words = np.array([[BLANK, 0, 3], [BLANK, 1, 2]])
    letters = np.array([[[0, 0, 0, 3, 3]], [[1, 1, 1, 2, 3]]])
    classes = np.array([[[NEW, NONE, NEW, NONE, 3]], [[NEW, NONE, 1, NEW, 3]]])
    assert decode(letters, classes, words).tolist() == [[NEWCOMER, NOBODY, 1, 2, NEWCOMER]]


def test_all_objects_cross_in_a_few_passes():
    objects, copier = np.arange(1024).reshape(32, 32), Copier()
    found = copier.carry_all(objects, None, np.random.default_rng(0))
    assert copier.passes == 5
    assert np.array_equal(found, np.where(objects, objects, NEWCOMER))


def test_multimask_needs_votes_both_ways_and_amalgamation_adds_the_branch():
    fork = ["1111111111110000", "1111111110220333"]
    assert linked(fork, amalgamations=0) == {(1, 11)}
    assert linked(fork) == {(1, 11), (1, 12)}


def test_looking_ahead_pools_the_votes_of_one_object():
    """Seed 1 of the first section straddles two seeds, which only later turn out to be one."""
    drawings = ["0000111100000", "1111112222222", "1111111111111"]
    assert not any(1 in pair for pair in linked(drawings, look_ahead=0))
    assert any(1 in pair for pair in linked(drawings, look_ahead=1))


def objects_of(links, threshold):
    sets = DisjointSet(links.pairs.ravel().tolist())
    for pair in links.pairs[links.scores <= threshold].tolist():
        sets.merge(*pair)
    return [members for members in sets.subsets() if len(members) > 1]


@pytest.mark.parametrize("look_ahead", [0, 1, 4])
def test_amalgamation_never_bridges_two_objects(look_ahead):
    rng, adopted = np.random.default_rng(look_ahead), 0
    for _ in range(15):
        cuts = (np.sort(rng.choice(np.arange(1, 24), 5, replace=False)) for _ in range(6))
        rows = ["".join(map(str, 1 + np.searchsorted(at, range(24), "right"))) for at in cuts]
        alone, amalgamated = (
            links_of(rows, look_ahead=look_ahead, amalgamations=rounds) for rounds in (0, 3)
        )
        for threshold in np.linspace(0.1, 1, 10):
            before, after = objects_of(alone, threshold), objects_of(amalgamated, threshold)
            assert all(sum(old <= new for old in before) <= 1 for new in after)
            adopted += sum(map(len, after)) - sum(map(len, before))
    assert adopted > 100


def test_memory_does_not_grow_with_depth():
    def peak(depth):
        sections = (section(z, *["123456789" * 8] * 9) for z in range(depth))
        tracemalloc.start()
        count = sum(
            len(links.pairs) for _, links in link_stream(sections, Copier(), CrossOptions())
        )
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert count == 9 * (depth - 1)
        return most

    assert peak(8) * 1.1 > peak(80)


def test_the_bundled_tracker_follows_a_shift_in_tiles_too(monkeypatch):
    neurons, walls = serial_sections(1, side=192, count=64)
    maps = np.stack([walls[0], np.roll(walls[0], 3, 1), 0 * walls[0]])
    maps[2] = maps.max(axis=0)
    tracker, maps = Tracker(contents_of(None).learnt["3c"], "cpu"), (255 * maps).astype(np.uint8)
    found = tracker.carry_all(neurons[0], maps, np.random.default_rng(0))
    inside, moved = maps[1] < 30, np.roll(neurons[0], 3, 1)
    assert np.mean((found == moved)[inside]) > np.mean((neurons[0] == moved)[inside]) > 0.8
    monkeypatch.setattr(tracker_module, "_TILE_PIXELS", 170**2)
    assert np.mean(tracker.carry_all(neurons[0], maps, np.random.default_rng(0)) == found) > 0.999


def test_a_pixel_is_taught_its_strongest_seed():
    source, target = section(0, "1122222333004"), section(1, "1111111222233")
    truths = (section(0, row).seeds for row in ("1111111222003", "1111110244422"))
    answers = training._example(SectionStep.both_ways(source, target)[0], *truths).answers
    assert answers[0, ::2].tolist() == [2] * 6 + [0, 3] + [training._NEW_CELL] * 3 + [3, 3]
