"""Animated GIF, which slides and browsers play with no codec."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from napari_emseg.core.progress import Progress, reported
from napari_emseg.io.atomic import replacing
from napari_emseg.io.streaming import WRITING

_FRAME_MS, _PAUSE_MS = 80, 1500


def write_movie(path: Path, frames: Sequence[np.ndarray], progress: Progress) -> None:
    """(y, x, 3) uint8 frames, with a pause at each end. All get the size of the first."""
    size = frames[0].shape[1::-1]
    pictures = [Image.fromarray(frame).resize(size) for frame in frames]
    # With one palette, what does not change does not flicker, and is stored once.
    sample = np.concatenate([np.asarray(pictures[at])[::2] for at in (0, len(frames) // 2, -1, -1)])
    palette = Image.fromarray(sample).quantize(255)
    first, *rest = (
        picture.quantize(palette=palette, dither=Image.Dither.NONE)
        for picture in reported(pictures, WRITING, progress)
    )
    durations = [_FRAME_MS] * len(frames)
    durations[0] = durations[-1] = _PAUSE_MS
    with replacing(path) as draft:
        timing = durations if rest else _PAUSE_MS
        first.save(draft, "GIF", save_all=True, append_images=rest, duration=timing, loop=0)
