"""Train the network that finds mitochondria and gives features for painted classes.

Usage: train_organelle_network.py WORK [STEPS]

It learns from what label_mitochondria.py has written to WORK. Copy WORK/organelles.safetensors
to src/napari_emseg/boundaries/pixels/ to bundle it.
"""

import sys
import time
from pathlib import Path

import label_mitochondria as labelled
import numpy as np
import torch
from organelle_crops import DINO_STEP, PIXEL, Crop
from safetensors.torch import save_file
from scipy import ndimage
from torch.nn import functional

from napari_emseg.boundaries.convnet.muon import Muon
from napari_emseg.boundaries.convnet.network import AffinityNet
from napari_emseg.core.volume import flattened

SHARES = {
    "cortex-train": 0.14,
    "cortex-train-2": 0.24,
    "cortex-train-3": 0.24,
    "medulla-skeletons-train": 0.14,
    "medulla-train": 0.10,
    "medulla-unlabelled": 0.14,
}
STEPS, WIDTH, FEATURES = 8000, 32, 21
_BATCH, _PEAK_RATE, _WARM_UP_STEPS = 8, 0.008, 40
_TASKS = 3  # mitochondrion, membrane, and the depth below the membrane


def source(path):
    arrays = dict(np.load(path))
    neurons = arrays["neurons"]
    depths = np.stack([ndimage.distance_transform_edt(section > 0) for section in neurons])
    targets = np.stack([arrays["mitochondria"], neurons, np.where(neurons < 0, -1, depths)], 1)
    chosen = {"image": arrays["image"], "components": arrays["components"], "targets": targets}
    return {name: torch.from_numpy(values).float().contiguous() for name, values in chosen.items()}


def batch(sources, rng):
    """The crops' attributes, each stacked."""
    chosen = rng.choice(len(sources), _BATCH, p=list(SHARES.values()))
    crops = [Crop(sources[index], labelled.PIXEL, rng) for index in chosen]
    for crop, other in zip(crops, [crop.image for crop in crops[::-1]], strict=True):
        if rng.random() < 0.9:
            crop.vary(other)
    names = "image", "mitochondria", "neurons", "depths", "components", "real"
    return [torch.stack([getattr(crop, name) for crop in crops]) for name in names]


def outputs(network, student, images):
    """The tasks' logits, and the guess of DINOv2's components at every few pixels."""
    with torch.autocast("cpu", torch.bfloat16):
        hidden, step = network.hidden(images[:, None, None]), DINO_STEP // 2
        logits = network.logits(hidden)[:, :, 0]
    return logits.float(), student(hidden[:, :, 0, 1::step, 1::step].movedim(1, -1).float())


def losses(network, student, images, mitochondria, neurons, depths, components, real):
    def mean(values, known):
        return (values * known).sum() / known.sum().clamp(min=1)

    logits, guess = outputs(network, student, images)
    entropy = functional.binary_cross_entropy_with_logits
    organelle = entropy(logits[:, 0], mitochondria.clamp(min=0), reduction="none")
    membrane = entropy(logits[:, 1], (neurons == 0).float(), reduction="none")
    depth = (logits[:, 2] - depths.clamp(0, 30).log1p()).square()
    features = (guess - components.movedim(1, -1)).square().mean(-1)
    return torch.stack(
        [
            3 * mean(organelle * (1 + (mitochondria > 0)), mitochondria >= 0),
            mean(membrane, neurons >= 0),
            0.2 * mean(depth, depths >= 0),
            3 * mean(features, real[:, 2::DINO_STEP, 2::DINO_STEP]),
        ]
    )


@torch.no_grad()
def exported(network, student, sources):
    """The weights, with the principal components of the student's guesses as further outputs."""
    rng = np.random.default_rng(0)
    guesses = [outputs(network, student, batch(sources, rng)[0])[1] for _ in range(20)]
    variances, axes = torch.linalg.eigh(torch.cat(guesses).flatten(0, 2).T.cov())
    axes = (axes / variances.sqrt()).T.flip(0)[:FEATURES]
    weights = network.state_dict()
    for name, further in (("weight", axes @ student.weight), ("bias", axes @ student.bias)):
        own = weights[f"head.{name}"]
        tasks = own.reshape(4, _TASKS, -1)  # for each pixel of a folded square
        joined = torch.cat([tasks, further.reshape(1, FEATURES, -1).expand(4, -1, -1)], 1)
        weights[f"head.{name}"] = joined.reshape(-1, *own.shape[1:])
    return {name: value.half().contiguous() for name, value in weights.items()}


def main(work, steps=STEPS):
    work, steps = Path(work), int(steps)
    sources = [source(work / f"{name}.npz") for name in SHARES]
    torch.manual_seed(0)
    network = AffinityNet(flattened((PIXEL,) * 3), WIDTH, _TASKS)
    network.to(memory_format=torch.channels_last_3d)
    student = torch.nn.Linear(WIDTH, labelled.COMPONENTS)
    both = torch.nn.ModuleList([network, student])
    optimisers, seen = [Muon.of(network, 2), Muon.of(student, 4)], []
    for step in range(1, steps + 1):
        found = losses(network, student, *batch(sources, np.random.default_rng(step)))
        found.sum().backward()
        torch.nn.utils.clip_grad_norm_(both.parameters(), 2.0, error_if_nonfinite=True)
        share = min(step / _WARM_UP_STEPS, 1, (1 - (step - 1) / steps) / 0.7)
        for optimiser in optimisers:
            optimiser.step(_PEAK_RATE * share, torch.bfloat16)
        seen.append(found.detach().numpy())
        if step % (steps // 10) == 0 or step == steps:
            print(
                f"step {step}: {np.mean(seen, 0).round(3)}, {time.process_time():.0f} s", flush=True
            )
            seen.clear()
    save_file(exported(network, student, sources), work / "organelles.safetensors")


if __name__ == "__main__":
    main(*sys.argv[1:])
