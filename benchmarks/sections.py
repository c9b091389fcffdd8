"""Serial sections with the bundled model: restoration, and the linkers' speed.

Usage: sections.py [restoring] [timing] [solving] [carrying]. Their accuracy is measured
by connections.py.
"""

import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np
from common import median_seconds, quiet, read
from connections import ABLATIONS, METHODS, MODEL, labels_in, whole
from scipy import ndimage
from skimage.metrics import structural_similarity

import napari_emseg
from napari_emseg.linking.cross.following import extend
from napari_emseg.linking.cross.tracker import SectionStep, Tracker
from napari_emseg.linking.cross.votes import take_votes
from napari_emseg.linking.fusion.options import FusionOptions
from napari_emseg.linking.fusion.program import enumerate_candidates, solve
from napari_emseg.measure.quality import flicker, niqe_of_planes
from napari_emseg.pipeline.apply import segment_fully

# A child's peak starts at its parent's, so it is read from the child's own address space.
PEAK = (
    "import sys, napari_emseg.cli as cli; cli.main(sys.argv[1:]);"
    "print(*[line for line in open('/proc/self/status') if 'VmHWM' in line])"
)


def stack_of(file, method):
    options = {"model": None, "voxel_size": None, "progress": quiet}
    return segment_fully(read(file, "raw"), method=method, **options).prepared


def restoring():
    raw = read("cortex-test", "raw").data
    restored = napari_emseg.restore(raw, progress=quiet)
    similarity = [structural_similarity(*pair) for pair in zip(raw, restored, strict=True)]
    print(f"SSIM {np.mean(similarity):.3f}, least {min(similarity):.3f}")
    print(f"flicker {flicker(raw):.3f} to {flicker(restored):.3f}")
    print("NIQE", niqe_of_planes(raw, restored))
    train = read("cortex-train", "raw").data
    large = np.pad(
        train, [(0, n - m) for n, m in zip((100, 1024, 1024), train.shape, strict=True)], "reflect"
    )
    ours, blur = median_seconds(
        lambda: napari_emseg.restore(large, progress=quiet),
        lambda: ndimage.gaussian_filter(large, 2),
        runs=3,
    )
    print(f"100 x 1024²: {ours:.1f} s, or {ours / blur:.2f} blurs of {blur:.1f} s", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        napari_emseg.write_volume(f"{folder}/raw.tif", large)
        start, command = (
            time.perf_counter(),
            ["restore", f"{folder}/raw.tif", "-o", f"{folder}/o.tif"],
        )
        subprocess.run(
            [sys.executable, "-c", PEAK, *command], check=True, stderr=subprocess.DEVNULL
        )
        print(f"the whole command: {time.perf_counter() - start:.1f} s", flush=True)


def timing():
    """From boundaries to labels."""
    inputs = whole("cortex-test").run
    for name, options in (METHODS | ABLATIONS).items():
        run = partial(labels_in, np.s_[:, :, :], inputs, MODEL, options)
        print(f"{name}: {median_seconds(run, runs=3)[0]:.1f} s", flush=True)


def solving():
    whole, sections, _ = enumerate_candidates(stack_of("cortex-train", "fusion"), FusionOptions())
    for first in (0, 14, 28):
        for stop in range(first + 2, 49):
            program = whole.only((sections >= first) & (sections < stop))[0]
            if (count := len(program.segment_rewards) + len(program.ends)) >= 20_000:
                break
        start, gap = time.perf_counter(), solve(program, 60).gap
        print(
            f"{count:,} variables: {time.perf_counter() - start:.1f} s, gap {gap:.4%}", flush=True
        )


def carrying():
    """Every seed of every section to the next, with one network."""
    stack = stack_of("cortex-test", "3c")
    tracker, rng = Tracker(stack.tracker, "cpu"), np.random.default_rng(0)
    sections = [stack.section(z) for z in range(len(stack.fragments))]
    steps = [SectionStep.both_ways(*sections[z : z + 2])[0] for z in range(len(sections) - 1)]
    together, singly = median_seconds(
        lambda: [take_votes(tracker, step, np.arange(len(step.source.ids)), rng) for step in steps],
        lambda: [
            extend(tracker, step, [seed])
            for step in steps
            for seed in range(1, len(step.source.ids))
        ],
        runs=3,
    )
    seeds = np.mean([len(section.ids) - 1 for section in sections])
    print(f"{seeds:.0f} seeds a section: 3C {together:.1f} s, one at a time {singly:.1f} s")
    print(f"  ratio {singly / together:.1f}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["restoring", "timing", "solving", "carrying"]:
        globals()[part]()
