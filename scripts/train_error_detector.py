"""Fits the review queue's error detector to mistakes that the bundled model really makes.

The networks have seen most of the training volumes, where they hardly err. So the mistakes come
from a crop that they have not seen, from the other network, and from images with added noise.

Usage: train_error_detector.py, with EMSEG_DATA naming the folder of real volumes.
"""

import dataclasses
import json
import os
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.linear_model import LogisticRegression

from napari_emseg import Project, read_volume
from napari_emseg.measure.overlap import Overlap, counted_voxels
from napari_emseg.pipeline.apply import segment_fully
from napari_emseg.proofread.creation import leaks
from napari_emseg.proofread.creation.starting import source_of, start_from_segmentation
from napari_emseg.proofread.project import store_of
from napari_emseg.proofread.review import detector
from napari_emseg.proofread.review.ranking import effect_of
from napari_emseg.proofread.review.spanning import spanning_forest

OUTPUT = Path(detector.__file__).with_name("detector.json")
CUTS = 60
CORNER, ALL = np.s_[:, 512:, 512:], np.s_[:]
# The file, its part, the noise in standard deviations of the image, and the network.
VOLUMES = (
    ("cortex-train-3", CORNER, 0, "auto"),
    ("cortex-train-2", CORNER, 0.6, "auto"),
    ("medulla-train", ALL, 0, "general"),
    ("medulla-train", ALL, 0.6, "fly"),
    ("fib-small-train", ALL, 0, "general"),
)


def quiet(report):
    pass


def segmented(file, part, noise, network):
    name = Path(os.environ["EMSEG_DATA"], f"{file}.h5")
    raw, truth = read_volume(f"{name}:raw"), np.asarray(read_volume(f"{name}:labels").data[part])
    image = np.asarray(raw.data[part])
    image = image + np.random.default_rng(0).normal(0, noise * image.std(), image.shape)
    raw = dataclasses.replace(raw, data=image.clip(0, 255).astype(np.uint8))
    result = segment_fully(raw, model=None, voxel_size=None, progress=quiet, network=network)
    return result, raw, truth


def examples(project, truth):
    """For false splits and then false merges: the signs, whether each is one, and its weight."""
    store = store_of(project)
    state, ranking, rules = store.state, store.queue.ranking, store.queue.caught_up()[0]
    bodies = np.arange(len(state.ids.rows))
    overlap = Overlap.of(state.fragments[...], truth, counted_voxels(truth))
    neurons = np.unique(overlap.neurons, return_inverse=True)[1] + 1  # 0 stands for unlabelled
    shape = len(state.body.rows), neurons.max() + 1
    shares = sparse.coo_array((overlap.voxels, (overlap.segments, neurons)), shape).toarray()
    shares[:, 0] = (state.size.rows - shares.sum(axis=1)) / 4
    of_bodies = np.zeros((len(bodies), shape[1]))
    np.add.at(of_bodies, state.body.rows, shares)
    links, pairs, sides = ranking.links(bodies, rules), ranking.pairs(bodies), []
    for body in np.unique(links.body):
        tree = spanning_forest(state.network, rules.tied, body)
        below = shares[tree.members]
        for node in tree.order[::-1][tree.parent[tree.order[::-1]] >= 0]:
            below[tree.parent[node]] += below[node]
        below = below[tree.link >= 0]
        sides.append([below, of_bodies[body] - below])
    both = np.array([pairs.body, pairs.other])

    def labelled(found, parts, sizes, apart):
        """An error is one by the parts' bulks, whose mending also lowers the VI."""
        bulks, counts = parts.argmax(axis=2), parts[..., 1:] + 1e-9
        joining = 2 * effect_of(*counts).sum(axis=1) - effect_of(*counts.sum(axis=2))
        wrong = bulks.all(axis=0) & ((bulks[0] == bulks[1]) == apart) & ((joining > 0) == apart)
        # Large candidates are the ones that get asked, so the fit must be true for those.
        return found, wrong, np.sqrt(effect_of(*sizes) / state.size.rows.sum())

    found = detector.signs_of_false_splits(state, ranking.survey, pairs)
    yield labelled(found, of_bodies[both], state.network.body_size[both], True)
    if sides:
        found = detector.signs_of_false_merges(state, ranking.survey, links)
        yield labelled(found, np.concatenate(sides, axis=1), links.sizes.T, False)


def basin_examples(result, truth):
    """For each basin: the signs, whether it is another neuron's, and its weight."""
    source = source_of(result, result.table())
    found, fragments = leaks.find_basins(source, result.voxel_size, quiet), result.fragments.copy()
    for patch in found.patches:
        fragments[patch.box][patch.mask()] = patch.fragment
    overlap = Overlap.of(fragments, truth, counted_voxels(truth))
    bulk, order = np.zeros(fragments.max() + 1, np.int64), np.argsort(overlap.voxels)
    bulk[overlap.segments[order]] = overlap.neurons[order]
    a, b = bulk[len(source.ids) :], bulk[found.parents]
    return leaks.signs_of_leaks(source, found, result.voxel_size), a != b, (a * b > 0) * 1.0


def cut_false_merges(project, truth, cuts):
    """Make the largest cuts that a proofreader would, whatever the present detector thinks."""
    store = store_of(project)
    for _ in range(cuts):
        rules, corrections = store.queue.caught_up()
        found = store.queue.ranking.splits(np.arange(len(store.state.ids.rows)), rules)
        worth = store.state.boundary_probability.rows[found["contact"]] ** 2 * np.sqrt(
            found["effect"]
        )
        for row in np.argsort(-worth):
            if question := store.queue.about(found[row : row + 1], rules, corrections):
                a, b = (truth[point] for point in question.points)
                project.answer(question, bool(a == b) if a and b else None)
                break


def gathered(results):
    """Each regression's examples, from each result as it is, and as if merged too much."""
    found = defaultdict(list)
    for result, raw, truth in results:
        further = result.rerun(quiet, threshold=min(result.options.threshold + 0.15, 0.9))
        with tempfile.TemporaryDirectory() as folder:
            for name, one in (("default", result), ("further", further)):
                start_from_segmentation(Path(folder, name), one, one.table(), raw, quiet)
                with Project.open(Path(folder, name)) as project:
                    # The pieces that answers cut off are a case of their own.
                    for cuts in (0, CUTS):
                        cut_false_merges(project, truth, cuts)
                        splits, merges = examples(project, truth)
                        found["false split"].append(splits)
                        found["false merge"].append(merges)
            plain = Path(folder, "plain")
            with Project.create(plain, result.labels(), voxel_size=raw.voxel_size) as project:
                found["false split, by shape"].extend(examples(project, truth))
    return found


def fitted(sets, freedom=0.1):
    tables, wrong, weights = zip(*sets, strict=True)
    rows = np.vstack([np.column_stack(list(table.values())) for table in tables])
    weights, spread = np.concatenate(weights), rows.std(axis=0).clip(0.3)  # rare signs stay modest
    regression = LogisticRegression(C=freedom, max_iter=1000)
    regression.fit(rows / spread, np.concatenate(wrong), weights / weights.mean())
    values = np.r_[regression.intercept_, regression.coef_[0] / spread].round(4).tolist()
    return dict(zip(["intercept", *tables[0]], values, strict=True))


def save(weights):
    stored = json.loads(OUTPUT.read_text("utf-8")) | weights
    OUTPUT.write_text(json.dumps(stored, indent=2) + "\n", encoding="utf-8")
    detector.bundled_weights.cache_clear()


if __name__ == "__main__":
    results = [segmented(*volume) for volume in VOLUMES]
    # First, as the projects that the others learn from are cut with it.
    basins = [basin_examples(result, truth) for result, _, truth in results]
    save({leaks.REGRESSION: fitted(basins, freedom=1)})
    save({name: fitted(sets) for name, sets in gathered(results).items()})
