"""Train the general network. train_bundled_general.py makes a model of it.

Usage: train_general_network.py WORK NAME [STEPS]

NAME is `all`, or `fly` or `mouse` for one that never sees the other animal. The weights are
written to WORK/NAME.safetensors. An interrupted run goes on from its last checkpoint.
"""

import os
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import torch
from safetensors.torch import load_file, save_file
from section_crops import PIXEL, Source, cut, damaged, restyled

from napari_emseg.boundaries.convnet.fit import affinity_loss, affinity_targets
from napari_emseg.boundaries.convnet.muon import Muon
from napari_emseg.boundaries.convnet.network import AffinityNet
from napari_emseg.boundaries.convnet.transfer import adapted
from napari_emseg.boundaries.labels import mark_unknown, membranes_of
from napari_emseg.core.intensity import standardise
from napari_emseg.core.threads import limit_cores
from napari_emseg.model.model import BUNDLED, contents_of

DATA = Path(os.environ.get("EMSEG_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
VOXEL_SIZE = (50.0, PIXEL, PIXEL)
STEPS = {"all": 11_000, "fly": 1_200, "mouse": 1_200}
# Each volume's animal, its share of the crops, and the columns that no network sees.
VOLUMES = {
    "cortex-train": ("mouse", 0.20, None),
    "cortex-train-2": ("mouse", 0.27, None),
    "cortex-train-3": ("mouse", 0.13, 512),
    "medulla-train": ("fly", 0.22, None),
    "medulla-sections": ("fly", 0.11, None),
    "fib-small-train": ("fly", 0.07, None),
}
_PEAK_RATE, _WARM_UP_STEPS, _CHECKPOINT_STEPS = 0.01, 30, 250
_STACKS, _SINGLES = (2, (6, 96, 96)), (8, (1, 112, 112))


def read(name):
    """A volume's standardised image, its labels, and its voxel size."""
    if not DATA.is_dir():
        sys.exit(f"{DATA} is missing; set EMSEG_DATA to the folder of real volumes")
    with h5py.File(DATA / f"{name}.h5") as file:
        labels, size = file["labels"][()], tuple(map(float, file["labels"].attrs["resolution"]))
        if name != "medulla-sections":
            return standardise(file["raw"][()]), labels, size
    # Its labelled sections, five apart on average, are a stack of thick ones.
    with h5py.File(DATA / "medulla-unlabelled.h5") as file:
        labelled = labels.any(axis=(1, 2))
        return standardise(file["raw"][()])[labelled], labels[labelled], (50.0, *size[1:])


def source(name):
    image, labels, size = read(name)
    image, labels = (np.ascontiguousarray(a[..., : VOLUMES[name][2]]) for a in (image, labels))
    marked = mark_unknown(labels)
    # The fly's labels touch. Membranes must be as wide in its targets as in the mouse's.
    marked[membranes_of(labels, size[0] > size[1])[0] & (marked > 0)] = 0
    return Source(image, marked, size)


def batch(sources, shares, rng):
    count, shape = _SINGLES if rng.random() < 0.12 else _STACKS
    crops = [cut(sources[i], shape, rng) for i in rng.choice(len(sources), count, p=shares)]
    rows = []
    for (image, labels), (other, _) in zip(crops, crops[::-1], strict=True):
        if rng.random() < 0.85:
            image = damaged(restyled(image, labels, other, rng), rng)
        rows.append((image[None], *affinity_targets(labels, VOXEL_SIZE)))
    return [torch.stack(column) for column in zip(*rows, strict=True)]


def main(work, name, steps=None):
    work, steps = Path(work), int(steps or STEPS[name])
    work.mkdir(parents=True, exist_ok=True)
    limit_cores(torch.get_num_threads())
    names = [volume for volume, (animal, *_) in VOLUMES.items() if name in ("all", animal)]
    sources, shares = [source(n) for n in names], np.array([VOLUMES[n][1] for n in names])
    torch.manual_seed(0)
    network = AffinityNet(VOXEL_SIZE, 32)
    if name != "mouse":
        network = adapted(contents_of(BUNDLED).network, VOXEL_SIZE)
    checkpoint, done = work / f"{name}-checkpoint.safetensors", 0
    if checkpoint.exists():  # the optimiser's momentum is rebuilt during the warm-up
        weights = load_file(checkpoint)
        done = int(weights.pop("step"))
        network.load_state_dict(weights)
    network.to(memory_format=torch.channels_last_3d)
    optimiser, losses, started = Muon.of(network), [], time.monotonic()
    for step in range(done + 1, steps + 1):
        images, targets, weights = batch(
            sources, shares / shares.sum(), np.random.default_rng(step)
        )
        loss = affinity_loss(network(images), targets, weights)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
        share = min((step - done) / _WARM_UP_STEPS, 1, (1 - (step - 1) / steps) / 0.8)
        optimiser.step(_PEAK_RATE * share, torch.float32)
        losses.append(loss.item())
        if step % _CHECKPOINT_STEPS == 0:
            save({**network.state_dict(), "step": torch.tensor(step)}, checkpoint)
            seconds = time.monotonic() - started
            print(f"step {step}: loss {np.mean(losses):.4f}, {seconds:.0f} s", flush=True)
            losses.clear()
    save({k: v.half() for k, v in network.state_dict().items()}, work / f"{name}.safetensors")


def save(tensors, path):
    draft = path.with_suffix(".draft")
    save_file({name: tensor.contiguous() for name, tensor in tensors.items()}, draft)
    draft.replace(path)


if __name__ == "__main__":
    main(*sys.argv[1:])
