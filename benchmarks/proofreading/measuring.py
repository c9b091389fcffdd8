"""Lengths, surfaces and volumes against known answers, and lengths when sections are left out."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.shared.common import quiet, read
from napari_emseg import Project, Volume

SIZES = [(10, 10, 10), (30, 6, 6), (40, 4, 4)]
LENGTH = 1500


def measured(labels, size):
    """The table by id, and the processor's seconds for it."""
    with tempfile.TemporaryDirectory() as folder:
        volume = Volume(labels, tuple(size))
        with Project.create(Path(folder, "a.emseg"), volume, progress=quiet) as project:
            start = time.process_time()
            return project.measure().set_index("neuron"), time.process_time() - start


def offsets(extent, size, rng):
    """z, y and x of the voxels, from a point near the middle."""
    axes = (
        (np.arange(0, n, side) - n / 2 + rng.uniform(0, side)).astype(np.float32)
        for n, side in zip(extent, size, strict=True)
    )
    return np.meshgrid(*axes, indexing="ij", sparse=True)


def errors(mask, size, **true):
    row = measured(mask.astype(np.uint8), size)[0].loc[1]
    return [row[column] / value - 1 for column, value in true.items()]


def tube(size, rng):
    radius, heading = rng.uniform(50, 200), rng.normal(size=3)
    heading /= np.linalg.norm(heading)
    grid = offsets(abs(heading) * LENGTH + 2 * radius + 160, size, rng)
    along = sum(axis * float(part) for axis, part in zip(grid, heading, strict=True))
    mask = (sum(axis**2 for axis in grid) - along**2 <= radius**2) & (abs(along) <= LENGTH / 2)
    surface, volume = 2 * np.pi * radius * (LENGTH + radius), np.pi * radius**2 * LENGTH
    return errors(mask, size, cable_length_nm=LENGTH, surface_nm2=surface, volume_nm3=volume)


def sphere(size, rng):
    radius = rng.uniform(100, 400)
    mask = sum(axis**2 for axis in offsets([2 * radius + 160] * 3, size, rng)) <= radius**2
    return errors(
        mask, size, surface_nm2=4 * np.pi * radius**2, volume_nm3=4 / 3 * np.pi * radius**3
    )


def main():
    print("worst error: tubes' length, surface, volume; spheres' surface, volume")
    for size in SIZES:
        rng = np.random.default_rng(0)
        found = np.array([tube(size, rng) + sphere(size, rng) for _ in range(10)])
        print(size, *(f"{column[abs(column).argmax()]:+.1%}" for column in found.T))
    for name in ("medulla-train", "medulla-test"):
        labels = read(name, "labels").data
        whole, seconds = measured(labels, (10, 10, 10))
        print(f"{name}: {len(whole)} neurons, {labels.size:,} voxels, {seconds:.1f} s of CPU")
        fewer = [measured(labels[first::4], (40, 10, 10))[0].cable_length_nm for first in range(4)]
        for least in (500, 1500):
            long = whole.cable_length_nm[whole.cable_length_nm > least]
            kept = np.array([one.reindex(long.index, fill_value=0) for one in fewer])
            change = kept / long.to_numpy() - 1
            print(
                f"  {len(long)} over {least} nm: total {kept.mean(0).sum() / long.sum() - 1:+.1%}, "
                f"median change {np.median(abs(change)):.1%}, "
                f"within 15% {np.mean(abs(change) <= 0.15):.0%}"
            )


if __name__ == "__main__":
    main()
