"""What `restore` does to the real flicker of cortex-test."""

import numpy as np
from skimage.metrics import structural_similarity

import napari_emseg
from benchmarks.shared.common import quiet, read
from napari_emseg.measure.quality import flicker, niqe_of_planes

if __name__ == "__main__":
    raw = read("cortex-test", "raw").data
    restored = napari_emseg.restore(raw, progress=quiet)
    similarity = [structural_similarity(*pair) for pair in zip(raw, restored, strict=True)]
    print(f"SSIM {np.mean(similarity):.3f}, least {min(similarity):.3f}")
    print(f"flicker {flicker(raw):.3f} to {flicker(restored):.3f}")
    print("NIQE", niqe_of_planes(raw, restored))
