"""Fits the review queue's error detector to mistakes that the bundled model really makes.

The networks have seen most of the training volumes, where they hardly err. So the mistakes come
from crops that they have not seen, from the other network, and from images with added noise.

Usage: train_error_detector.py, with EMSEG_DATA naming the folder of real volumes.
"""

import dataclasses
import json
import os
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage, sparse
from scipy.special import xlogy
from sklearn.linear_model import LogisticRegression
from torch.nn.functional import binary_cross_entropy, binary_cross_entropy_with_logits

from napari_emseg import Project, read_volume
from napari_emseg.measure.overlap import Overlap, counted_voxels
from napari_emseg.pipeline.apply import segment_fully
from napari_emseg.proofread.creation import leaks
from napari_emseg.proofread.creation.starting import source_of, start_from_segmentation
from napari_emseg.proofread.review import detector, signs
from napari_emseg.proofread.review.queue import CONTINUATIONS
from napari_emseg.proofread.review.ranking import effect_of
from napari_emseg.proofread.review.spanning import spanning_forest

OUTPUT = Path(detector.__file__).with_name("detector.json")
ANSWERS, TRACED, BROKEN = 80, 70, 0.2
NETS, HIDDEN, STEPS, BATCH, DECAY = 4, 10, 1200, 512, 3e-4
NEAR, FAR, ALL = np.s_[:512], np.s_[512:], np.s_[:]
# The file, its part, the noise in standard deviations of the image, and the network.
VOLUMES = {
    "cortex a": ("cortex-train-3", (ALL, FAR, FAR), 0, "auto"),
    "cortex b": ("cortex-train-3", (ALL, FAR, NEAR), 0, "auto"),
    "cortex c": ("cortex-train-3", (ALL, NEAR, NEAR), 0, "auto"),
    "cortex d": ("cortex-train-2", (ALL, FAR, FAR), 0.6, "auto"),
    "cortex e": ("cortex-train-2", (ALL, NEAR, NEAR), 0.4, "auto"),
    "cortex f": ("cortex-train", (np.s_[:26], NEAR, NEAR), 0.4, "auto"),
    "medulla a": ("medulla-train", ALL, 0, "general"),
    "medulla b": ("medulla-train", ALL, 0.3, "fly"),
    "medulla c": ("medulla-train", ALL, 0.6, "fly"),
    "medulla d": ("medulla-train", ALL, 0.9, "fly"),
    "small": ("fib-small-train", ALL, 0, "general"),
}
FOR_ENDS = "cortex c", "cortex e", "medulla a", "medulla d"
SHAPE_SIGNS = (
    *("classifier", "classifier, by size", "classifier on the fragments"),
    *("classifier on the best contact", "smaller size", "larger size", "width"),
    *("lead of the smaller's best rival", "lead of the larger's best rival"),
    *("smaller is an orphan", "smaller leaves by one face", "larger leaves by one face at most"),
    *("open ends", "ends face each other", "smaller's thickness", "larger's thickness"),
    *("share of the surface", "side by side"),
)
FOR_REGRESSIONS = "cortex a", "cortex d", "medulla a", "medulla c", "small"
# Stand-ins for other tools' labels: a result, the noise in the image that comes with it, and the
# width in nm under which its parts go to their neighbours.
FOREIGN = ("medulla c", 0.3, 70), ("medulla a", 0.5, 50), ("cortex b", 0.3, 50)


def quiet(report):
    pass


def noisy(file, part, noise):
    name = Path(os.environ["EMSEG_DATA"], f"{file}.h5")
    raw, truth = read_volume(f"{name}:raw"), np.asarray(read_volume(f"{name}:labels").data[part])
    image = np.asarray(raw.data[part])
    image = image + np.random.default_rng(0).normal(0, noise * image.std(), image.shape)
    return dataclasses.replace(raw, data=image.clip(0, 255).astype(np.uint8)), truth


def segmented(file, part, noise, network):
    raw, truth = noisy(file, part, noise)
    result = segment_fully(raw, model=None, voxel_size=None, progress=quiet, network=network)
    return result, raw, truth


def broken(labels, voxel_size):
    """With some neurons cut across their length, as at the seams of other tools' blocks."""
    rng, pieces = np.random.default_rng(0), labels.copy()
    for neuron, box in enumerate(ndimage.find_objects(labels), 1):
        if box is not None and rng.random() < BROKEN:
            at = np.nonzero(labels[box] == neuron)
            along = at[
                np.argmax([np.ptp(one) * nm for one, nm in zip(at, voxel_size, strict=True)])
            ]
            pieces[box][at] = np.where(along > rng.choice(along), labels.max() + neuron, neuron)
    return pieces


def projects(folder, results):
    """The folder and the truth of each: as it is, merged too much, plain, and as another tool's."""
    for name, (result, raw, truth) in results.items():
        further = result.rerun(quiet, threshold=min(result.options.threshold + 0.15, 0.9))
        for path, one in ((folder / name, result), (folder / f"{name}, further", further)):
            start_from_segmentation(path, one, one.table(), raw, quiet)
            yield path, truth
        if name in FOR_REGRESSIONS:
            path = folder / f"{name}, plain"
            Project.create(path, result.labels(), voxel_size=raw.voxel_size).close()
            yield path, truth
    for name, noise, width in FOREIGN:
        (raw, truth), labels = noisy(*VOLUMES[name][:2], noise), results[name][0].labels()
        side = np.maximum(np.rint(width / np.array(raw.voxel_size)), 1).astype(int)
        thin = ndimage.minimum_filter(labels, side) != ndimage.maximum_filter(labels, side)
        nearest = ndimage.distance_transform_edt(thin, raw.voxel_size, False, True)
        Project.create(path := folder / f"{name}, foreign", labels[tuple(nearest)], raw=raw).close()
        yield path, truth


def outcome(first, second):
    """For two parts' voxels in each true neuron, and last in none: whether they are one neuron,
    whether the truth can tell, and the VI that joining them saves, in bits times voxels."""

    def cost(counts):
        return xlogy(counts.sum(axis=1), counts.sum(axis=1)) - 2 * xlogy(counts, counts).sum(axis=1)

    a, b = first[:, :-1], second[:, :-1]
    # A question's points stand for the bulk of each part.
    bulks = [part**3 / ((part**3).sum(axis=1, keepdims=True) + 1e-9) for part in (a, b)]
    known = [
        (part[:, :-1].sum(axis=1) / part.sum(axis=1) / 0.6).clip(0, 1) for part in (first, second)
    ]
    saved = (cost(a) + cost(b) - cost(a + b)) / np.log(2)
    return (bulks[0] * bulks[1]).sum(axis=1), known[0] * known[1], saved


def examples(project, overlap):
    """Each network's name, signs, and four rows: the `outcome` of mending, and its effect."""
    state, queue = project._store.state, project._store.queue
    ranking, rules, bodies = queue.ranking, queue.caught_up()[0], np.arange(len(state.ids.rows))
    neurons = np.unique(overlap.neurons, return_inverse=True)[1]
    shape = len(state.body.rows), neurons.max() + 2
    shares = sparse.coo_array((overlap.voxels, (overlap.segments, neurons)), shape).toarray()
    shares[:, -1] = state.size.rows - shares.sum(axis=1)
    of_bodies, sizes = np.zeros((len(bodies), shape[1])), state.network.body_size
    np.add.at(of_bodies, state.body.rows, shares)
    links, pairs, parts = ranking.links(bodies, rules), ranking.pairs(bodies), []
    asked = (pairs.body < pairs.other) & rules.allow(pairs.body, pairs.other)
    pairs = type(pairs)(*(column[asked] for column in pairs))
    joining = (
        *outcome(of_bodies[pairs.body], of_bodies[pairs.other]),
        effect_of(sizes[pairs.body], sizes[pairs.other]),
    )
    name = detector.BY_SHAPE if state.membranes is None else "false split"
    yield name, signs.signs_of_false_splits(state, ranking.survey, pairs), np.array(joining)
    if not len(links.body) or state.membranes is None:
        return
    for body in np.unique(links.body):
        tree = spanning_forest(state.network, rules.tied, body)
        below = shares[tree.members]
        for node in tree.order[::-1][tree.parent[tree.order[::-1]] >= 0]:
            below[tree.parent[node]] += below[node]
        parts.append(below[tree.order[tree.link[tree.order] >= 0]])
    part = np.concatenate(parts)
    stays, known, lost = outcome(part, of_bodies[links.body] - part)
    parting = 1 - stays, known, -lost, effect_of(*links.sizes.T)
    yield (
        "false merge",
        signs.signs_of_false_merges(state, ranking.survey, links),
        np.array(parting),
    )


def gathered(path, truth):
    """For each network, the signs and outcomes at the start and after the first answers."""
    found = defaultdict(list)
    with Project.open(path) as project:
        overlap = Overlap.of(project._store.state.fragments[...], truth, counted_voxels(truth))
        for answers in (0,) if project._store.state.membranes is None else (0, ANSWERS):
            for question in filter(None, (project.next_question() for _ in range(answers))):
                a, b = (truth[point] for point in question.points)
                project.answer(question, bool(a == b) if a and b else None)
            for name, *both in examples(project, overlap):
                found[name].append(both)
        while project.undo():
            pass
    return found


def trained(sets):
    """A few small networks, as one whose output is their mean."""
    tables, outcomes = zip(*sets, strict=True)
    rows = np.vstack([np.column_stack(list(table.values())) for table in tables])
    # Large candidates are the ones that get asked, so the fit must be true for those.
    weights = np.concatenate([one[3] ** 0.5 / (one[3] ** 0.5).sum() for one in outcomes])
    wrong, known, saved, effect = torch.tensor(np.hstack(outcomes)).float()
    share = known * (saved / effect).clip(0, 1)
    limits, mean, spread = (
        np.percentile(rows, [0.02, 99.98], axis=0),
        rows.mean(axis=0),
        rows.std(axis=0).clip(0.3),
    )
    rows = torch.tensor((rows.clip(*limits) - mean) / spread).float()
    torch.manual_seed(0)
    hidden = (0.1 * torch.randn(NETS, 1 + rows.shape[1], HIDDEN)).requires_grad_()
    out = torch.zeros(NETS, 1 + rows.shape[1] + HIDDEN, 2)
    out[:, 0, 0] = -3
    optimiser = torch.optim.Adam([hidden, out.requires_grad_()], 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    batches = np.random.default_rng(0).choice(
        len(rows), (STEPS, NETS, BATCH), p=weights / weights.sum()
    )
    for at in torch.tensor(batches):
        inner = torch.tanh(rows[at] @ hidden[:, 1:] + hidden[:, :1])
        odds, shares = (torch.cat([rows[at], inner], 2) @ out[:, 1:] + out[:, :1]).unbind(2)
        loss = binary_cross_entropy_with_logits(odds, wrong[at].clip(0, 1), known[at])
        loss += 5 * binary_cross_entropy(odds.sigmoid() * shares.sigmoid(), share[at])
        loss += DECAY * (hidden[:, 1:].square().sum() + out[:, 1:].square().sum()) / NETS
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    hidden, out = hidden.detach().double().numpy(), out.detach().double().numpy() / NETS
    out = np.vstack([out[:, :-HIDDEN].sum(axis=0), *out[:, -HIDDEN:]])
    arrays = {
        "range": limits,
        "mean": mean,
        "spread": spread,
        "hidden": np.hstack(hidden),
        "out": out,
    }
    return {
        "signs": list(tables[0]),
        **{name: one.round(3).tolist() for name, one in arrays.items()},
    }


def train_detectors(found):
    sets = {
        name: [both for one in found for both in one[name]]
        for name in ("false split", "false merge", detector.BY_SHAPE)
    }
    # With shape alone to go by, a network would learn the look of these few tissues.
    plain = [
        (
            {name: table[name] for name in SHAPE_SIGNS},
            (wrong * known > 0.5) & (saved > 0),
            effect**0.5,
        )
        for table, (wrong, known, saved, effect) in sets.pop(detector.BY_SHAPE)
    ]
    save(
        {name: trained(both) for name, both in sets.items() if both}
        | {detector.BY_SHAPE: fitted(plain)}
    )


def end_examples(path, truth):
    """For each neighbour of the skeletons' open ends: the signs, whether it goes on there, 1."""
    found = []
    with Project.open(path) as project:
        state, queue = project._store.state, project._store.queue
        overlap = Overlap.of(state.fragments[...], truth, counted_voxels(truth))
        bulk = overlap.merged(state.body.rows).best_neurons(len(state.ids.rows))[0]
        sizes = state.network.body_size * np.prod(state.voxel_size)
        chosen = np.flatnonzero((bulk > 0) & (sizes > 2e6) & (sizes < 3e8))
        for body in np.random.default_rng(0).permutation(chosen)[:TRACED]:
            for end in project.ends(state.ids.rows[body]):
                around, seen = queue.around(end, queue.caught_up()[0])
                others = bulk[around["other"]]
                found.append((seen, others == bulk[body], (others > 0) * 1.0))
    return found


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
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(one)}" for name, one in stored.items())
    OUTPUT.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")
    detector.bundled_weights.cache_clear()
    detector._network.cache_clear()


if __name__ == "__main__":
    results = {name: segmented(*volume) for name, volume in VOLUMES.items()}
    # First, as the projects that the others learn from are cut with it.
    basins = [basin_examples(*results[name][::2]) for name in FOR_REGRESSIONS]
    save({leaks.REGRESSION: fitted(basins, freedom=1)})
    with tempfile.TemporaryDirectory() as folder:
        train_detectors([gathered(*one) for one in projects(Path(folder), results)])
        ends = defaultdict(list)
        for name in FOR_ENDS:
            (result, raw, truth), path = results[name], Path(folder, f"{name}, broken")
            labels = broken(result.labels(), raw.voxel_size)
            Project.create(path, labels, voxel_size=raw.voxel_size).close()
            for regression, one in zip(CONTINUATIONS, (Path(folder, name), path), strict=True):
                ends[regression] += end_examples(one, truth)
        save({regression: fitted(sets, freedom=1) for regression, sets in ends.items()})
