"""A simulated proofreader, who answers from the truth at each question's two points.

Usage: review.py [PLOT.png]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import quiet, read

from napari_emseg import Project
from napari_emseg.measure.overlap import Overlap, counted_voxels
from napari_emseg.measure.scores import split_and_merge
from napari_emseg.pipeline.apply import segment_fully
from napari_emseg.proofread.project import store_of
from napari_emseg.proofread.review import ReviewQueue
from napari_emseg.proofread.starting import start_from_segmentation

ANSWERS = 100


class RandomQueue(ReviewQueue):
    """Any question that is still open, with no preference."""

    def __init__(self, state, seed):
        super().__init__(state)
        self._rng = np.random.default_rng(seed)

    def next(self):
        rules, state = self.rules(), self._state
        bodies = np.sort(state.body.rows[state.ends.rows]).astype(np.int64)
        keys = bodies[:, 0] << 32 | bodies[:, 1]
        askable = bodies[:, 0] == bodies[:, 1]
        askable[np.unique(keys, return_index=True)[1]] = True  # two neurons are one question
        askable &= ~rules.closed & ~np.isin(keys, rules.apart)
        asked = (self.about(c, rules, 0, 0) for c in self._rng.permutation(np.flatnonzero(askable)))
        return next(filter(None, asked), None)


def simulate(project, queue, overlap, truth):
    """VI before the first answer, and after each. Every answer is undone afterwards."""
    store_of(project).queue, curve, answered = queue, [], 0
    for _ in range(ANSWERS + 1):
        curve.append(sum(split_and_merge(overlap.merged(store_of(project).state.body.rows))))
        if len(curve) <= ANSWERS and (question := project.next_question()):
            a, b = (truth[point] for point in question.points)
            project.answer(question, same=bool(a == b) if a and b else None)
            answered += bool(a and b)
    for _ in range(answered):
        project.undo()
    return np.array(curve)


def curves(segmentation, raw, truth):
    """The floor, and each ordering's curve."""
    overlap = Overlap.of(segmentation.fragments, truth, counted_voxels(truth))
    best = overlap.best_neurons(segmentation.graph.node_count)[0]
    with tempfile.TemporaryDirectory() as folder:
        start_from_segmentation(Path(folder, "p"), segmentation, segmentation.table(), raw, quiet)
        with Project.open(Path(folder, "p")) as project:
            state = store_of(project).state
            found = {
                name: simulate(project, ReviewQueue(state, power), overlap, truth)
                for name, power in (("probability times effect", 1.0), ("probability alone", 0.0))
            }
            runs = [
                simulate(project, RandomQueue(state, seed), overlap, truth) for seed in range(3)
            ]
    return sum(split_and_merge(overlap.merged(best))), found | {"at random": np.mean(runs, axis=0)}


def plot(path, floor, found):
    from matplotlib.figure import Figure

    figure = Figure((6, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, curve in found.items():
        axes.plot(curve, label=name)
    axes.axhline(floor, color="grey", linestyle="--", label="floor of these fragments")
    axes.set(xlabel="answers", ylabel="VI (bits)", xlim=(0, ANSWERS))
    axes.legend(frameon=False, loc="center right")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    raw, fragments, truth = (read("medulla-test", name) for name in ("raw", "fragments", "labels"))
    result = segment_fully(raw, model=None, fragments=fragments, voxel_size=None, progress=quiet)
    floor, found = curves(result, raw, truth.data)
    for name, curve in found.items():
        closed = (curve[0] - curve[-1]) / (curve[0] - floor)
        print(
            f"{name}: VI {curve[0]:.3f} to {curve[-1]:.3f}, {closed:.0%} of the gap to {floor:.3f}"
        )
    if len(sys.argv) > 1:
        plot(sys.argv[1], floor, found)
