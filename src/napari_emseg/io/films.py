"""Pictures and films: PNG, TIFF, GIF, and MP4, which the separate program ffmpeg encodes.

The builds of ffmpeg that Python packages bundle are under the GPL, so none is a dependency.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image

from napari_emseg.core.errors import InputError
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.progress import Progress, reported
from napari_emseg.io.files.output import Output

FRAMES_A_SECOND = {".mp4": 25, ".gif": 12.5}
"""A GIF counts in hundredths of a second, and stores nearly every frame whole."""
_PICTURE_FORMATS = {".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF"}
_STAGE = "Filming"
_PALETTE_FRAMES, _PALETTE_PIXELS, _FEWEST_GREYS = 6, 100_000, 8
_ENCODERS = {
    "libx264": ("-crf", "18"),
    "libopenh264": ("-b:v", "{bits}"),
    "h264_videotoolbox": ("-b:v", "{bits}"),
    "mpeg4": ("-q:v", "2"),  # every build has this one, though browsers do not play it
}
_BITS_A_PIXEL = 0.5


def require_picture_name(path: Path) -> None:
    """Raise `InputError` unless `write_picture` knows its kind."""
    if path.suffix.lower() not in _PICTURE_FORMATS:
        raise InputError(f"{path.name} is no kind of picture", "end its name with .png or .tif")


def write_picture(path: Path, picture: np.ndarray) -> None:
    """RGBA, which is stored as RGB if none of it is transparent."""
    image = Image.fromarray(picture[..., :3] if picture[..., 3].min() == 255 else picture)
    kind = _PICTURE_FORMATS[path.suffix.lower()]
    with Output(path, overwrite=True).writing() as draft:
        image.save(draft, kind, compression="tiff_adobe_deflate" if kind == "TIFF" else None)


def require_encoder(path: Path) -> None:
    """Raise `InputError` unless a film can be written at `path`."""
    if path.suffix.lower() not in FRAMES_A_SECOND:
        raise InputError(f"{path.name} is no kind of film", "end its name with .mp4 or .gif")
    Output(path, overwrite=True).check()
    if path.suffix.lower() == ".mp4":
        _ffmpeg()


def film_kinds() -> dict[str, str]:
    """The name of each suffix. The first can be written on this computer."""
    try:
        _ffmpeg()
    except InputError:
        return {".gif": "GIF", ".mp4": "MP4, which needs ffmpeg"}
    return {".mp4": "MP4", ".gif": "GIF"}


def write_movie(
    path: Path, frames: Sequence[np.ndarray], progress: Progress, pause: float = 1.5
) -> None:
    """(y, x, 3) uint8 frames of one size, which may be drawn as they are asked for.

    A film of that name is replaced.

    Args:
        pause: The seconds for which the first and the last frame stay.
    """
    require_encoder(path)
    suffix = path.suffix.lower()
    repeats = np.ones(len(frames), int)
    repeats[[0, -1]] = max(round(pause * FRAMES_A_SECOND[suffix]), 1)
    with Output(path, overwrite=True).writing() as draft:
        (_write_gif if suffix == ".gif" else _write_mp4)(draft, frames, repeats, progress)


def _write_gif(
    path: Path, frames: Sequence[np.ndarray], repeats: np.ndarray, progress: Progress
) -> None:
    # With one palette, what does not change does not flicker, and is stored once.
    chosen = np.unique(np.linspace(0, len(frames) - 1, _PALETTE_FRAMES).astype(int)).tolist()
    samples = {at: frames[at] for at in reported(chosen, "Choosing colours", progress)}
    needed = len(frames) * samples[0].size
    require_bytes(needed, "so large a GIF", "make it smaller or shorter, or save an MP4")
    palette = _palette_of(list(samples.values()))
    first, *rest = (
        Image.fromarray(samples[at] if at in samples else frames[at]).quantize(
            palette=palette, dither=Image.Dither.NONE
        )
        for at in reported(range(len(frames)), _STAGE, progress)
    )
    timing = (repeats * round(1000 / FRAMES_A_SECOND[".gif"])).tolist()
    duration = timing if rest else timing[0]
    first.save(path, "GIF", save_all=True, append_images=rest, duration=duration, loop=0)


def _palette_of(samples: list[np.ndarray]) -> Image.Image:
    pixels = np.concatenate([sample[::2, ::2].reshape(-1, 1, 3) for sample in samples])
    ground = samples[0][0, 0]
    # Pillow matches colours only roughly, and would take a near one for the ground's own.
    others = pixels[np.abs(pixels.astype(np.int16) - ground).max(axis=(1, 2)) > 12]
    others = others[:: len(others) // _PALETTE_PIXELS + 1]
    # Greys get their own share, as a tint in the bare image or the lettering is seen at once.
    is_grey, colours = np.ptp(others, axis=(1, 2)) == 0, ground.tolist()
    greys = 254 if is_grey.all() else max(round(200 * is_grey.mean()), _FEWEST_GREYS)
    for part, count in ((others[is_grey], greys), (others[~is_grey], 254 - greys)):
        if len(part):
            found = Image.fromarray(part).quantize(count, Image.Quantize.MAXCOVERAGE, kmeans=200)
            colours += (found.getpalette() or [])[: 3 * count]
    palette = Image.new("P", (1, 1))
    palette.putpalette(colours)
    return palette


def _ffmpeg() -> str:
    if program := shutil.which("ffmpeg"):
        return program
    with suppress(ImportError, RuntimeError):
        import imageio_ffmpeg

        return imageio_ffmpeg.get_ffmpeg_exe()
    raise InputError(
        "an MP4 needs the program ffmpeg, which was not found",
        "save a GIF, or install ffmpeg, for example with “pip install imageio-ffmpeg”",
    )


def _write_mp4(
    path: Path, frames: Sequence[np.ndarray], repeats: np.ndarray, progress: Progress
) -> None:
    program, rate, first = _ffmpeg(), FRAMES_A_SECOND[".mp4"], frames[0]
    listed = subprocess.run([program, "-hide_banner", "-encoders"], capture_output=True).stdout
    encoder = next((name for name in _ENCODERS if f" {name} ".encode() in listed), "mpeg4")
    rim = [(0, side % 2) for side in first.shape[:2]] + [(0, 0)]  # players need even sides
    height, width = np.pad(first, rim).shape[:2]
    bits = round(_BITS_A_PIXEL * width * height * rate)
    command = [
        *(program, "-loglevel", "error", "-f", "rawvideo", "-pix_fmt", "rgb24"),
        *("-s", f"{width}x{height}", "-r", str(rate), "-i", "pipe:0", "-c:v", encoder),
        *(word.format(bits=bits) for word in _ENCODERS[encoder]),
        # Players guess the colour space from the size, unless they are told.
        *("-vf", "scale=out_color_matrix=bt709", "-colorspace", "bt709", "-pix_fmt", "yuv420p"),
        *("-movflags", "+faststart", "-f", "mp4", f"file:{path}"),
    ]
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log)
        try:
            assert process.stdin is not None
            with suppress(BrokenPipeError), process.stdin as pipe:
                for at in reported(range(len(frames)), _STAGE, progress):
                    frame = np.pad(frames[at] if at else first, rim, "edge").tobytes()
                    for _ in range(repeats[at]):
                        pipe.write(frame)
            process.wait()
        finally:
            process.kill()
            process.wait()
        if process.returncode:
            log.seek(0)
            said = log.read().decode(errors="replace").strip().partition("\n")[0]
            raise InputError(f"ffmpeg failed ({said})", "try a smaller size, or save a GIF")
