"""Outlines by Segment Anything 2.1 (Ravi et al. 2024), which needs transformers.

Only a safetensors file of weights is read. The network is the one that transformers defines, so no
code or configuration comes from the hub or from a user's folder.
"""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from napari_emseg.core.errors import InputError, one_line
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress, Report
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.painting.clicks.outliner import Crop, Outliner, Prompt
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.steps.preparing import lazy_image

NAME, REVISION = "facebook/sam2.1-hiera-tiny", "de431c4043854a71d8101e17995dfe596bf101a5"
WEIGHTS, MEGABYTES = "model.safetensors", 156
NO_EXTRA = "Segment Anything is not installed", "add it with pip install transformers"
# Half the side that it was trained on. That is seven times as fast, and outlines about as well.
_SIDE = 512
_GREYS = 2.5


def installed() -> bool:
    """Whether the extra is."""
    return find_spec("transformers") is not None


def weights_at_hand() -> Path | None:
    """Those that have been downloaded before. Nothing goes over the network."""
    if not installed():
        return None
    from huggingface_hub import try_to_load_from_cache

    found = try_to_load_from_cache(NAME, WEIGHTS, revision=REVISION)
    return Path(found) if isinstance(found, str) else None


def weights_file(folder: str | os.PathLike[str] | None, download: bool, progress: Progress) -> Path:
    """Those in `folder`, or at hand, or else from huggingface.co if the user lets us `download`."""
    if not installed():
        raise InputError(*NO_EXTRA)
    if folder is not None:
        if not (path := Path(folder).expanduser() / WEIGHTS).is_file():
            raise InputError(f"{folder} holds no {WEIGHTS}", f"choose a copy of {NAME}")
        return path
    if found := weights_at_hand():
        return found
    elsewhere = "give a folder with a copy as ", Setting("sam_folder")
    if not download:
        fetch = f"get their {MEGABYTES} MB from huggingface.co with ", Setting("download", True)
        cause = f"the weights of {NAME} are not on this machine"
        raise InputError(cause, (*fetch, ", or ", *elsewhere))
    from huggingface_hub import hf_hub_download

    progress(Report(f"Downloading {MEGABYTES} MB", 0.0))
    try:
        return Path(hf_hub_download(NAME, WEIGHTS, revision=REVISION, token=False))
    except Exception as error:  # those of its HTTP library share no base with OSError
        cause = f"{NAME} could not be downloaded ({one_line(error)})"
        raise InputError(cause, ("try again, or ", *elsewhere)) from error


class SamOutliner(Outliner):
    """A crop is scaled to the network's side, which makes its pixels 6 nm wide."""

    doublings, ahead = 2, 12

    def __init__(self, job: Job, weights: Path, progress: Progress) -> None:
        super().__init__(job, progress)
        progress(Report("Loading Segment Anything", 0.0))
        from napari_emseg.boundaries.devices import choose_device
        from napari_emseg.core.device import OnDevice

        network = _network(weights)
        self._network = OnDevice(choose_device(job.options.run.device), network.to)
        self._image = lazy_image(job, job.options.run, self.size, progress)

    def analyse(self, crop: Crop, progress: Progress) -> Any:
        import torch

        from napari_emseg.core.device import fast_dtype

        # Our standard greys are on the scale that the network's own normalisation gives.
        greys = np.clip(self._image[crop.box(self.shape)], -_GREYS, _GREYS)
        padded = np.pad(greys, [(0, n) for n in np.subtract(crop.sides, greys.shape)])
        pixels = _resized(torch.from_numpy(padded)[None], (_SIDE, _SIDE)).expand(-1, 3, -1, -1)

        def embed(network: Any) -> list[Any]:
            device = network.device
            fast = fast_dtype(device) == torch.bfloat16
            with torch.no_grad(), torch.autocast(device.type, torch.bfloat16, fast):
                return [x.float().cpu() for x in network.get_image_embeddings(pixels.to(device))]

        return self._network.run(embed, progress)

    def candidates(self, analysed: Any, crop: Crop, prompt: Prompt) -> list[np.ndarray]:
        import torch

        clicks = [*prompt.inside, *prompt.outside]
        labels = [1] * len(prompt.inside) + [0] * len(prompt.outside)

        def scaled(pixels: Any) -> Any:
            at = (np.array(pixels) + 0.5) * _SIDE / crop.sides[1:] - 0.5
            return torch.tensor(at[:, ::-1].copy(), dtype=torch.float32)

        given = {}
        if clicks:
            given["input_points"] = scaled(clicks)[None, None]
            given["input_labels"] = torch.tensor([[labels]])
        if prompt.corners:
            given["input_boxes"] = scaled(np.sort(prompt.corners, axis=0)).reshape(1, 1, 4)

        def decode(network: Any) -> Any:
            with torch.no_grad():
                found = network(
                    image_embeddings=[x.to(network.device) for x in analysed],
                    multimask_output=len(clicks) + len(prompt.corners) == 1,  # that is ambiguous
                    **{name: value.to(network.device) for name, value in given.items()},
                )
            return found.pred_masks[0, :, found.iou_scores[0, 0].argsort(descending=True)].cpu()

        logits = _resized(self._network.run(decode), crop.sides[1:])[0].numpy()
        height, width = (side.stop - side.start for side in crop.box(self.shape)[1:])
        return [_solid(one[:height, :width] > 0, prompt) for one in logits]


def _network(weights: Path) -> Any:
    import torch
    from safetensors.torch import load_file
    from transformers import Sam2Config, Sam2Model

    config = Sam2Config(attn_implementation="sdpa")
    config.prompt_encoder_config.image_size = _SIDE
    config.vision_config.backbone_feature_sizes = [[_SIDE // n] * 2 for n in (4, 8, 16)]
    with torch.device("meta"):  # no random weights are drawn
        network = Sam2Model(config)
    with damage_named(weights):
        stored = load_file(weights)
    wanted = network.state_dict()
    if any(name not in stored or stored[name].shape != x.shape for name, x in wanted.items()):
        raise InputError(f"{weights} holds another network", f"choose a copy of {NAME}")
    network.load_state_dict({name: stored[name].float() for name in wanted}, assign=True)
    return network.eval()


def _resized(images: Any, sides: tuple[int, ...]) -> Any:
    from torch.nn.functional import interpolate

    return interpolate(images, sides, mode="bilinear", antialias=sides[0] < images.shape[-2])


def _solid(mask: np.ndarray, prompt: Prompt) -> np.ndarray:
    """The parts that were clicked, or else the largest, with no holes but those clicked away."""
    parts, count = ndimage.label(mask)
    if not count:
        return mask
    clicked = {parts[pixel] for pixel in prompt.inside} - {0}
    mask = np.isin(parts, [*clicked] or [np.bincount(parts[mask]).argmax()])
    around, _ = ndimage.label(np.pad(~mask, 1, constant_values=True))
    open_to = {around[0, 0], *(around[y + 1, x + 1] for y, x in prompt.outside)} - {0}
    return ~np.isin(around, [*open_to])[1:-1, 1:-1]
