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
from training_volumes import FILES, first_network, source, with_wide_membranes

from napari_emseg.boundaries.convnet.fit import affinity_loss, affinity_targets, reduced_precision
from napari_emseg.boundaries.convnet.learning import as_stored
from napari_emseg.boundaries.convnet.muon import Muon
from napari_emseg.core.device import fast_dtype
from napari_emseg.core.threads import limit_cores
from napari_emseg.model.model import Model, contents_of

# The step at which each round ends. The rate falls to 0 in each. The fly's second is for resin.
ROUNDS = {"fly": (4_500, 6_000), "general": (14_000,)}
SHARES = {
    "fly": {"medulla-train": 0.40, "medulla-sections": 0.48, "fib-small-train": 0.12},
    "general": {
        "medulla-train": 0.14,
        "medulla-sections": 0.17,
        "fib-small-train": 0.04,
        "cortex-train": 0.22,
        "cortex-train-2": 0.29,
        "cortex-train-3": 0.14,
    },
}
# The new weights' share: enough to part resin from neurons, and nuclei from each other.
NEW_SHARES = {"fly": 0.85, "general": 0.5}
_PEAK_RATES = {"fly": 0.003, "general": 0.007}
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
    image, labels = cubic_crops.crop(chosen, (64, 64, 64), cytoplasms, rng, step > ROUNDS["fly"][0])
    return [one[None] for one in (image[None], *affinity_targets(labels, (10, 10, 10)))]


def section_batch(sources, shares, cytoplasms, step):
    rng = np.random.default_rng(step)
    count, shape = _SINGLES if rng.random() < 0.1 else _STACKS
    chosen = rng.choice(len(sources), count, p=shares)
    crops = [section_crops.crop(sources[i], shape, cytoplasms, rng) for i in chosen]
    rows = []
    for (image, labels), (other, _) in zip(crops, crops[::-1], strict=True):
        if rng.random() < 0.8:
            image = section_crops.damaged(section_crops.restyled(image, labels, other, rng), rng)
        rows.append((image[None], *affinity_targets(labels, (50, 8, 8))))
    return [torch.stack(column) for column in zip(*rows, strict=True)]


def main(work, name):
    work, ends, cpu = Path(work), (0, *ROUNDS[name]), torch.device("cpu")
    limit_cores(torch.get_num_threads())
    work.mkdir(parents=True, exist_ok=True)
    sources = [source(volume, work) for volume in SHARES[name]]
    batch = cubic_batch
    if name == "general":
        batch, sources = section_batch, [with_wide_membranes(one) for one in sources]
    shares = list(SHARES[name].values())
    cytoplasms = cytoplasms_of(sources)
    network = first_network(name).network
    checkpoint, done = work / f"{name}-checkpoint.safetensors", 0
    if checkpoint.exists():  # the optimiser's momentum is rebuilt during the warm-up
        weights = load_file(checkpoint)
        done = int(weights.pop("step"))
        network.load_state_dict(weights)
    network.to(memory_format=torch.channels_last_3d)
    optimiser, losses, started = Muon.of(network), [], time.monotonic()
    for step in range(done + 1, ends[-1] + 1):
        images, targets, weights = batch(sources, shares, cytoplasms, step)
        with reduced_precision(cpu):
            logits = network(images)
        # Between thick sections splits are the common fault, and the fly network gains nothing.
        for axis in (1, 2) if name == "general" else ():
            weights[:, axis] *= 1 + _LEAK_WEIGHT * leaks(logits, targets, axis)
        loss = affinity_loss(logits, targets, weights)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
        first, last = next(pair for pair in itertools.pairwise(ends) if step <= pair[1])
        left = (last + 1 - step) / (last - first)
        share = min((step - max(done, first)) / _WARM_UP_STEPS, 1, left / 0.8)
        optimiser.step(_PEAK_RATES[name] * share, fast_dtype(cpu))
        losses.append(loss.item())
        if step % _CHECKPOINT_STEPS == 0:
            save({**network.state_dict(), "step": torch.tensor(step)}, checkpoint)
            seconds = time.monotonic() - started
            print(f"step {step}: loss {np.mean(losses):.4f}, {seconds:.0f} s", flush=True)
            losses.clear()
    bundle(name, as_stored(network).arrays)


def bundle(name, arrays):
    """A blend with the weights that training started from does better on unseen tissue."""
    contents, first = contents_of(FILES[name]), first_network(name).weights.arrays
    share = NEW_SHARES[name]
    blend = {
        key: np.average([new, first[key]], 0, [share, 1 - share]).astype(np.float16)
        for key, new in arrays.items()
    }
    boundaries = contents.boundaries._replace(arrays=blend)
    Model(dataclasses.replace(contents, boundaries=boundaries)).save(FILES[name], overwrite=True)


def save(tensors, path):
    draft = path.with_suffix(".draft")
    save_file({name: tensor.contiguous() for name, tensor in tensors.items()}, draft)
    draft.replace(path)


if __name__ == "__main__":
    main(*sys.argv[1:])
