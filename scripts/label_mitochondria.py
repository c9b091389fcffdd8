"""Make the model-labelled sections from which train_organelle_network.py learns.

Usage: label_mitochondria.py WORK

SAM 2.1 outlines the boxes of mitochondrion_boxes.py. For each tissue, a small classifier on
DINOv2's features and our filters learns from those sections, and labels the others. It needs
transformers, and downloads both models. What it has already written to WORK is not made again.
"""

import os
import sys
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import torch
from mitochondrion_boxes import BOXES, MISSED, WRONG
from scipy import ndimage
from torch.nn import functional

from napari_emseg.boundaries.labels import mark_unknown, membranes_of
from napari_emseg.boundaries.pixels.bank import UNIT
from napari_emseg.boundaries.pixels.filters import FilterBank
from napari_emseg.core.blocks import whole
from napari_emseg.core.intensity import standardise

DATA = Path(os.environ.get("EMSEG_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
SAM = "facebook/sam2.1-hiera-tiny", "de431c4043854a71d8101e17995dfe596bf101a5"
DINO = "facebook/dinov2-small", "ed25f3a31f01632728cabb09d1542f84ab7b0056"
PIXEL, COMPONENTS = 10.0, 48
# The step from one section that is used to the next. Neighbours show the same mitochondria.
STEPS = {
    "cortex-train": 2,
    "cortex-train-2": 2,
    "cortex-train-3": 2,
    "medulla-skeletons-train": 5,
    "medulla-train": 6,
    "medulla-unlabelled": 2,
}
_TOKEN_NM, _TOKEN = 112, 14
_LEAST_PIXELS = 60


@cache
def volume(name):
    """Its standardised image, its neurons or zeros, and its pixel size."""
    if not DATA.is_dir():
        sys.exit(f"{DATA} is missing; set EMSEG_DATA to the folder of real volumes")
    with h5py.File(DATA / f"{name}.h5") as file:
        image, nm = standardise(file["raw"][()]), float(file["raw"].attrs["resolution"][2])
    if "skeletons" in name:
        return image, np.zeros(image.shape, np.uint8), nm
    with h5py.File(DATA / f"{name.replace('unlabelled', 'sections')}.h5") as file:
        return image, file["labels"][()], nm


def sections_of(name):
    """Those with neurons, if any have them."""
    labelled = volume(name)[1].any(axis=(1, 2))
    return np.flatnonzero(labelled | ~labelled.any())[:: STEPS[name]].tolist()


def resized(values, shape):
    """(channel, y, x) values."""
    values = torch.as_tensor(values).float()[None]
    shrinks = shape[0] < values.shape[2]
    return functional.interpolate(values, tuple(shape), mode="bilinear", antialias=shrinks)[0]


def kept(path, make):
    if not path.exists():
        np.save(path, make())
    return np.load(path)


@cache
def pretrained(kind, name, revision):
    import transformers

    return getattr(transformers, kind).from_pretrained(name, revision=revision).eval()


@torch.inference_mode()
@torch.autocast("cpu", torch.bfloat16)
def outlined(name, z):
    """The mask of a section's boxes."""
    image, sam = volume(name)[0][z], pretrained("Sam2Model", *SAM)
    boxes = torch.tensor(BOXES[name, z]) * 1024 / torch.tensor(image.shape[::-1] * 2)
    pixels = resized(image[None], (1024, 1024)).expand(1, 3, -1, -1)
    found = sam(pixels, input_boxes=boxes[None], multimask_output=False).pred_masks[0, :, 0]
    mask = np.zeros(image.shape, bool)
    for logits, (left, top, right, bottom) in zip(found, BOXES[name, z], strict=True):
        box = np.s_[max(top - 2, 0) : bottom + 3, max(left - 2, 0) : right + 3]
        mask[box] |= ndimage.binary_fill_holes(resized(logits[None], image.shape)[0][box] > 0)
    return mask


@torch.inference_mode()
@torch.autocast("cpu", torch.bfloat16)
def tokens(name):
    """DINOv2's features, as (section, y, x, feature)."""
    (image, _, nm), dino, found = volume(name), pretrained("Dinov2Model", *DINO), []
    grid = [round(n * nm / _TOKEN_NM) for n in image.shape[1:]]
    for z in sections_of(name):
        pixels = resized(image[z][None], [_TOKEN * n for n in grid]).expand(1, 3, -1, -1)
        found.append(dino(pixels).last_hidden_state[0, 1:].reshape(*grid, -1))
    return torch.stack(found).half().numpy()


def components(work):
    """For each volume, the leading principal components of its tokens around their own mean."""
    found = {n: kept(work / f"{n}-tokens.npy", lambda n=n: tokens(n)) for n in STEPS}
    found = {name: values - values.mean((0, 1, 2), np.float32) for name, values in found.items()}
    rows = np.concatenate([values.reshape(-1, values.shape[3])[::3] for values in found.values()])
    variances, axes = np.linalg.eigh(np.cov(rows.T))
    axes = np.float32(axes[:, : -COMPONENTS - 1 : -1] / variances[-COMPONENTS:].mean() ** 0.5)
    return {name: np.moveaxis(values @ axes, 3, 1) for name, values in found.items()}


def at_our_size(name, values):
    return resized(values, [round(n * volume(name)[2] / PIXEL) for n in values.shape[1:]])


def features(name, z, dino):
    """(pixel, feature) for the classifier."""
    image = at_our_size(name, volume(name)[0][z][None]).numpy()
    filters = FilterBank((PIXEL,) * 3, flat=True)(image, whole(image.shape))[:, 0]
    own = resized(dino[name][sections_of(name).index(z)], image.shape[1:])
    return torch.cat([torch.from_numpy(filters) / UNIT, own]).flatten(1).T


def classifier(masks, dino):
    """From features to logits, learnt from the outlined sections of one tissue."""
    torch.manual_seed(0)
    rows = torch.cat([features(*key, dino)[::3] for key in masks])
    wanted = torch.cat([at_our_size(n, mask[None]).ravel()[::3] for (n, _), mask in masks.items()])
    mean, deviation = rows.mean(0), rows.std(0)
    rows = ((rows - mean) / deviation).contiguous()
    layers = torch.nn.Linear(rows.shape[1], 96), torch.nn.ReLU(), torch.nn.Linear(96, 1)
    network = torch.nn.Sequential(*layers)
    optimiser, steps = torch.optim.AdamW(network.parameters(), weight_decay=0.1), 2500
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = 0.005 * (1 - step / steps)
        some = torch.randint(len(rows), (512,))
        logits = network(rows[some] + 0.4 * torch.randn(512, rows.shape[1]))[:, 0]
        functional.binary_cross_entropy_with_logits(logits, wanted[some]).backward()
        optimiser.step()
        optimiser.zero_grad()
    return torch.no_grad()(lambda rows: network((rows - mean) / deviation)[:, 0])


def cleaned(probability, name, z):
    """1 in mitochondria, 0 outside them, and -1 where that is not known."""
    probability = ndimage.gaussian_filter(probability, 1.0)
    pieces, count = ndimage.label(ndimage.binary_fill_holes(probability > 0.4))
    means = ndimage.mean(probability, pieces, np.arange(count + 1))
    sure = (means > 0.75) & (np.bincount(pieces.ravel()) >= _LEAST_PIXELS)
    mask = np.where(sure, 1, -1 * (means > 0.6)).astype(np.int8)[pieces]
    for value, boxes in ((-1, MISSED), (0, WRONG)):
        for box in boxes.get((name, z), ()):
            left, top, right, bottom = (round(at * volume(name)[2] / PIXEL) for at in box)
            mask[top:bottom, left:right] = value
    return mask


def neurons(name, z, shape):
    """Profiles, with 0 on membranes and -1 where nothing is known."""
    labels = volume(name)[1][z][None]
    if not labels.any():
        return np.full(shape, -1, np.int16)
    marked = mark_unknown(labels)
    marked[membranes_of(labels, True)[0] & (marked > 0)] = 0
    marked = np.where(marked > 0, marked % 4093 + 1, marked)
    nearest = functional.interpolate(
        torch.tensor(marked[None]).float(), shape, mode="nearest-exact"
    )
    return nearest[0, 0].short().numpy()


def main(work):
    work = Path(work)
    work.mkdir(parents=True, exist_ok=True)
    masks = {(n, z): kept(work / f"{n}-{z}.npy", lambda n=n, z=z: outlined(n, z)) for n, z in BOXES}
    dino = components(work)
    for tissue in ("cortex", "medulla"):
        classify = classifier({k: mask for k, mask in masks.items() if tissue in k[0]}, dino)
        for name in (name for name in STEPS if tissue in name):
            rows = []
            for z in sections_of(name):
                image = at_our_size(name, volume(name)[0][z][None])[0].numpy()
                if (name, z) in masks:
                    mask = np.int8(at_our_size(name, masks[name, z][None])[0].numpy() > 0.5)
                else:
                    logits = classify(features(name, z, dino)).reshape(image.shape)
                    mask = cleaned(logits.sigmoid().numpy(), name, z)
                rows.append((image, mask, neurons(name, z, image.shape)))
            columns = map(np.stack, zip(*rows, strict=True))
            named = dict(zip(("image", "mitochondria", "neurons"), columns, strict=True))
            np.savez(work / f"{name}.npz", **named, components=dino[name])


if __name__ == "__main__":
    main(*sys.argv[1:])
