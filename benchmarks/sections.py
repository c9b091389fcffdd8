"""Serial sections: restoration, fusion and 3C.

Usage: sections.py WORK [PART ...], of restoring, accuracy, solving and carrying. By default, all.
The two models, which take a quarter of an hour each, are kept in the folder WORK.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import median_seconds, quiet, read
from scipy import ndimage
from skimage.metrics import structural_similarity

import napari_emseg
from napari_emseg.agglomerate.constraints import groups_of
from napari_emseg.linking.cross.following import extend
from napari_emseg.linking.cross.tracker import Step, Tracker
from napari_emseg.linking.cross.votes import take_votes
from napari_emseg.linking.fusion.candidates import enumerate_candidates
from napari_emseg.linking.fusion.program import solve
from napari_emseg.measure.overlap import Overlap, counted_voxels
from napari_emseg.measure.quality import flicker, niqe_of_planes
from napari_emseg.measure.scores import split_and_merge
from napari_emseg.pipeline.apply import segment_fully

TRAININGS = {"plain": {"method": "3c"}, "restored": {"restore": "yes"}}
VARIANTS = [
    *({"method": name} for name in ("standard", "delayed", "mean", "multicut", "fusion", "3c")),
    {"method": "fusion", "veto": 1},
    {"method": "fusion", "veto": 1, "branching": "no"},
    {"method": "fusion", "veto": 1, "branching": "no", "dams": "lowest", "top_height": 0.2},
    {"method": "3c", "amalgamations": 0},
    {"method": "3c", "veto": 1, "threshold": 0.35},
]
# A child's peak starts at its parent's, so it is read from the child's own address space.
PEAK = (
    "import sys, napari_emseg.cli as cli; cli.main(sys.argv[1:]);"
    "print(*[line for line in open('/proc/self/status') if 'VmHWM' in line])"
)


def model(name):
    path = WORK / f"{name}.emseg-model"
    if not path.exists():
        volumes = (read("cortex-train", dataset) for dataset in ("raw", "labels"))
        trained = napari_emseg.train(*volumes, progress=quiet, network="fly", **TRAININGS[name])
        trained.save(path)
        print(trained.card, flush=True)
    return napari_emseg.Model.load(path)


def stack_of(file):
    options = {"model": model("plain"), "voxel_size": None, "progress": quiet}
    return segment_fully(read(file, "raw"), method="fusion", **options).stack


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


def linked_by_overlap(stack, height, least):
    """One segmentation of each section; pairs join from the highest intersection over union."""
    table = stack.flooded(height).table_at(height)
    across = stack.graph.only(~stack.in_plane).contracted(table)
    sizes = np.bincount(table, stack.places[1], len(table))
    shared = across.edge_statistics[:, 0] * 100 / np.prod(stack.voxel_size[1:])
    ratios = shared / (sizes[across.edges].sum(axis=1) - shared)
    return groups_of(len(table), across.edges[ratios >= least])[table]


def greedy_errors(file):
    stack, truth = stack_of(file), read(file, "labels").data
    overlap = Overlap.of(stack.fragments, truth, counted_voxels(truth))
    return {
        (height, least): sum(
            split_and_merge(overlap.merged(linked_by_overlap(stack, height, least)))
        )
        for height in (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
        for least in (0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5)
    }


def accuracy():
    raw, truth = read("cortex-test", "raw"), read("cortex-test", "labels")
    runs = [
        ("plain", {}, VARIANTS),
        ("plain", {"restore": "yes"}, VARIANTS[:6]),
        ("restored", {}, VARIANTS[:6]),
    ]
    for name, restore, variants in runs:
        trained = model(name)
        given = {
            "boundaries": napari_emseg.predict(raw, model=trained, **restore),
            "map_membranes": "low",
        }
        for options in variants:
            start = time.perf_counter()
            found = napari_emseg.segment(
                raw, model=trained, progress=quiet, **given | restore | options
            )
            seconds, scores = time.perf_counter() - start, napari_emseg.evaluate(found, truth)
            print(
                f"{name} {restore | options}: VI {scores.vi:.3f}, {seconds:.1f} s",
                flush=True,
            )
    errors = greedy_errors("cortex-test")
    print(f"greedy linking by overlap, at its best for this volume: {min(errors.values()):.3f}")


def solving():
    whole, sections, _ = enumerate_candidates(stack_of("cortex-train"))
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
    stack = stack_of("cortex-test")
    tracker, rng = Tracker(stack.tracker, "cpu"), np.random.default_rng(0)
    sections = [stack.section(z) for z in range(len(stack.fragments))]
    steps = [Step.both_ways(*sections[z : z + 2])[0] for z in range(len(sections) - 1)]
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
    WORK = Path(sys.argv[1])
    WORK.mkdir(parents=True, exist_ok=True)
    for part in sys.argv[2:] or ["restoring", "accuracy", "solving", "carrying"]:
        globals()[part]()
