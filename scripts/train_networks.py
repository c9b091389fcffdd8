"""Train one bundled network further, on spoilt images and made-up tissue, and bundle it.

Usage: train_networks.py WORK NAME

NAME is `fly` or `general`. Its model keeps its edge classifiers. An interrupted run goes on from
its last checkpoint in the folder WORK.
"""

import dataclasses
import itertools
import sys
import time
from pathlib import Path

import cubic_crops
import numpy as np
import section_crops
import torch
from made_up_tissue import cytoplasms_of
from safetensors.torch import load_file, save_file
from training_volumes import FILES, first_network, source, with_drawn_membranes, with_wide_membranes

from napari_emseg.boundaries.convnet.fit import affinity_loss, affinity_targets, reduced_precision
from napari_emseg.boundaries.convnet.learning import as_stored
from napari_emseg.boundaries.convnet.muon import Muon
from napari_emseg.core.device import fast_dtype
from napari_emseg.core.threads import limit_cores
from napari_emseg.core.volume import thick_sections
from napari_emseg.model.model import Model, contents_of

# Each round's steps, and its peak rate, which falls to 0. The fly's second round dwells on resin.
RESIN_STEPS = range(16_001, 17_251)
ROUNDS = {
    "fly": {range(1, 16_001): 0.006, RESIN_STEPS: 0.0013},
    "general": {range(1, 26_001): 0.007},
}
SHARES = {
    "fly": {
        "medulla-train": 0.27,
        "medulla-sections": 0.33,
        "medulla-skeletons-train": 0.32,
        "fib-small-train": 0.08,
    },
    "general": {
        "medulla-train": 0.07,
        "medulla-sections": 0.08,
        "medulla-skeletons-train": 0.13,
        "fib-small-train": 0.02,
        "cortex-train": 0.24,
        "cortex-train-2": 0.31,
        "cortex-train-3": 0.15,
    },
}
_TEM_SHARES = {"fly": 0.55, "mouse": 0.12}
_WARM_UP_STEPS, _CHECKPOINT_STEPS = 30, 250
_LEAK_WEIGHT = 1.0
_STACKS, _SINGLES = (2, (6, 96, 96)), (6, (1, 112, 112))


def leaks(logits, targets, axis):
    """From 0 to 1 for the nearest edges along `axis`: how open a true membrane is there.

    Most errors only move a membrane by a voxel. One with no low affinity across it joins neurons.
    """
    found = logits.detach()[:, axis].float().sigmoid().contiguous()
    lowest, count = found.clone(), found.shape[axis + 1] - 1
    for here, there in ((0, 1), (1, 0)):
        part = lowest.narrow(axis + 1, here, count)
        torch.minimum(part, found.narrow(axis + 1, there, count), out=part)
    return lowest * (1 - targets[:, axis])


def cubic_batch(sources, shares, cytoplasms, step):
    rng = np.random.default_rng(step)
    chosen = sources[rng.choice(len(sources), p=shares)]
    image, labels = cubic_crops.crop(chosen, (64, 64, 64), cytoplasms, rng, step in RESIN_STEPS)
    return [one[None] for one in (image[None], *affinity_targets(labels, (10, 10, 10)))]


def section_batch(sources, shares, cytoplasms, step):
    """Each of the `sources` is a volume, and the one from which its TEM is made."""
    rng = np.random.default_rng(step)
    count, shape = _SINGLES if rng.random() < 0.07 else _STACKS
    rows = []
    for index, partner in rng.choice(len(sources), (count, 2), p=shares):
        real, for_tem = sources[index]
        if rng.random() < _TEM_SHARES["mouse" if for_tem is real else "fly"]:
            image, labels = section_crops.tem_crop(for_tem, shape, rng)
        else:
            image, labels = section_crops.crop(real, shape, cytoplasms, rng)
            if rng.random() < 0.7:
                other = section_crops.cut(sources[partner][0], (1, *shape[1:]), rng)[0]
                image = section_crops.restyled(image, labels, other, rng, rarity=1.5)
        if rng.random() < 0.6:
            image = section_crops.damaged(image, rng)
        rows.append((image[None], *affinity_targets(labels, (50, 8, 8))))
    return [torch.stack(column) for column in zip(*rows, strict=True)]


def for_sections(source):
    wide = with_wide_membranes(source)
    return wide, wide if thick_sections(wide.voxel_size) else with_drawn_membranes(wide)


def rates(name):
    for steps, peak in ROUNDS[name].items():
        for step in steps:
            yield step, peak * min((steps.stop - step) / len(steps) / 0.8, 1)


def main(work, name):
    work, cpu = Path(work), torch.device("cpu")
    limit_cores(torch.get_num_threads())
    work.mkdir(parents=True, exist_ok=True)
    sources = [source(volume, work) for volume in SHARES[name]]
    batch, shares, cytoplasms = cubic_batch, list(SHARES[name].values()), cytoplasms_of(sources)
    if name == "general":
        batch, sources = section_batch, [for_sections(one) for one in sources]
    network = first_network(name).network
    checkpoint, done = work / f"{name}-checkpoint.safetensors", 0
    if checkpoint.exists():  # the optimiser's momentum is rebuilt during the warm-up
        weights = load_file(checkpoint)
        done = int(weights.pop("step"))
        network.load_state_dict(weights)
    network.to(memory_format=torch.channels_last_3d)
    optimiser, losses, started = Muon.of(network), [], time.monotonic()
    for step, rate in itertools.islice(rates(name), done, None):
        images, targets, weights = batch(sources, shares, cytoplasms, step)
        with reduced_precision(cpu):
            logits = network(images)
        # Between thick sections splits are the common fault, and the fly network gains nothing.
        for axis in (1, 2) if name == "general" else ():
            weights[:, axis] *= 1 + _LEAK_WEIGHT * leaks(logits, targets, axis)
        loss = affinity_loss(logits, targets, weights)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
        optimiser.step(rate * min((step - done) / _WARM_UP_STEPS, 1), fast_dtype(cpu))
        losses.append(loss.item())
        if step % _CHECKPOINT_STEPS == 0:
            save({**network.state_dict(), "step": torch.tensor(step)}, checkpoint)
            seconds = time.monotonic() - started
            print(f"step {step}: loss {np.mean(losses):.4f}, {seconds:.0f} s", flush=True)
            losses.clear()
    bundle(name, as_stored(network).arrays)


def bundle(name, arrays):
    contents = contents_of(FILES[name])
    boundaries = contents.boundaries._replace(arrays=arrays)
    Model(dataclasses.replace(contents, boundaries=boundaries)).save(FILES[name], overwrite=True)


def save(tensors, path):
    draft = path.with_suffix(".draft")
    save_file({name: tensor.contiguous() for name, tensor in tensors.items()}, draft)
    draft.replace(path)


if __name__ == "__main__":
    main(*sys.argv[1:])
