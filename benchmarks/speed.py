"""Time and memory beside the peers. Usage: speed.py [chain] [graph] [command]"""

import os
import subprocess
import sys
import tempfile

import numpy as np
from common import median_seconds, quiet, read, volume_name

import napari_emseg
from napari_emseg.agglomerate.greedy import Policy, merge_greedily
from napari_emseg.core.intensity import standardise
from napari_emseg.fragments.make import make_fragments
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.graph.region_graph import build_graph

EMSEG = [sys.executable, "-m", "napari_emseg"]


def chain():
    from ilastik_recipe import IlastikRecipe

    peer = IlastikRecipe(read("medulla-train", "raw").data, read("medulla-train", "labels").data)
    raw, truth = read("medulla-test", "raw"), read("medulla-test", "labels")
    contestants = (lambda: napari_emseg.segment(raw), lambda: peer.segment(raw.data))
    errors = [napari_emseg.evaluate(contestant(), truth).vi for contestant in contestants]
    ours, theirs = median_seconds(*contestants, runs=3)
    print(f"raw to labels, medulla-test: {ours:.2f} s (VI {errors[0]:.3f})")
    print(f"  ilastik's recipe: {theirs:.1f} s (VI {errors[1]:.3f}), ratio {theirs / ours:.1f}")


def graph():
    import waterz

    raw = read("medulla-unlabelled", "raw")
    image, affinities = standardise(raw.data), napari_emseg.predict(raw)
    fragments = make_fragments(affinities, raw.voxel_size, FragmentOptions(), quiet)
    wide = fragments.astype(np.uint64)

    def with_emseg():
        regions = build_graph(fragments, affinities, image, raw.voxel_size)
        history = merge_greedily(regions, None, Policy.STANDARD, 0.5, quiet)
        return history.table(len(history))[fragments]

    def with_waterz():  # it writes into its fragments
        return next(waterz.agglomerate(affinities, [0.5], fragments=wide.copy()))

    apart = napari_emseg.evaluate(with_emseg(), with_waterz(), keep_borders=True).vi
    ours, theirs = median_seconds(with_emseg, with_waterz, runs=7)
    print(f"graph and mean agglomeration, 250³, {fragments.max():,} fragments: {ours:.3f} s")
    print(
        f"  waterz: {theirs:.3f} s, {theirs / ours:.2f} times as long; VI between them {apart:.4f}"
    )


def command():
    def run(*arguments):
        process = subprocess.Popen(
            [*EMSEG, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    print(f"emseg --help: {median_seconds(lambda: run('--help'), runs=9)[0]:.3f} s")
    with tempfile.TemporaryDirectory() as folder:
        for name in ("medulla-test", "medulla-unlabelled"):
            arguments = ["segment", volume_name(name, "raw"), "-o", f"{folder}/o.h5", "--overwrite"]
            peak = run(*arguments)
            (seconds,) = median_seconds(lambda arguments=arguments: run(*arguments), runs=3)
            print(f"emseg segment {name}: {seconds:.1f} s, peak {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    # A child's peak memory starts at its parent's, so `command` goes while this process is small.
    for part in (command, graph, chain):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
