"""Working by blocks: agreement with the whole, and the cost of large volumes. Arguments:

agreement FOLDER [METHOD ...]       each method, by blocks and whole
levels FOLDER                       merging alone, by levels and whole
size FOLDER [SIDE]                  about 8 GB for the side of 1024
graph FOLDER [FRAGMENTS [METHOD]]   the graph stages, and a project
opening FOLDER [FRAGMENTS]          opening that project
hub FOLDER                          one body that takes in all others
"""

import shutil
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

import napari_emseg
from benchmarks.shared.common import quiet, read
from benchmarks.speed.tiled_graph import VOXEL_SIZE, Tiled, real_tile
from napari_emseg.agglomerate.methods import BY_LEVELS, LINKERS, METHODS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.policies import rule_of
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.agglomerate.scores import edge_scores
from napari_emseg.core.lazy import LazyArray
from napari_emseg.core.threads import limit_cores
from napari_emseg.graph.region_graph import RegionGraph, pair_keys
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.apply import segment_fully
from napari_emseg.pipeline.blockwise.levels import merged_by_levels
from napari_emseg.pipeline.blockwise.rescoring import StoredUncertainEdges
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.blockwise.stored_graph import StoredGraph
from napari_emseg.pipeline.blockwise.work import Manifest, working
from napari_emseg.pipeline.steps.checking import Signs
from napari_emseg.proofread.contacts import Evidence
from napari_emseg.proofread.creation.writing import ProjectSource, write_tables
from napari_emseg.proofread.review.first_ranking import keep_first_ranking
from napari_emseg.proofread.storage.chunks import ChunkedVolume, create_array
from napari_emseg.proofread.storage.folder import FRAGMENTS, MEMBRANES, Placement
from napari_emseg.proofread.store import starting_state

WORKERS = 2


def agreement(folder, *methods):
    print("| method | volume | blocks | VI to unblocked | VI to truth, unblocked | by blocks |")
    for method in methods or METHODS:
        name = "cortex-test" if method in LINKERS else "medulla-test"
        raw, truth = read(name, "raw"), read(name, "labels")
        block = [-(-n // 2) for n in raw.data.shape]
        given = {"method": method, "progress": quiet}
        if method == "context":  # no mitochondria are labelled, so the darkest voxels stand in
            given["mitochondria"] = raw.data < np.quantile(raw.data, 0.1)
        whole = napari_emseg.segment(raw, **given)
        blocked = napari_emseg.segment(raw, block=block, **given)
        apart = napari_emseg.evaluate(blocked, whole, keep_borders=True).vi
        errors = (f"{napari_emseg.evaluate(labels, truth).vi:.3f}" for labels in (whole, blocked))
        print(f"| {method} | {name} | 2 x 2 x 2 | {apart:.3f} | {' | '.join(errors)} |", flush=True)


def levels(folder):
    """Both runs get the same affinities and fragments, so only the merging differs."""
    print("| volume | blocks | method | VI to the whole | VI to truth, whole | by levels |")
    for name, grid in (("medulla-test", (1, 5, 5)), ("cortex-test", (1, 5, 5))):
        raw, truth = read(name, "raw"), read(name, "labels")
        given = {"boundaries": napari_emseg.predict(raw, progress=quiet), "progress": quiet}
        start = segment_fully(raw, model=None, voxel_size=None, **given)
        block = (-(-np.array(raw.data.shape) // grid)).tolist()
        for method in BY_LEVELS:
            options = start.model.agglomeration(AgglomerationOptions(method=method))
            whole = start.rerun(quiet, method=method, threshold=options.threshold).labels()
            found = napari_emseg.segment(
                raw, fragments=start.fragments, method=method, block=block, **given
            )
            apart = napari_emseg.evaluate(found, whole, keep_borders=True).vi
            errors = (f"{napari_emseg.evaluate(ids, truth).vi:.3f}" for ids in (whole, found))
            print(
                f"| {name} | {grid} | {method} | {apart:.4f} | {' | '.join(errors)} |", flush=True
            )


def hub(folder):
    """A real body among copies of one real crumb, which each touch it and the next crumb."""
    tile, model = real_tile(Path(folder)), contents_of(None)
    real = RegionGraph(*(tile[name] for name in RegionGraph.__match_args__[:3]))
    scores = edge_scores(real, model.forest)
    ends = sorted(real.edges[scores.argmin()], key=lambda node: -real.region_statistics[node, 0])
    for method, updates, counts in (
        ("delayed", "lazy", (100, 2_000, 20_000, 200_000)),
        ("standard", "lazy", (2_000, 20_000)),
        ("delayed", "eager", (200, 2_000)),
    ):
        for n in counts:
            crumbs = np.arange(2, n + 2)
            edges = np.r_[np.c_[0 * crumbs + 1, crumbs], np.c_[crumbs[:-1], crumbs[1:]]]
            rows = real.edge_statistics[np.repeat([scores.argmin(), scores.argmax()], [n, n - 1])]
            rows[n:] *= 0.01 * rows[0, 0] / rows[-1, 0]
            regions = real.region_statistics[np.repeat([0, *ends], [1, 1, n])]
            options = AgglomerationOptions(method=method, updates=updates, threshold=0.55)
            start = time.process_time()
            history = agglomerate(RegionGraph(edges, rows, regions), model.forest, options, quiet)
            each = 1e6 * (time.process_time() - start) / len(history)
            print(f"{method}, {updates}, {n:,} edges: {len(history):,} merges, {each:.1f} µs each")


class Mirrored(LazyArray):
    """A volume repeated as its mirror images, so that cells go on from tile to tile."""

    def __init__(self, tile, shape):
        super().__init__(shape, tile.dtype)
        self.tile = tile

    def read(self, box):
        places = []
        for side, n in zip(box, self.tile.shape, strict=True):
            at = np.arange(side.start, side.stop) % (2 * n)
            places.append(np.minimum(at, 2 * n - 1 - at))
        return self.tile[np.ix_(*places)]


def peak_bytes(process):
    with suppress(OSError, IndexError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])
    return 0


def timed_run(raw, output):
    """Seconds in all, those of each stage, and the peak bytes of a worker."""
    stages, peak, last = {}, 0, ("Starting", time.perf_counter())
    start = looked = last[1]

    def watch(report):
        nonlocal last, peak, looked
        now = time.perf_counter()
        stages[last[0]] = stages.get(last[0], 0) + now - last[1]
        last = "Writing" if report.stage.startswith("Writing") else report.stage, now
        if now > looked + 2:
            looked = now
            peak = max([peak, *map(peak_bytes, psutil.Process().children(recursive=True))])

    napari_emseg.segment(raw, output=output, workers=WORKERS, progress=watch)
    return time.perf_counter() - start, stages, peak


def size(folder, side=1024):
    tile, seconds = read("medulla-test", "raw"), []
    folder = Path(folder, "scale")
    folder.mkdir()
    napari_emseg.segment(tile.data[:64, :64, :64], block=(64, 64, 32), progress=quiet)  # compiles
    for n in (round(int(side) / 10 ** (1 / 3)), int(side)):
        volume = napari_emseg.Volume(Mirrored(tile.data, (n, n, n)), tile.voxel_size)
        napari_emseg.write_volume(folder / f"raw-{n}.zarr", volume, labels=False)
        raw = napari_emseg.read_volume(folder / f"raw-{n}.zarr", lazy=True)
        taken, stages, peak = timed_run(raw, folder / f"neurons-{n}.zarr")
        seconds.append(taken)
        print(f"{n}³: {taken:.0f} s, {1e6 * taken / n**3:.2f} µs a voxel", end="; ")
        print(f"{peak / 1e9:.2f} GB a worker, {peak_bytes(psutil.Process()) / 1e9:.2f} GB here")
        print(
            *(f"  {name}: {s:.0f} s" for name, s in stages.items() if s >= 1), sep="\n", flush=True
        )
    print(f"ten times the voxels takes {seconds[1] / seconds[0]:.1f} times the time")


@contextmanager
def step(name, count):
    """Prints the CPU time of a step, and the most memory that the process had during it."""
    Path("/proc/self/clear_refs").write_text("5")
    start = time.process_time()
    yield
    taken, peak = time.process_time() - start, peak_bytes(psutil.Process())
    print(f"{name}: {taken:.1f} s, {1e6 * taken / count:.1f} µs a fragment", end="; ")
    print(f"{peak / 1e9:.2f} GB", flush=True)


def tiled(folder, fragments):
    """At least so many fragments, in a grid of tiles that is nearly a cube."""
    tile, grid = real_tile(Path(folder)), [1, 1, 1]
    each = len(tile["region_statistics"]) - 1
    while each * np.prod(grid) < float(fragments):
        grid[int(np.argmin(grid))] += 1
    return Tiled(tile, grid), Path(folder, f"tiled-{int(float(fragments))}.emseg")


def graph(folder, fragments=1e7, method="standard"):
    """All in this process and on one thread, so the largest chunk's memory is counted too."""
    limit_cores(1)
    (volume, project), model = tiled(folder, fragments), contents_of(None)
    options, count = model.agglomeration(AgglomerationOptions(method=method)), volume.count
    with working(Path(folder, "graph-work"), Manifest({}, {}), 0, Scale(), quiet) as work:
        with step(f"laying out {volume.grid} tiles with {count:,} fragments", count):
            volume.store(work)
        with step("summing the graph", count):
            stored = StoredGraph.of(work, volume.grid, count)
        if method != "mean":
            with step("sure merges, and the graph's features of doubtful contacts", count):
                doubtful = StoredUncertainEdges.of(stored, model.forest, options.sure)
                for group in ("statistics", "rivals"):
                    doubtful.features(stored, group)
                del doubtful
        with step(f"merging by {method}", count):
            history = merged_by_levels(stored, rule_of(model.forest, options), "neurons", "")
            table = np.unique(history.table(len(history)), return_inverse=True)[1]
        print(f"{len(stored.brief.edges):,} edges, {table.max():,} neurons")
        with step("checking the result", count):
            Signs.of(stored.brief, table)
        with step("doubts", count):
            doubts = stored.scores(model.forest, table)
        evidence = Evidence(volume, pair_keys(stored.brief.edges), *doubts)
    shutil.rmtree(project, ignore_errors=True)
    project.mkdir()
    with step("the project's tables", count):
        create_array(project / FRAGMENTS, volume.shape, np.uint32)
        create_array(project / MEMBRANES, volume.shape, np.uint8)
        merges = [(f"history/{n}", getattr(history, n)) for n in ("kept", "absorbed", "scores")]
        source = ProjectSource(
            volume.shape, volume.read, table.astype(np.uint64), evidence, (), merges
        )
        write_tables(project, source, Placement(VOXEL_SIZE, (0, 0, 0)), *volume.tables())
    with step("ranking the questions", count):
        keep_first_ranking(project, starting_state(project)[2])


def opening(folder, fragments=1e7):
    """The project has no voxels on disk. Those that a question looks at come from the tile."""
    volume, path = tiled(folder, fragments)
    ChunkedVolume._stored = lambda self, place: volume[self.box_of(place)].astype(self.dtype)
    start = time.perf_counter()
    with step("opening", volume.count):
        project = napari_emseg.Project.open(path)
    print(f"  which was {time.perf_counter() - start:.1f} s by the clock")
    for number in (1, 2, 3):
        with step(f"question {number}", volume.count):
            question = project.next_question()
        print(f"  {question.kind}, of parts with {[len(p) for p in question._parts]} fragments")
        with step("its answer", volume.count):
            project.answer(question, question.kind == "merge")
    for _ in range(3):
        project.undo()


if __name__ == "__main__":
    commands = {f.__name__: f for f in (agreement, levels, size, graph, opening, hub)}
    if len(sys.argv) < 3 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](*sys.argv[2:])
