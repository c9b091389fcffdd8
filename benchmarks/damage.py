"""What each kind of damage costs, in bits of VI on the tissue that remains.

Usage: damage.py VOLUME [--crop Z Y X] [--only NAME ...] [--ignore]
"""

import argparse
import io
from collections.abc import Callable, Iterator

import numpy as np
from common import quiet, read
from PIL import Image, ImageDraw

import napari_emseg
from napari_emseg.core.progress import Report

Change = Callable[[np.ndarray], np.ndarray]
Case = tuple[str, np.ndarray, np.ndarray, Change]
"""A name, the damaged stack, where it has no tissue, and what was done to the voxels' places."""


def unmoved(volume: np.ndarray) -> np.ndarray:
    """The `Change` of most cases."""
    return volume


def slipped(sections: slice, by: tuple[int, int]) -> Change:
    """Some sections are cut from another place of the same, wider ones."""

    def change(volume: np.ndarray) -> np.ndarray:
        result = volume[:, by[0] :, by[1] :].copy()
        result[sections] = volume[sections, : result.shape[1], : result.shape[2]]
        return result

    return change


def as_jpeg(section: np.ndarray) -> np.ndarray:
    """After compression at quality 90."""
    Image.fromarray(section).save(file := io.BytesIO(), "jpeg", quality=90)
    return np.asarray(Image.open(file))


def cases(raw: np.ndarray, slip: int) -> Iterator[Case]:
    """Every kind, with grey values of its own."""
    rng, (z, y, x) = np.random.default_rng(0), np.indices(raw.shape)
    depth, height, width = raw.shape
    middle, grey = depth // 2, int(np.median(raw))
    top, left = rng.integers(0, 13, (2, depth, 1, 1))
    frame = (y < top) | (y >= height - 12 + top) | (x < left) | (x >= width - 12 + left)
    tilt = rng.normal(0, 0.1, (depth, 1, 1))
    outside = np.hypot(y / height - 0.5, x / width - 0.5) > 0.5
    noise = rng.normal(0, 1, raw.shape)
    fills = {
        "white frame": (frame, 255),
        "grey frame": (frame, grey),
        "noisy frame": (frame, 8 + 2 * noise),
        "round field": (outside, 0),
        "one lost": (z == middle, 0),
        "two lost": ((z == middle) | (z == middle + 1), 255),
        "only noise": (z == middle, grey + 15 * noise),
        "half lost": ((z == middle) & (x > width / 2), 0),
        "seam": (np.abs(x - width // 2) <= 1, 0),
        "wandering seam": (np.abs(x - width / 2 - tilt * y) <= 2.5, 255),
    }
    for name, (blank, fill) in fills.items():
        yield name, np.where(blank, fill, raw).clip(0, 255).astype(np.uint8), blank, unmoved
    yield "JPEG frame", np.stack([as_jpeg(s) for s in raw * ~frame]), frame, unmoved
    bar = Image.new("L", (width, 20))
    ImageDraw.Draw(bar).text((4, 4), "HV 2.00 kV  WD 4.1 mm  x25000", fill=255)
    barred = raw.copy()
    barred[:, -20:] = np.asarray(bar)
    yield "data bar", barred, y >= height - 20, unmoved
    for name, sections in (
        ("one slipped", slice(middle, middle + 1)),
        ("half slipped", slice(middle)),
    ):
        change = slipped(sections, (slip // 2, slip))
        yield name, change(raw), change(z < 0), change


def main() -> None:
    """Print a row for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("volume")
    parser.add_argument("--crop", type=int, nargs=3, default=[None] * 3)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--slip", type=int, default=12, help="In pixels.")
    parser.add_argument("--ignore", action="store_true", help="Run with --damage ignore.")
    arguments = parser.parse_args()
    volume, box = read(arguments.volume, "raw"), tuple(map(slice, arguments.crop))
    raw, truth = volume.data[box], read(arguments.volume, "labels").data[box]
    options = {"voxel_size": volume.voxel_size, "damage": "ignore" if arguments.ignore else "find"}
    clean = napari_emseg.segment(raw, progress=quiet, **options)
    for name, damaged, blank, change in cases(raw, arguments.slip):
        if arguments.only and name not in arguments.only:
            continue
        reports: list[Report] = []
        labels = napari_emseg.segment(damaged, progress=reports.append, **options)
        remaining = change(truth) * ~blank
        before, after = (napari_emseg.evaluate(x, remaining).vi for x in (change(clean), labels))
        notices = [report.notice.split(";")[0] for report in reports if report.notice]
        wrong = np.mean((labels == 0) != blank)
        print(f"{name:15} {before:.2f} {after - before:+.2f} {wrong:7.2%}", *notices, flush=True)


if __name__ == "__main__":
    main()
