"""How long edits take, each with its write to disk. Usage: editing.py [small] [large]"""

import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from common import quiet, read

from napari_emseg import Project
from napari_emseg.pipeline.apply import segment_fully
from napari_emseg.proofread.creation.starting import start_from_segmentation
from napari_emseg.proofread.creation.writing import ProjectSource, write_project
from napari_emseg.proofread.storage.folder import Placement

ROUNDS = 40
TILE, TILES = 256, 4
OPENING = """
import sys, time
start = time.perf_counter()
from napari_emseg import Project
imported = time.perf_counter()
Project.open(sys.argv[1]).next_question()
print(f"  open in a new process, to the first question: {time.perf_counter() - imported:.2f} s"
      f" after {imported - start:.2f} s of imports")
"""


def measure(title, path):
    """Edits at random voxels, so that large neurons come up as often as users meet them."""
    rng, times = np.random.default_rng(0), defaultdict(list)

    def timed(name, call, *arguments):
        start = time.perf_counter()
        result = call(*arguments)
        times[name].append(1000 * (time.perf_counter() - start))
        return result

    with Project.open(path) as project:
        state, shape = project._store.state, np.array(project.labels.shape)
        print(f"{title}: {len(state.body.rows) - 1:,} fragments, {len(state.area.rows):,} contacts")
        for turn in range(ROUNDS + 1):
            if turn == 1:
                times.clear()  # the first turn loads the kernels
            a = rng.integers(40, shape - 40)
            box = tuple(slice(at - 40, at + 40) for at in a)
            labels, fragments = project.labels[box], state.fragments[box]  # as a viewer would
            same, inner = labels == labels[40, 40, 40], fragments == fragments[40, 40, 40]
            for name, mask in (
                ("merge", ~same),
                ("split between fragments", same & ~inner),
                ("split within a fragment", inner),
            ):
                if (others := np.argwhere(mask) + a - 40).size > 3:
                    b = rng.choice(others[np.any(others != a, axis=1)])
                    if name == "merge":
                        timed(name, project.merge, a, b)
                    else:
                        timed(name, project.split, [a], [b])
                    timed("undo", project.undo)
                    timed("redo", project.redo)
                    project.undo()
            question = timed("next question", project.next_question)
            timed("answer", project.answer, question, turn % 3 == 0)
    for name, taken in times.items():
        print(f"  {name:26}median {np.median(taken):5.1f} ms, longest {max(taken):5.1f} ms")
    sys.stdout.flush()
    subprocess.run([sys.executable, "-c", OPENING, path], check=True)


def small(folder):
    raw = read("medulla-unlabelled", "raw")
    result = segment_fully(raw, model=None, voxel_size=None, progress=quiet)
    start_from_segmentation(folder / "ours", result, result.table(), raw, quiet)
    measure("250³, our result", folder / "ours")
    Project.create(folder / "plain", result.labels(), voxel_size=raw.voxel_size).close()
    measure("250³, plain labels", folder / "plain")


def large(folder):
    """Real fragments, cut finely, and repeated with new ids to fill 1024³."""
    raw = read("medulla-unlabelled", "raw")
    image = np.pad(raw.data, (0, TILE - 250), "reflect")
    options = {"voxel_size": raw.voxel_size, "seed_smoothing": 2, "min_size": 10}
    result = segment_fully(image, model=None, progress=quiet, **options)
    table, count = result.table()[1:].astype(np.uint64), int(result.fragments.max())

    def tiled(box):
        z, y, x = np.ogrid[box]
        number = (z // TILE * TILES + y // TILE) * TILES + x // TILE
        part = result.fragments
        for axis, index in enumerate((z, y, x)):
            part = part.take(index.ravel() % TILE, axis)
        return part + (number * count).astype(np.uint32)

    ids = np.concatenate([table[:1] * 0, *(table + n * table.max() for n in range(TILES**3))])
    source, start = ProjectSource((TILE * TILES,) * 3, tiled, ids), time.perf_counter()
    write_project(folder / "large", source, None, Placement(raw.voxel_size, (0, 0, 0)), quiet)
    size = sum(file.stat().st_size for file in (folder / "large").rglob("*"))
    print(f"writing 1024³: {time.perf_counter() - start:.0f} s, {size / 1e6:.0f} MB")
    measure("1024³", folder / "large")


if __name__ == "__main__":
    for part in (small, large):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
