"""What timings.py works on. Each is made from real volumes when first asked for, and then kept."""

import functools
import shutil
from pathlib import Path

import numpy as np

import napari_emseg
from benchmarks.shared.common import quiet, read
from benchmarks.shared.strokes import strokes_from
from napari_emseg import Project, Volume
from napari_emseg.pipeline.apply import segment_fully
from napari_emseg.proofread.creation.starting import start_from_segmentation
from napari_emseg.proofread.creation.writing import ProjectSource, write_project
from napari_emseg.proofread.storage.folder import Placement

MEDULLA, CORTEX = "medulla-test", "cortex-synapses-test"
USUAL = {MEDULLA: (75, 250, 250), CORTEX: (16, 544, 544)}
"""4.7 million voxels of each tissue."""
_TILE = 256


def kept(suffix):
    """For a method that writes a path. It then returns that path, and writes it only once."""

    def decorate(write):
        @functools.wraps(write)
        def path_of(self, *arguments):
            name = (
                "-".join(
                    [write.__name__, *(a if isinstance(a, str) else f"{a:g}" for a in arguments)]
                )
                + suffix
            )
            path, draft = self.folder / name, self.scratch(f"draft-{name}")
            if not path.exists():
                write(self, draft, *arguments)
                draft.rename(path)
            return path

        return path_of

    return decorate


class Workloads:
    """`times` counts in usual sizes, of which a `share` is taken."""

    def __init__(self, folder, share=1.0):
        self.folder, self.share = Path(folder, f"share-{share:g}").resolve(), share
        self.folder.mkdir(parents=True, exist_ok=True)

    def scratch(self, name):
        """A path at which nothing lies."""
        path = self.folder / name
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        return path

    def output(self, suffix):
        """A name in an empty folder."""
        (folder := self.scratch("output")).mkdir()
        return folder / f"output{suffix}"

    def copy_of(self, project, name="copy.emseg"):
        return shutil.copytree(project, self.scratch(name))

    def sides(self, usual, times):
        return np.rint(np.multiply(usual, np.cbrt(times * self.share))).astype(int).tolist()

    @kept(".h5")
    def volume(self, path, file, dataset, times):
        """Mirrored out to that size. Each mirror image has ids of its own."""
        given = read(file, dataset)
        data, tile = mirrored(given.data, self.sides(USUAL[file], times))
        if dataset == "labels":
            data = np.where(data, data + tile * int(data.max()), 0).astype(np.uint32)
        write(path, data, given.voxel_size)

    @kept(".h5")
    def cube(self, path):
        """250³ voxels."""
        given = read("medulla-unlabelled", "raw")
        write(path, mirrored(given.data, self.sides(given.data.shape, 1))[0], given.voxel_size)

    @kept(".h5")
    def strokes(self, path, times):
        given = napari_emseg.read_volume(self.volume(MEDULLA, "labels", times))
        write(path, strokes_from(given.data, 30, 0), given.voxel_size)

    @kept(".zarr")
    def many_blocks(self, path):
        """Four blocks of the default size. A narrower source, mirrored, would pass for striped."""
        given = read("medulla-skeletons-train", "raw")
        write(path, mirrored(given.data, self.sides((256, 512, 512), 1))[0], given.voxel_size)

    @kept(".h5")
    def neurons(self, path, file, times):
        raw = napari_emseg.read_volume(self.volume(file, "raw", times))
        write(path, napari_emseg.segment(raw, progress=quiet), raw.voxel_size)

    @kept(".emseg")
    def project(self, path, times):
        """Our own result."""
        raw = napari_emseg.read_volume(self.volume(MEDULLA, "raw", times))
        result = segment_fully(raw, model=None, voxel_size=None, progress=quiet)
        start_from_segmentation(path, result, result.table(), raw, quiet)

    @kept(".emseg")
    def wired_project(self, path, times):
        """The same, with synapses."""
        with Project.open(shutil.copytree(self.project(times), path)) as project:
            project.add_synapses(self.synapse_table(times), progress=quiet)

    @kept(".emseg")
    def colleagues_copy(self, path, times, seed):
        """The same, with 20 merges for each of `times`."""
        with Project.open(shutil.copytree(self.project(times), path)) as project:
            places = (round(20 * times), 2, 3)
            for a, b in np.random.default_rng(seed).integers(0, project.labels.shape, places):
                project.merge(a, b)

    @kept(".emseg")
    def plain_project(self, path, times):
        """The true neurons, each as one fragment."""
        labels = napari_emseg.read_volume(self.volume(MEDULLA, "labels", times))
        Project.create(path, labels, progress=quiet).close()

    @kept(".emseg")
    def slanted_project(self, path, times):
        """Straight neurites, 300 nm thick, that fill a cube along its diagonal."""
        z, y, x = np.ogrid[tuple(map(slice, self.sides((168,) * 3, times)))]
        rows, columns = (((side - z + len(z)) // 30).astype(np.uint32) for side in (y, x))
        labels = 1 + rows * (columns.max() + 1) + columns
        Project.create(path, labels, voxel_size=(10,) * 3, progress=quiet).close()

    @kept(".emseg")
    def large_project(self, path):
        """Real fragments, cut finely, and repeated with new ids to fill 1024³."""
        raw = read("medulla-unlabelled", "raw")
        image = mirrored(raw.data, self.sides((_TILE,) * 3, 1))[0]
        options = {"voxel_size": raw.voxel_size, "seed_smoothing": 2, "min_size": 10}
        result = segment_fully(image, model=None, progress=quiet, **options)
        table, count = result.table()[1:].astype(np.uint64), int(result.fragments.max())

        def tiled(box):
            part, (z, y, x) = result.fragments, np.ogrid[box]
            for axis, index in enumerate((z, y, x)):
                part = part.take(index.ravel() % len(image), axis)
            number = (z // len(image) * 4 + y // len(image)) * 4 + x // len(image)
            return part + (number * count).astype(np.uint32)

        ids = np.concatenate([table[:1] * 0, *(table + n * table.max() for n in range(4**3))])
        source = ProjectSource((4 * len(image),) * 3, tiled, ids)
        write_project(path, source, None, Placement(raw.voxel_size, (0, 0, 0)), quiet)

    @kept(".emseg")
    def edited_project(self, path, times):
        """400 edits of five kinds and 10,000 synapses, for each of `times`."""
        shutil.copytree(self.project(1), path)
        rng, count = np.random.default_rng(0), round(400 * times * self.share)
        with Project.open(path) as project:
            shape, first = np.array(project.labels.shape), project.revision
            pairs = synapses(shape, 25 * count)
            project.add_synapses(pairs, progress=quiet)
            dab = np.argwhere(np.ones((1, 7, 7))) - (0, 3, 3)
            while project.revision - first < count:
                a, b = rng.integers(4, shape - 4, (2, 3))
                neuron = int(project.labels[tuple(a)])
                project.paint(a + dab, None)
                project.paint(b + dab, neuron)
                project.merge(a, b)
                project.mark(int(project.labels[tuple(a)]), note=str(project.revision))
                project.delete_synapses(pairs[[project.revision]])

    @kept(".csv")
    def synapse_table(self, path, times):
        """20,000 for each of `times`, in the medulla's volume of that size."""
        pairs = synapses(self.sides(USUAL[MEDULLA], times), round(20_000 * times * self.share))
        header = ",".join(f"{side}_{axis}" for side in ("pre", "post") for axis in "zyx")
        np.savetxt(path, pairs.reshape(-1, 6), "%d", ",", header=header, comments="")

    @kept(".h5")
    def lined_labels(self, path, times):
        """The true neurons with 0 on their membranes, where terminals are marked."""
        given = napari_emseg.read_volume(self.volume(MEDULLA, "labels", times))
        labels = given.data.copy()
        for axis in range(3):
            np.moveaxis(labels, axis, 0)[1:][
                np.diff(np.moveaxis(given.data, axis, 0), 1, 0) != 0
            ] = 0
        write(path, labels, given.voxel_size)


def mirrored(data, shape):
    """`data`, cut or mirrored out to `shape`, and the number of the image that each voxel is in."""
    tile = np.zeros((1, 1, 1), np.uint32)
    for axis, (index, n) in enumerate(
        zip(np.ogrid[tuple(map(slice, shape))], data.shape, strict=True)
    ):
        turn, at = np.divmod(index, n)
        data = data.take(np.where(turn % 2, n - 1 - at, at).ravel(), axis)
        tile = tile * int(turn.max() + 1) + turn.astype(np.uint32)
    return data, tile


def synapses(shape, count):
    """(n, 2, 3) sites, at random places."""
    rng = np.random.default_rng(1)
    before = rng.integers(6, np.subtract(shape, 6), (count, 3))
    return np.stack([before, before + rng.integers(1, 7, before.shape)], axis=1)


def write(path, data, voxel_size):
    napari_emseg.write_volume(path, Volume(data, voxel_size))
