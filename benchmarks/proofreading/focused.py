"""NRI as a simulated proofreader answers, with the queue ranked by volume and by connections.

The synapses are the synthetic ones of neurons/merging.py, at several random placings.
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.neurons.merging import synthetic_terminals
from benchmarks.proofreading.review import CROPS, start_from_default
from benchmarks.shared.common import quiet
from benchmarks.shared.intervals import difference, interval
from napari_emseg import Project
from napari_emseg.measure.overlap import Overlap
from napari_emseg.measure.scores import scores_of

AFTER = (0, 10, 30, 100)


def nri_curve(path, truth, terminals, measure):
    """After each of `AFTER` questions. Where the truth is 0, the question is skipped."""
    with Project.open(path) as project:
        project.add_synapses(terminals.reshape(-1, 2, 3), progress=quiet)
        project.rank_by, curve = measure, []
        neurons = truth[tuple(project.synapses.reshape(-1, 3).T)]
        for asked in range(AFTER[-1] + 1):
            if asked in AFTER:
                ids = project.synapse_neurons.ravel()
                overlap = Overlap.of(ids, neurons, np.ones(len(ids), bool))
                curve.append(1 - scores_of(overlap, 0).rand_error)
            question = project.next_question()
            a, b = (truth[point] for point in question.points)
            project.answer(question, bool(a == b) if a and b else None)
        while project.undo():
            pass
    return curve


def among_some(terminals, truth, seed):
    """Those between a random third of the neurons, as when only one circuit is of interest."""
    pairs, neurons = terminals.reshape(-1, 2, 3), np.unique(truth)
    chosen = np.random.default_rng(seed).permutation(neurons)[::3]
    return pairs[np.isin(truth[tuple(pairs.T)], chosen).all(axis=0)].reshape(-1, 3)


def compare(name, path, truth):
    with Project.open(path) as project:
        placings = list(synthetic_terminals(truth, project.voxel_size))
    sparse = [among_some(terminals, truth, seed) for seed, terminals in enumerate(placings)]
    for title, sets in (("all neurons", placings), ("a third", sparse)):
        by_volume, by_connections = (
            np.array([nri_curve(path, truth, terminals, measure) for terminals in sets]).T
            for measure in ("volume", "connections")
        )
        print(f"{name}, {len(sets[0]) // 2:,} synapses among {title}")
        for asked, plain, focused in zip(AFTER, by_volume, by_connections, strict=True):
            print(
                f"  {asked} questions: by volume {interval(plain):.3f}, by connections "
                f"{interval(focused):.3f}, gain {difference(focused, plain):+.3f}",
                flush=True,
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in CROPS:
            compare(name, Path(folder, name), start_from_default(Path(folder, name), name))
