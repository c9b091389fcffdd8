"""The objects of one class. Each block cuts its own basins, and a table joins them."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from napari_emseg.core.blocks import Block, after_neighbours, blocks, corner_of
from napari_emseg.core.lazy import Array, Masked, ObjectMask, Relabelled
from napari_emseg.core.progress import Progress, Report, as_part
from napari_emseg.core.threads import in_threads_reporting
from napari_emseg.detection import objects as detection
from napari_emseg.detection.options import ObjectOptions
from napari_emseg.measure.morphometry import Morphometry, morphometry_of
from napari_emseg.measure.solid import Solid, parts_of
from napari_emseg.model.contents import ModelContents
from napari_emseg.pipeline.blockwise.task_maps import task_progress
from napari_emseg.pipeline.executor import Arrays, StepVolume
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.prediction import predict_classes
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.steps.fragments import stitched

_FINDING, _SMOOTHING = "Finding the class", "Smoothing"
_PARTING, _LINKING = "Parting the objects", "Linking the objects"
_BASINS = StepVolume("basins", np.uint32), StepVolume("depths", np.float32)
_READ_AT_ONCE = (32, 512, 512)


@dataclass(frozen=True, eq=False)
class Objects:
    """A volume of ids, and in each other array a row for each object.

    Attributes:
        threshold: The least probability that was used.
        places: The (z, y, x) voxel at which it is widest, and `widths` how wide that is in nm.
        boxes: Its first voxel and its end.
        doubts: 1 less the mean probability of its voxels.
    """

    labels: Array
    threshold: float
    ids: np.ndarray
    voxels: np.ndarray
    places: np.ndarray
    widths: np.ndarray
    boxes: np.ndarray
    doubts: np.ndarray

    def __len__(self) -> int:
        return len(self.voxels)

    def only(self, kept: np.ndarray) -> "Objects":
        """Those whose rows are True, under the ids that they had. The labels are left unread."""
        table = np.zeros(self.ids.max(initial=0) + 1, np.uint32)
        table[self.ids[kept]] = self.ids[kept]
        rows = self.ids, self.voxels, self.places, self.widths, self.boxes, self.doubts
        return Objects(Relabelled(self.labels, table), self.threshold, *(a[kept] for a in rows))

    def rows(
        self, size: tuple[float, ...], known: bool, first: np.ndarray, progress: Progress
    ) -> list[list[object]]:
        """A table and its header. If the voxel `size` is not `known`, lengths are in pixels.

        Places count from the dataset's origin, from which the volume starts at the voxel `first`.
        """
        shapes: dict[int, Morphometry] = {}

        def measure(row: int) -> None:
            mask = ObjectMask(self.labels, self.ids[row], self.boxes[row])
            solid = Solid.of(mask, parts_of(self.boxes[[row]], _READ_AT_ONCE))
            shapes[row] = morphometry_of(solid, np.array(size, float))

        in_threads_reporting(measure, range(len(self)), "Measuring", progress)
        measured = [shapes[row] for row in range(len(self))]
        unit, nm = ("nm", 1) if known else ("voxels", size[2])
        columns = {
            "object": self.ids,
            "voxels": self.voxels,
            **({"volume_nm3": self.voxels * np.prod(size)} if known else {}),
            f"surface_{unit}2": [shape.surface / nm**2 for shape in measured],
            f"length_{unit}": [shape.cable_length / nm for shape in measured],
            f"width_{unit}": np.round(self.widths.astype(float) / nm, 2),
            **dict(zip("zyx", (self.places + first).T, strict=True)),
            "leaves_volume": [shape.leaves_volume for shape in measured],
            "doubt": self.doubts.round(3),
        }
        values = (np.asarray(column).tolist() for column in columns.values())
        return [list(columns), *map(list, zip(*values, strict=True))]


def class_probability(run: Run, model: ModelContents, options: ChainOptions, channel: int) -> Array:
    """That of one class, as uint8. It goes on through short gaps, as the run's image does."""
    task = partial(_classify, run, model, options, channel)
    return run.executor.volumes(task, run.blocks, [StepVolume("class", np.uint8)], _FINDING)[0][0]


def with_smoothing(run: Run, probability: Array, blur: float) -> tuple[Array, float]:
    """The smoothed probability, and the value that is typical of the class."""
    todo = blocks(run.shape, run.block_sides, detection.reach_of_blur(blur, run.voxel_size))
    task, output = partial(_smooth, run, probability, blur), StepVolume("smoothed", np.uint8)
    (smoothed,), results = run.executor.volumes(task, todo, [output], _SMOOTHING)
    return smoothed, detection.typical_probability(np.sum([r.load()[0] for r in results], axis=0))


def objects_in(run: Run, smoothed: Array, typical: float, options: ObjectOptions) -> Objects:
    """Those of a `smoothed` probability, whose `typical` value gives the default threshold.

    Profiles are cut and measured as the raw volume lies, and linked as its sections line up.
    """
    lined_up = run
    if run.damage:
        smoothed = run.damage.in_place(smoothed)
        run = run.replace(image=smoothed)
    executor, size = run.executor, run.voxel_size
    threshold = options.min_probability or detection.usual_threshold(typical)
    halo = 0, *(int(detection.DEEPEST_NM / nm) + 1 for nm in size[1:])
    task = partial(_cut, run, smoothed, threshold)
    todo = blocks(run.shape, run.block_sides, halo)
    (pieces, depths), results = executor.volumes(task, todo, _BASINS, _PARTING)
    found = [result.load() for result in results]
    starts = np.cumsum([0, *(len(arrays[0]) for arrays in found)])
    columns = list(map(np.concatenate, zip(*found, strict=True)))
    # In the order of their places, so that blocks change no id. Each block's 0 comes first.
    order = np.argsort(columns[1], kind="stable")[len(found) - 1 :]
    rank = np.zeros(starts[-1], np.uint32)
    rank[order] = np.arange(len(order))
    peaks, places, seen, voxels, sums, surest, boxes = (column[order] for column in columns)
    rows = stitched(run, pieces, starts, np.arange(starts[-1]))
    basins = executor.held(Relabelled(rows, executor.table("ranks", rank)))
    contacts = executor.run_unless_done(
        "contacts", partial(_contacts, run, basins, depths), lined_up.blocks, _LINKING
    )
    pairs, saddles = map(np.concatenate, zip(*contacts, strict=True))
    least = (options.min_width or 0) / 2
    roots = detection.joined(peaks, pairs, saddles, options.neck, least)
    voxels, sums = (np.bincount(roots, values, len(roots)) for values in (voxels, sums))
    np.minimum.at(boxes[:, :3], roots, boxes[:, :3].copy())
    np.maximum.at(boxes[:, 3:], roots, boxes[:, 3:].copy())
    # Most false objects lie in one section. A real one may reach almost to the next on each side.
    first, end = boxes[:, 0], boxes[:, 3]
    deep = ((end - first + 1) * size[0] > 2 * least) | (first == 0) | (end == run.shape[0])
    np.maximum.at(surest, roots, surest.copy())
    kept = (voxels > 0) & (peaks >= least) & deep
    kept &= surest / 255 >= detection.clearly(threshold, typical)
    best = np.lexsort((-peaks, ~seen, roots))  # an object's place must not lie in a gap
    best = best[np.searchsorted(roots[best], np.flatnonzero(kept))]
    table = (np.cumsum(kept) * kept).astype(np.uint32)[roots]
    labels: Array = Relabelled(basins, executor.table("labels", table))
    return Objects(
        executor.held(Masked(labels, run.damage.mask) if run.damage else labels),
        threshold,
        np.arange(np.count_nonzero(kept)) + 1,
        voxels[kept].astype(np.int64),
        np.column_stack(np.unravel_index(places[best], run.shape)),
        2 * peaks[best],
        boxes[kept],
        1 - sums[kept] / voxels[kept] / 255,
    )


def _classify(
    run: Run, model: ModelContents, options: ChainOptions, channel: int, block: Block
) -> Arrays:
    progress = as_part(task_progress(), _FINDING, 0, 1)
    found = predict_classes(run, model, options, progress, block.core)[channel]
    values = np.rint(255 * found.clip(0, 1)).astype(np.uint8)
    return [values if run.tissue is None else values * run.tissue[block.core]]


def _smooth(run: Run, probability: Array, blur: float, block: Block) -> Arrays:
    task_progress()(Report(_SMOOTHING, 0.0))
    values = detection.smoothed(probability[block.outer], blur, run.voxel_size)[block.core_in_outer]
    return values, np.sum([np.bincount(part.ravel(), minlength=256) for part in values], axis=0)


def _cut(run: Run, smoothed: Array, threshold: float, block: Block) -> Arrays:
    """The basins and their depths. Then for 0 and each basin: its greatest depth, the place of
    that as a flat index, whether that is on tissue, its voxels on tissue, their summed
    probability, its highest probability, and its box.
    """
    task_progress()(Report(_PARTING, 0.0))
    values, core, corner = smoothed[block.outer], block.core_in_outer, corner_of(block.core)
    depths = detection.depths_in(values > 255 * threshold, run.voxel_size)[core]
    task_progress()(Report(_PARTING, 0.3))
    basins = detection.basins_of(depths)
    task_progress()(Report(_PARTING, 0.7))
    inside, count = np.nonzero(basins), int(basins.max()) + 1
    ids, depth = basins[inside], depths[inside]
    peaks, places = np.zeros(count, np.float32), np.full(count, -1)
    np.maximum.at(peaks, ids, depth)
    tops = np.flatnonzero(depth == peaks[ids])
    tops = tops[np.unique(ids[tops], return_index=True)[1]]
    at = tuple(along[tops] + start for along, start in zip(inside, corner, strict=True))
    places[1:] = np.ravel_multi_index(at, run.shape)
    real = run.damage.mask[block.core][inside] if run.damage else np.ones(len(ids), bool)
    seen = np.append(False, real[tops])
    voxels, sums = (np.bincount(ids, w, count) for w in (real, real * values[core][inside]))
    surest = np.zeros(count, np.uint8)
    np.maximum.at(surest, ids, values[core][inside])
    boxes = np.zeros((count, 2, 3), np.int64)
    for id, box in enumerate(ndimage.find_objects(basins), 1):
        boxes[id] = corner_of(box), [side.stop for side in box]
    boxes = (boxes + corner).reshape(-1, 6)
    return basins, depths, peaks, places, seen, voxels, sums, surest, boxes


def _contacts(run: Run, basins: Array, depths: Array, block: Block) -> Arrays:
    task_progress()(Report(_LINKING, 0.0))
    box = after_neighbours(block.core)
    if run.damage:
        basins, depths = run.damage.aligned(basins), run.damage.aligned(depths)
    return detection.contacts_of(basins[box], depths[box], run.voxel_size)
