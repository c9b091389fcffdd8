"""What each kind of damage costs, in bits of VI on the tissue that remains.

Arguments: VOLUME [--crop Z Y X] [--only NAME ...] [--ignore]

The columns are the VI without the damage, its rise, and the share of voxels masked wrongly.
"""

import argparse
import io
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

import napari_emseg
from benchmarks.shared.common import quiet, read
from napari_emseg.core.progress import Report
from napari_emseg.restoration.poses import Moved, sources_of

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


def shaken(pixels: int, degrees: float, blend: bool = False) -> Change:
    """Each section is a window that has been shifted and turned at random, by up to so much."""

    def change(volume: np.ndarray) -> np.ndarray:
        poses = np.random.default_rng(0).uniform(-1, 1, (len(volume), 3)) * (
            pixels,
            pixels,
            degrees,
        )
        sources = sources_of(poses if degrees else poses.round(), volume.shape[1:])
        rim = round(pixels + np.radians(degrees) * max(volume.shape[1:]) / 2)
        return Moved(volume, sources, volume.shape[1:], blend=blend)[:, rim:-rim, rim:-rim]

    return change


def badly_lit(raw: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Stripes a few pixels wide that last for some sections, and slopes, in deviations of `raw`."""
    rng, spread = np.random.default_rng(0), raw.std()
    rows, columns = np.indices(raw.shape[1:])

    def stripes(degrees: float, width: float = 1.5) -> np.ndarray:
        places = np.arange(-(reach := sum(raw.shape[1:])), reach)
        waves = ndimage.gaussian_filter(rng.normal(size=(len(raw), len(places))), (3, width))
        across = columns * np.cos(np.radians(degrees)) - rows * np.sin(np.radians(degrees))
        return np.stack([np.interp(across, places, wave) for wave in waves / waves.std()]) * spread

    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in raw.shape), indexing="ij", sparse=True)
    yield "curtains", raw + 0.75 * stripes(0)
    yield "faint curtains", raw + 0.3 * stripes(0)
    yield "deep curtains", raw + 1.5 * stripes(0)
    yield "wide curtains", raw + 0.75 * stripes(0, 4)
    yield "fading curtains", raw + stripes(0) * (y + 1) / 2
    yield "scan lines", raw + 0.75 * stripes(90, 0.5)
    yield "knife marks", raw + 0.75 * stripes(25)
    yield "slope", raw + 3 * spread * x
    yield "gentle slope", raw + 1.5 * spread * y
    yield "own slopes", raw + 1.5 * spread * x * rng.normal(size=z.shape)
    yield "vignette", raw * np.exp(-(x**2 + y**2) / 2)
    yield "drift", raw + 3 * spread * z


def correlation(stack: np.ndarray) -> float:
    """Of consecutive sections, where both show tissue."""
    both = (stack[1:] > 0) & (stack[:-1] > 0)
    return np.mean([np.corrcoef(stack[z : z + 2, at])[0, 1] for z, at in enumerate(both)])


def aligned_case(raw: np.ndarray, size: tuple[float, ...], pixels: int, file: Path) -> Case:
    """The stack that `align` makes of a shaken one. It prints how well the sections correlate."""
    loose = shaken(pixels, 3, blend=True)(raw)
    stack = napari_emseg.align(loose, voxel_size=size, save_transforms=file, progress=quiet)
    figures = (f"{correlation(one):.2f}" for one in (raw, loose, stack))
    print("correlation: {} at first, {} shaken, {} aligned".format(*figures))

    def change(volume: np.ndarray) -> np.ndarray:
        return napari_emseg.align(shaken(pixels, 3)(volume), transforms=file)

    return "aligned", stack, change(np.ones_like(raw)) == 0, change


def as_jpeg(section: np.ndarray) -> np.ndarray:
    """After compression at quality 90."""
    Image.fromarray(section).save(file := io.BytesIO(), "jpeg", quality=90)
    return np.asarray(Image.open(file))


def cases(raw: np.ndarray, slip: int, shake: int) -> Iterator[Case]:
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
    for name, stack in badly_lit(raw):
        yield name, stack, z < 0, unmoved
    for name, moves in {"jitter": (4, 0), "never aligned": (shake, 3)}.items():
        yield name, shaken(*moves, blend=True)(raw), shaken(*moves)(z < 0), shaken(*moves)


def main() -> None:
    """Print a row for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("volume")
    parser.add_argument("--crop", type=int, nargs=3, default=[None] * 3)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--slip", type=int, default=12, help="In pixels.")
    parser.add_argument("--shake", type=int, default=30, help="In pixels.")
    parser.add_argument("--ignore", action="store_true", help="Run with --damage ignore.")
    arguments = parser.parse_args()
    volume, box = read(arguments.volume, "raw"), tuple(map(slice, arguments.crop))
    raw, truth = volume.data[box], read(arguments.volume, "labels").data[box]
    options = {"voxel_size": volume.voxel_size, "damage": "ignore" if arguments.ignore else "find"}
    clean = napari_emseg.segment(raw, progress=quiet, **options)

    def report(name: str, damaged: np.ndarray, blank: np.ndarray, change: Change) -> None:
        reports: list[Report] = []
        labels = napari_emseg.segment(damaged, progress=reports.append, **options)
        remaining = change(truth) * ~blank
        before, after = (napari_emseg.evaluate(x, remaining).vi for x in (change(clean), labels))
        notices = [report.notice.split(";")[0] for report in reports if report.notice]
        wrong = np.mean((labels == 0) != blank)
        print(f"{name:15} {before:.2f} {after - before:+.2f} {wrong:7.2%}", *notices, flush=True)

    for case in cases(raw, arguments.slip, arguments.shake):
        if case[0] in (arguments.only or case[:1]):
            report(*case)
    if "aligned" in (arguments.only or ["aligned"]):
        with tempfile.TemporaryDirectory() as folder:
            report(*aligned_case(raw, volume.voxel_size, arguments.shake, Path(folder, "t.json")))


if __name__ == "__main__":
    main()
