"""Laying a file of true skeletons on a segmentation, whatever its unit, and scoring by them."""

import itertools
import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_emseg.agglomerate.constraints import groups_of
from napari_emseg.core.arrays import checked_ids, lazy_labels, values_at
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress, Report, notify
from napari_emseg.core.volume import Volume, describe
from napari_emseg.io.shapes.options import SkeletonOptions
from napari_emseg.io.shapes.skeletons import NM_PER_UNIT, VOXELS, Tracing, read_tracing
from napari_emseg.io.tables.origins import DATASET, VOLUME, first_voxel, voxels_holding
from napari_emseg.measure.run_length import SkeletonScores, skeleton_scores
from napari_emseg.measure.scores import SEGMENTATION

_STAGE = "Scoring the skeletons"
_SAMPLED_EDGES = 2000
_DISPLACEMENTS = np.array(list(itertools.product((-17, 17), repeat=3)))  # of the finest side
_TELLING, _FITTING_SHARE, _FITTING_SPAN, _SHORTEST_EDGE = 3.0, 0.9, 1 / 3, 0.25


class _Reading(NamedTuple):
    """One way to understand a file's numbers.

    Attributes:
        places: The (n, 3) nodes, in voxels of the volume.
        mirrored: The same, if the file had z where it should have x.
    """

    unit: str
    origin: str
    places: np.ndarray
    mirrored: np.ndarray

    def __str__(self) -> str:
        whence = "the dataset's origin" if self.origin == DATASET else "the volume's first voxel"
        return f"{self.unit} from {whence}"


@dataclass(frozen=True, eq=False)
class _Fit:
    """How well the edges of a tracing lie in the `labels`, if its nodes are at some places."""

    labels: Array
    sides: np.ndarray
    edges: np.ndarray

    def inside(self, places: np.ndarray) -> np.ndarray:
        """For each node, whether it lies in the volume."""
        voxels = voxels_holding(places)
        return np.all((voxels >= 0) & (voxels < self.labels.shape), axis=1)

    def edges_inside(self, places: np.ndarray) -> np.ndarray:
        return self.edges[self.inside(places)[self.edges].all(axis=1)]

    def ids(self, voxels: np.ndarray) -> np.ndarray:
        return checked_ids(values_at(self.labels, voxels.astype(np.intp)), SEGMENTATION)

    def is_possible(self, places: np.ndarray) -> bool:
        """Nobody traces in steps that are far finer than a voxel."""
        steps = np.linalg.norm(np.diff(places[self.edges_inside(places)], axis=1)[:, 0], axis=1)
        return steps.sum() > len(steps) * _SHORTEST_EDGE * self.sides.min() / self.sides.max()

    def fills(self, places: np.ndarray) -> bool:
        """With too large a unit the nodes lie outside, and with too small a one in a corner."""
        inside = self.inside(places)
        span = (places[inside].max(axis=0) / self.labels.shape).max()
        return inside.mean() >= _FITTING_SHARE and span >= _FITTING_SPAN

    def evidence(self, places: np.ndarray) -> float:
        """By how many standard errors more edges stay in one segment than if they are displaced."""
        if not len(edges := self.edges_inside(places)):
            return 0.0
        ends = voxels_holding(places[edges[:: -(-len(edges) // _SAMPLED_EDGES)]])
        shape = np.array(self.labels.shape)
        shifts = np.rint(np.r_[[(0, 0, 0)], _DISPLACEMENTS] * self.sides.min() / self.sides)
        moved = np.abs(ends + shifts[:, None, None])
        moved = np.abs(shape - 1 - np.abs(shape - 1 - moved)).clip(0, shape - 1)  # mirrored
        a, b = self.ids(moved.reshape(-1, 3)).reshape(len(shifts), -1, 2).transpose(2, 0, 1)
        broken, *by_chance = ((a != b) | (a == 0)).sum(axis=1)
        chance = np.mean(by_chance)
        share = (chance + broken) / 2 / len(ends)
        return float((chance - broken) / np.sqrt(2 * len(ends) * share * (1 - share) + 1))


def scores_by_skeletons(
    name: object, segmentation: Volume, options: SkeletonOptions, progress: Progress
) -> SkeletonScores:
    """Against the parts of a file's skeletons that lie in the volume."""
    if not isinstance(name, str | os.PathLike):
        raise InputError("the skeletons are not a file's name", "name an .swc, .nml or .zip")
    progress(Report(_STAGE, 0.0))
    tracing = read_tracing(Path(name).expanduser())
    size = segmentation.voxel_size or tracing.voxel_size
    labels = lazy_labels(segmentation.data, SEGMENTATION)
    fit = _Fit(labels, np.array(size or (1, 1, 1)), tracing.edges)
    reading = _chosen(_readings(tracing, segmentation, options, name), fit, tracing, name, progress)
    inside, edges = fit.inside(reading.places), fit.edges_inside(reading.places)
    if not inside.all():
        outside = f"{np.count_nonzero(~inside):,} of the {len(inside):,} nodes of {name}"
        notify(progress, f"{outside} lie outside the volume, and are left out")
    lengths = np.linalg.norm(np.diff(reading.places[edges], axis=1)[:, 0] * fit.sides, axis=1)
    ids, rows = fit.ids(voxels_holding(reading.places[inside])), inside.cumsum() - 1
    neurons = groups_of(len(inside), tracing.edges) if tracing.neurons is None else tracing.neurons
    if tracing.neurons is None and neurons.any():
        cure = "if a neuron has several trees, give a zip with a file for each neuron"
        notify(
            progress, f"each of the {neurons.max() + 1:,} trees in {name} counts as a neuron", cure
        )
    progress(Report(_STAGE, 1.0))
    pieces = groups_of(len(ids), rows[edges])
    return skeleton_scores(ids, neurons[inside], pieces, rows[edges], lengths, size is not None)


def _readings(
    tracing: Tracing, volume: Volume, options: SkeletonOptions, name: object
) -> list[_Reading]:
    """All that the user and the file leave open."""
    stated, size = options.skeleton_unit or tracing.unit, volume.voxel_size
    if size is None and stated in NM_PER_UNIT:
        raise InputError(
            f"{name} gives places in {stated}, and the segmentation has no voxel size",
            "give it one, or give the skeletons in voxels",
        )
    first, readings = first_voxel(size, volume.offset), []
    origins = [options.skeleton_origin] if options.skeleton_origin else [DATASET, VOLUME]
    for unit in [stated] if stated else [VOXELS, *(NM_PER_UNIT if size else ())]:
        scale, start, middle = np.ones(3), first, 0.5
        if size and unit != VOXELS:
            scale, start, middle = (
                NM_PER_UNIT[unit] / np.array(size),
                np.divide(volume.offset, size),
                0,
            )
        elif size and tracing.voxel_size:
            # The labels may be of a coarser level. Any other difference is one of rounding.
            scale = 2 ** np.rint(np.log2(np.divide(tracing.voxel_size, size)))
        both = (np.array([tracing.points, tracing.points[:, ::-1]]) + middle) * scale - middle
        for origin in origins[: 2 if first.any() else 1]:
            readings.append(_Reading(unit, origin, *(both - start * (origin == DATASET))))
    return readings


def _chosen(
    readings: list[_Reading], fit: _Fit, tracing: Tracing, name: object, progress: Progress
) -> _Reading:
    """The one whose edges follow the segments, or else the only one that fits the volume."""
    possible = [one for one in readings if fit.is_possible(one.places)]
    evidence = np.array([fit.evidence(one.places) for one in possible])
    best = evidence.max(initial=0)
    if any(fit.evidence(one.mirrored) >= 1.5 * max(best, _TELLING) for one in readings):
        raise InputError(
            f"the skeletons of {name} follow the segments only if their order is z, y, x",
            "write them as x, y, z, as the format asks, or check the segmentation's axes",
        )
    if not possible:
        corners = tracing.points.min(axis=0), tracing.points.max(axis=0)
        low, high = (", ".join(f"{n:g}" for n in corner[::-1]) for corner in corners)
        raise InputError(
            f"the nodes of {name}, from x, y, z = {low} to {high}, do not fit the segmentation's "
            f"{describe(fit.labels.shape)} voxels as {' or '.join(map(str, readings))}",
            "check their unit, and the segmentation's voxel size and offset",
        )
    if best >= _TELLING:
        left = list(itertools.compress(possible, evidence > best / 2))
    elif len(readings) == 1:
        left = possible
    else:
        left = [one for one in possible if fit.fills(one.places)]
    if len(left) == 2 and tracing.unit:  # programs that state a unit also count from the origin
        left = left[:1]
    if len(left) != 1:
        doubtful = left or readings
        setting = "unit" if len({one.unit for one in doubtful}) > 1 else "origin"
        raise InputError(
            f"neither {name} nor the segmentation tells whether its places are in "
            f"{' or '.join(map(str, doubtful))}",
            ("give the ", setting, " with ", Setting(f"skeleton_{setting}")),
        )
    if len(readings) > 1 and (not tracing.unit or left[0].origin != DATASET):
        notify(progress, f"the places in {name} are taken to be in {left[0]}")
    return left[0]
