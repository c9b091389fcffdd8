"""How long everything takes: beside peers, and at a usual size and at ten times that.

`targets` runs the rows that have one. `features` runs each feature through Python, the command and
the window. Rows and features can also be named one by one. Without a display, use xvfb-run.

zmesh and kimimaro are under the GPL, so install them apart, and put that folder on PYTHONPATH:
pip install --target FOLDER zmesh kimimaro
"""

import argparse
import os
import subprocess
import sys
import tempfile
import textwrap
import time
import traceback
import warnings
from collections import defaultdict
from contextlib import suppress
from functools import partial

import numpy as np
import psutil

import napari_emseg
from benchmarks.shared.common import clock, median_seconds, quiet, read
from benchmarks.speed.features import FEATURES
from benchmarks.speed.workloads import MEDULLA, Workloads, mirrored
from napari_emseg import Project, read_volume
from napari_emseg.agglomerate.greedy import Policy, merge_greedily
from napari_emseg.core.intensity import standardise
from napari_emseg.fragments.make import make_fragments
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.graph.region_graph import build_graph
from napari_emseg.model.model import contents_of

EMSEG = [sys.executable, "-m", "napari_emseg"]
FRONTS = "python", "command", "window"


def beside(script, work, *arguments, **environment):
    """The output of another of these scripts, in a new process."""
    command = [sys.executable, "-m", f"{__package__}.{script}", work.folder.parent, work.share]
    words = [*map(str, [*command, *arguments])]
    return subprocess.check_output(words, env=os.environ | environment, text=True).strip()


def command(arguments, **environment):
    """Its seconds, and the most GB that it and its workers held."""
    start, most = clock(), 0
    with tempfile.TemporaryFile() as said:
        environment = os.environ | environment
        process = psutil.Popen([*EMSEG, *arguments], env=environment, stdout=said, stderr=said)
        while process.poll() is None:
            with suppress(psutil.Error):
                members = [process, *process.children(recursive=True)]
                most = max(most, sum(one.memory_info().rss for one in members))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.1)
        said.seek(0)
        assert process.returncode == 0, said.read().decode()
    return clock() - start, most / 1e9


def on_one_core(function):
    """The CPU seconds of all threads."""
    start = time.process_time()
    function()
    return time.process_time() - start


def export(work, project, suffix):
    FEATURES["export-labels"].in_python([project], work.output(suffix))


def growth(title, usual, larger, runs=3):
    usual()  # loads the kernels
    first, second = median_seconds(usual, larger, runs=runs)
    print(f"  {title}: {first:.2f} s, then {second:.2f} s, {second / first:.1f} times as long")


def opening(work):
    """A project with 400 edits and 10,000 synapses, then ten times both. At most 10 times, 1 s."""
    paths = [work.edited_project(times) for times in (1, 10)]
    growth("opening", *(lambda path=path: Project.open(path).close() for path in paths), runs=5)


def meshes(work):
    """All true neurons to PLY, on one core. No more than zmesh's time."""
    import zmesh

    def with_zmesh(labels):
        mesher = zmesh.Mesher(labels.voxel_size)
        mesher.mesh(labels.data, close=True)
        with work.output(".ply").open("wb") as file:
            for neuron in mesher.ids():
                file.write(mesher.get(neuron, normals=False).to_ply())

    export(work, work.plain_project(1), ".ply")
    for times in (1, 10):
        labels = read_volume(work.volume(MEDULLA, "labels", times))
        ours = on_one_core(partial(export, work, work.plain_project(times), ".ply"))
        theirs = on_one_core(partial(with_zmesh, labels))
        print(f"  {times} times: {ours:.2f} s, zmesh {theirs:.2f} s, ratio {ours / theirs:.2f}")


def skeletons(work):
    """All true neurons to SWC, on one core. At most 0.2 of kimimaro's time."""
    import kimimaro

    labels = read_volume(work.volume(MEDULLA, "labels", 1))
    usual, larger = (partial(export, work, work.plain_project(n), ".swc") for n in (1, 10))
    usual()
    ours = on_one_core(usual)
    settings = {"anisotropy": labels.voxel_size, "progress": False}
    theirs = on_one_core(partial(kimimaro.skeletonize, labels.data, **settings))
    print(f"  {ours:.2f} s, kimimaro {theirs:.2f} s, ratio {ours / theirs:.2f}")
    print(f"  ten times the voxels: {on_one_core(larger):.1f} s")


def slanted(work):
    """The shapes of slanted neurites, then with ten times the voxels. At most 11 times."""
    paths = [work.slanted_project(times) for times in (1, 10)]
    for title, suffix in (("meshes", ".ply"), ("measurements", ".csv")):
        growth(title, *(partial(export, work, path, suffix) for path in paths))


def nri(work):
    """What 20,000 synapses add to scoring, then 200,000 in ten times the voxels. At most 2 s."""
    for times in (1, 10):
        truth = read_volume(work.lined_labels(times))
        score = partial(napari_emseg.evaluate, truth, truth, progress=quiet)
        with_synapses = partial(score, synapses=work.synapse_table(times))
        plain, both = median_seconds(score, with_synapses, runs=3 if times == 1 else 1)
        print(f"  {both - plain:.2f} s, on top of {plain:.2f} s")


def start(work):
    """A project from labels and raw. It opens at once in the window."""
    time_feature(work, "start-project", [1], FRONTS)


def chain(work):
    """Raw to labels, beside ilastik's recipe. 25 times as fast."""
    from benchmarks.shared.ilastik_recipe import IlastikRecipe

    training = [read("medulla-train", name).data for name in ("raw", "labels")]
    peer = IlastikRecipe(*(mirrored(one, work.sides(one.shape, 1))[0] for one in training))
    raw, truth = (read_volume(work.volume(MEDULLA, name, 1)) for name in ("raw", "labels"))
    began, found = clock(), peer.segment(raw.data)
    theirs = clock() - began
    print(f"  ilastik's recipe: {theirs:.1f} s, VI {napari_emseg.evaluate(found, truth).vi:.3f}")
    for preset in ("usual", "fast"):
        run = partial(napari_emseg.segment, raw, preset=preset, progress=quiet)
        error, (ours,) = napari_emseg.evaluate(run(), truth).vi, median_seconds(run, runs=3)
        print(f"  {preset}: {ours:.2f} s, VI {error:.3f}, {theirs / ours:.1f} times as fast")


def blocks(work):
    """From zarr to zarr, by blocks and in memory. At least 0.85 of the speed."""
    raw, sides = read_volume(work.many_blocks(), lazy=True), work.sides((256,) * 3, 1)
    napari_emseg.segment(raw.data[:32, :64, :64], block=(32, 64, 32), progress=quiet)
    output = work.output(".zarr")
    run = partial(napari_emseg.segment, raw, output=output, overwrite=True, progress=quiet)
    whole, parts = median_seconds(run, partial(run, block=sides, workers=2), runs=1)
    print(
        f"  {raw.data.size:,} voxels: {whole:.1f} s in memory, {parts:.1f} s by blocks on two "
        f"workers, {whole / parts:.2f}"
    )


def first(work):
    """A run with no kernel compiled. At most twice a later one, with neurons on screen in 5 s."""
    arguments = ["segment", work.volume(MEDULLA, "raw", 1), "-o", work.output(".h5")]
    empty = str(work.scratch("kernels"))
    (cold, _), (warm, _) = (
        command([*arguments, "--overwrite"], NUMBA_CACHE_DIR=empty) for _ in "12"
    )
    print(f"  the command: {cold:.1f} s, later {warm:.1f} s, {cold / warm:.1f} times as long")
    work.cube()
    for title, name in (("at once", "first"), ("10 s after it opens", "first_after_a_while")):
        empty = str(work.scratch("kernels"))
        print(f"  the dock, {title}:", beside("window", work, name, NUMBA_CACHE_DIR=empty))


def jump(work):
    """To a new place at 1024³, beside napari's own redraw. At most 2.5 times."""
    print(" ", beside("workspace", work, "large", "--jumps"))


def avx2(work):
    """The command, with kernels for a processor that has AVX2 and no AVX-512."""
    arguments = ["segment", work.volume(MEDULLA, "raw", 1), "-o", work.output(".h5"), "--overwrite"]
    narrow = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    runs = [partial(command, arguments, **given) for given in (narrow, {})]
    runs[0]()  # compiles
    print("  {:.1f} s, and {:.1f} s with this processor's".format(*median_seconds(*runs, runs=3)))


def window(work):
    """Segment on 250³ voxels, and its slider."""
    for part in ("first", "slider"):
        print(" ", beside("window", work, part).replace("\n", "\n  "))


def workspace(work):
    """Each gesture in the four views, beside napari's own redraw."""
    for arguments in (["small"], ["large"], ["small", "--synapses"]):
        print(*arguments, beside("workspace", work, *arguments))


def edits(work):
    """Each with its write to disk. Random voxels bring up large neurons as often as users do."""
    warnings.filterwarnings("ignore", "the split takes only")
    for path in (work.project(3), work.large_project()):
        rng, times = np.random.default_rng(0), defaultdict(list)
        with Project.open(work.copy_of(path)) as project:
            for turn in range(41):
                _round_of_edits(project, rng, times if turn else defaultdict(list))
            print(f"  {project.labels.size:,} voxels")
        for name, taken in times.items():
            print(f"    {name:26}median {np.median(taken):5.1f} ms, longest {max(taken):5.1f} ms")


def _round_of_edits(project, rng, times):
    def timed(name, call, *arguments):
        began, result = clock(), call(*arguments)
        times[name].append(1000 * (clock() - began))
        return result

    reach = min(40, min(project.labels.shape) // 3)
    a, middle = rng.integers(reach, np.subtract(project.labels.shape, reach)), (reach,) * 3
    box = tuple(slice(at - reach, at + reach) for at in a)
    labels, fragments = project.labels[box], project.snapshot().fragments[box]  # as a viewer would
    same, inner = labels == labels[middle], fragments == fragments[middle]
    for name, mask in (
        ("merge", ~same),
        ("split between fragments", same & ~inner),
        ("split within a fragment", inner),
    ):
        if (others := np.argwhere(mask) + a - reach).size > 3:
            b = rng.choice(others[np.any(others != a, axis=1)])
            timed(name, *((project.merge, a, b) if name == "merge" else (project.split, [a], [b])))
            timed("undo", project.undo)
            timed("redo", project.redo)
            project.undo()
    if question := timed("next question", project.next_question):
        timed("answer", project.answer, question, bool(rng.random() < 1 / 3))


def arithmetic(_):
    """The network, beside a large matrix product."""
    import torch
    from torch.utils.flop_counter import FlopCounterMode

    raw, predictor = read("medulla-test", "raw"), contents_of(None).predictor
    with FlopCounterMode(display=False) as counter:
        predictor.network.to("meta")(torch.empty(1, 1, *raw.data.shape, device="meta"), 3)
    counts = {name: sum(ops.values()) for name, ops in counter.get_flop_counts().items()}
    direct = predictor.views * counts["Global"]
    threes = predictor.views * sum(
        n for name, n in counts.items() if name.endswith(("first", "second", "stem"))
    )
    image, square = standardise(raw.data), torch.randn(3072, 3072)
    seconds, *products = median_seconds(
        lambda: predictor.predict(image, device="cpu", progress=quiet),
        lambda: square @ square,
        lambda: square.numpy() @ square.numpy(),
        runs=7,
    )
    peak = 2 * len(square) ** 3 / min(products)
    print(f"the network: {seconds:.2f} s; a float32 matrix product, {peak / 1e9:.0f} GFLOP/s")
    for name, count in (
        ("as direct convolutions", direct),
        ("as performed", direct - 0.75 * threes),
    ):
        print(f"  {name}: {count / 1e9:.0f} GFLOP, {count / seconds / peak:.0%} of that peak")


def graph(_):
    """The region graph and merging by means, beside waterz."""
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


def time_feature(work, name, sizes, fronts):
    """A line for each front. Python goes first, and once untimed, so that the kernels are ready."""
    feature = FEATURES[name]

    def in_python(times):
        run = partial(feature.in_python, feature.inputs(work, times), work.output(feature.suffix))
        return median_seconds(run, runs=1)[0], ""

    def as_command(times):
        seconds, gb = command(
            feature.arguments(feature.inputs(work, times), work.output(feature.suffix))
        )
        return seconds, f", {gb:.2f} GB"

    def in_window(times):
        seconds, pause = map(float, beside("window", work, name, times).split()[-2:])
        return seconds, f", pauses {pause:.2f} s"

    in_python(sizes[0])
    ways = in_python, feature.command and as_command, feature.button and in_window
    for front, way in zip(FRONTS, ways, strict=True):
        if way and front in fronts:
            found = [way(times) for times in sizes]
            cells = "".join(f"{f'{seconds:6.2f} s{more}':26}" for seconds, more in found)
            ratio = f"{found[-1][0] / found[0][0]:.1f} times" * (len(found) > 1)
            print(f"  {name:21}{front:9}{cells}{ratio}".rstrip())


TARGETS = opening, meshes, skeletons, slanted, nri, start, chain, blocks, first, jump, avx2
ROWS = {row.__name__: row for row in (*TARGETS, window, workspace, edits, arithmetic, graph)}


def main():
    groups = {"targets": [row.__name__ for row in TARGETS], "features": list(FEATURES)}
    names = [*groups, *ROWS, *FEATURES]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "names",
        nargs="+",
        choices=names,
        metavar="NAME",
        help="\n".join(textwrap.wrap(", ".join(names))),
    )
    parser.add_argument("--keep", help="a folder for the inputs, so that they are made only once")
    parser.add_argument("--share", type=float, default=1, help="of every size, for a quick trial")
    parser.add_argument("--times", type=float, nargs="+", default=[1, 10], help="features' sizes")
    parser.add_argument("--fronts", nargs="+", choices=FRONTS, default=FRONTS)
    arguments, failed = parser.parse_args(), []
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as scratch:
        work = Workloads(arguments.keep or scratch, arguments.share)
        for name in (one for given in arguments.names for one in groups.get(given, [given])):
            try:
                if name in ROWS:
                    print(f"{name}: {ROWS[name].__doc__}")
                    ROWS[name](work)
                else:
                    time_feature(work, name, arguments.times, arguments.fronts)
            except Exception:  # the other rows are still worth having
                traceback.print_exc()
                failed.append(name)
    sys.exit(f"failed: {' '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
