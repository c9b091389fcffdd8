"""A simulated proofreader, who answers 100 questions from the truth at their two points."""

import dataclasses
import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.shared.common import quiet, read
from napari_emseg import Project
from napari_emseg.measure.overlap import Overlap, counted_voxels
from napari_emseg.measure.scores import split_and_merge
from napari_emseg.pipeline.apply import segment_fully
from napari_emseg.proofread.creation.starting import start_from_segmentation

ANSWERS = 100
CROPS = {
    "medulla-test": np.s_[:],
    "cortex-test": np.s_[:],
    "cortex-train-3": np.s_[:, :512, 512:],  # which no bundled weight has seen
}


def simulate(project, truth, slips=0.0, seed=0, choosing=False):
    """Answer, with a share of `slips`, and undo it all. Where the truth is 0, skip.

    Args:
        choosing: Pick the first true one of a question's candidates, in place of a Yes or a No.

    Returns:
        The split and the merge VI before the first question and after each; and for each question
        its probability (NaN if skipped, or asked again), whether it found an error, and whether
        it was skipped.
    """
    state, rng = project._store.state, np.random.default_rng(seed)
    overlap = Overlap.of(state.fragments[...], truth, counted_voxels(truth))
    curve, asked = [split_and_merge(overlap.merged(state.body.rows))], []
    while len(asked) < ANSWERS and (question := project.next_question()):
        (a, b), change, slip = (
            (truth[point] for point in question.points),
            None,
            rng.random() < slips,
        )
        true = [one for one in question.candidates if a and truth[one.points[1]] == a]
        if choosing and a and (true or all(truth[one.points[1]] for one in question.candidates)):
            wrong = [one for one in question.candidates if one not in true] + [None] * bool(true)
            change = project.choose(
                question, wrong[rng.integers(len(wrong))] if slip else next(iter(true), None)
            )
        else:
            change = project.answer(question, bool(a == b) != slip if a and b else None)
        stated = question.probability if a and b and not question.remark else np.nan
        asked.append((stated, bool(change and change.labels), change is None))
        curve.append(split_and_merge(overlap.merged(state.body.rows)))
    while project.undo():
        pass
    return np.array(curve), np.array(asked, float)


def floor_and_leaks(project, truth):
    """The VI if each fragment had its bulk's neuron; and the leaks cut, judged, and real."""
    state = project._store.state
    overlap = Overlap.of(state.fragments[...], truth, counted_voxels(truth))
    bulk, order = np.zeros(len(state.body.rows), np.uint32), np.argsort(overlap.voxels)
    bulk[overlap.segments[order]] = overlap.neurons[order]
    of_body, order = np.zeros(len(state.ids.rows), np.uint32), np.argsort(state.size.rows)
    order = order[(bulk[order] > 0) & (order < state.basins.start)]
    of_body[state.body.rows[order]] = bulk[order]
    own, host = bulk[state.basins], of_body[state.body.rows[state.basins]]
    judged = (own > 0) & (host > 0)
    floor = sum(split_and_merge(overlap.merged(bulk)))
    return floor, len(state.basins), judged.sum(), (judged & (own != host)).sum()


def in_brief(curve, asked):
    vi = curve.sum(axis=1)
    saved, largest = vi[0] - vi[-1], -np.diff(vi).min()
    empty = np.diff(np.flatnonzero(np.r_[1, asked[asked[:, 2] == 0, 1], 1])).max() - 1
    return (
        f"VI {vi[0]:.3f} to {vi[-1]:.3f}, {saved / vi[0]:.0%} less, or "
        f"{(saved - largest) / vi[0]:.0%} without the largest answer; highest rise "
        f"{vi.max() - vi[0]:.3f}; {asked[:, 1].sum():.0f} errors, {asked[:, 2].sum():.0f} skipped, "
        f"at most {empty} empty answers in a row"
    )


def report(name, path, truth, seeds=3):
    """Print the figures for one project. Returns the questions, as `simulate` gives them."""

    def run(*arguments, **keywords):
        with Project.open(path) as project:  # afresh, as a skip lasts until it is closed
            return simulate(project, truth, *arguments, **keywords)

    with Project.open(path) as project:
        estimate = project.tally().remaining
        floor, cut, judged, real = floor_and_leaks(project, truth)
    curve, asked = run()
    slipping = ", ".join(f"{run(0.1, seed)[0][-1].sum():.3f}" for seed in range(seeds))
    print(
        f"{name}\n  yes or no: {in_brief(curve, asked)}\n"
        f"  choosing: {in_brief(*run(choosing=True))}\n"
        f"  one in ten wrong: {slipping}\n"
        f"  {estimate:.3f} bits were estimated to remain; the best that whole fragments allow is "
        f"{floor:.3f}; {cut} possible leaks were cut, and {real} of the {judged} with a true label "
        "are another neuron's",
        flush=True,
    )
    return asked


def calibration(asked):
    for low, high in ((0, 0.1), (0.1, 0.25), (0.25, 0.5), (0.5, 1)):
        if len(rows := asked[(low < asked[:, 0]) & (asked[:, 0] <= high)]):
            said, found = rows[:, :2].mean(axis=0)
            print(f"{len(rows)} questions said {said:.0%}, and {found:.0%} were errors")


def start_from_default(path, name):
    """The default result on one of `CROPS`. Returns the truth."""
    raw, part = read(name, "raw"), CROPS[name]
    raw = dataclasses.replace(raw, data=np.asarray(raw.data[part]))
    result = segment_fully(raw, model=None, voxel_size=None, progress=quiet)
    start_from_segmentation(path, result, result.table(), raw, quiet)
    return np.asarray(read(name, "labels").data[part])


def start_from_ffn(path):
    """The flood-filling network's labels, each gap filled from the nearest. Returns the truth."""
    raw, labels, truth = (read("medulla-test", name) for name in ("raw", "peers/ffn", "labels"))
    labels = np.asarray(labels.data)
    nearest = ndimage.distance_transform_edt(labels == 0, None, False, True)
    Project.create(path, labels[tuple(nearest)], raw=raw, progress=quiet).close()
    return np.asarray(truth.data)


if __name__ == "__main__":
    asked = []
    with tempfile.TemporaryDirectory() as folder:
        for name in CROPS:
            path = Path(folder, name)
            asked.append(report(name, path, start_from_default(path, name)))
        path = Path(folder, "ffn")
        asked.append(report("ffn", path, start_from_ffn(path)))
    calibration(np.vstack(asked))
