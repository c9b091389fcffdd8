import random
from pathlib import Path

import pytest

from napari_emseg import InputError
from napari_emseg.io.volumes.formats.slice_names import series_of

PATTERNS = {
    "plain": lambda i: f"{i}",
    "hyphen": lambda i: f"run-2-{i}",
    "dotted": lambda i: f"run2.{i}",
    "atlas": lambda i: f"slice_{i:05}_z={i * 0.0101 + i % 3 * 0.004:.4f}um",
    "depth first": lambda i: f"z={0.05 - i / 100:.3f}um_slice{i}",
    "decimal": lambda i: f"z{i / 4}um",
    "short decimal": lambda i: f"z{i / 4:g}um",
    "decimal comma": lambda i: f"z{i / 4}um".replace(".", ","),
    "rounded": lambda i: f"z{i / 30:.3f}",
    "negative": lambda i: f"z={i - 5}",
    "all negative": lambda i: f"z_{i - 20}",
    "negative fractions": lambda i: f"z={i / 20 - 0.9:.2f}um",
    "bare negative": lambda i: f"{i - 14}",
    "true minus": lambda i: f"z{i - 5}".replace("-", "\u2212"),
    "padded after a hyphen": lambda i: f"z-{i:03}",
    "depth and counter": lambda i: f"z{i - 20}_s{i}",
    "stamped": lambda i: f"20240131_23{50 + i // 2}{i * 7 % 60:02}_{i:03}",
    "time alone": lambda i: f"2024-01-{20 + (18 + i) // 24}_{(18 + i) % 24:02}-15-{i % 7:02}",
    "two counters": lambda i: f"{i:04}_section{i + 700}",
    "wafers": lambda i: f"wafer{i // 5}_s{i}",
    "stage": lambda i: f"x{1200 + i * 5 % 3}_s{i}",
}


def files(names):
    return [Path(f"{name}.tif") for name in names]


@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_order_is_found_and_a_gap_is_refused(pattern):
    expected = files(map(PATTERNS[pattern], range(14)))
    assert series_of(random.Random(0).sample(expected, 14)).files == expected
    for gap in (slice(6, 7), slice(3, 6), slice(1, 2)):
        with pytest.raises(InputError, match="missing between"):
            series_of([file for file in expected if file not in expected[gap]])


@pytest.mark.parametrize(
    "names",
    [
        [f"g0000_t{i // 6:04}_s{i % 6:05}" for i in range(12)],
        [f"s{i // 2}_ch{i % 2}" for i in range(12)],
        [f"r{i // 3}-c{i % 3}" for i in range(9)],
        [f"{i:03}_view{i % 2}" for i in range(12)],
        [f"{i:03}_tile{i // 6}" for i in range(12)],
        [f"s{i // 2}_{i % 2}_12-{10 + i}-00" for i in range(12)],
        [f"slice_{min(i, 5)}_z={i / 100:.2f}um" for i in range(7)],
        [f"{i}_section{section}" for i, section in enumerate([0, 2, 1, 3, 4])],
        [f"x{1200 + i % 2 * 900}_s{100 + i // 2}_12-{10 + i}-00" for i in range(12)],
        ["z0.5", "z0.25"],
    ],
)
def test_tiles_channels_repeats_and_doubtful_orders_are_refused(names):
    with pytest.raises(InputError, match=r"one series|same number"):
        series_of(files(names))


@pytest.mark.parametrize(
    "name", ["z-{}", "z-{:03}", "a_-{}", "stack_depth-{}", "cut-0.{}um", "z-{}0nm"]
)
def test_a_hyphen_that_may_be_a_minus_sign_is_refused(name):
    with pytest.raises(InputError, match="could be a minus sign"):
        series_of(files(map(name.format, range(1, 9))))


def test_depths_give_the_thickness_unless_they_jump():
    def series(depths):
        return series_of(files(f"slice_{i}_z={nm / 1000}um" for i, nm in enumerate(depths)))

    assert series([0, 9, 21, 30]).thickness == 10
    assert series([0, 10, 40, 50])[1:] == (None, "has a jump in depth after slice_1_z=0.01um.tif")


def test_depths_may_have_a_plus_sign():
    files = [Path(f"z{z:+04d}.png") for z in range(-3, 3)]
    assert series_of(files[::-1]).files == files
