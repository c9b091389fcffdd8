import shutil
import subprocess
import sys

import imageio.v3 as imageio
import numpy as np
import pytest
from helpers import quiet

from napari_emseg import InputError
from napari_emseg.core.errors import Cancelled
from napari_emseg.io.films import film_kinds, write_movie

FRAMES = np.full((3, 33, 51, 3), 255, np.uint8)
FRAMES[:, 8:] = np.array([[200, 30, 30], [30, 200, 30], [30, 30, 200]])[:, None, None]
needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")


def test_a_gif_has_its_frames_and_pauses(tmp_path):
    write_movie(tmp_path / "a.gif", FRAMES, quiet, pause=0.8)
    assert np.array_equal(imageio.imread(tmp_path / "a.gif", index=None), FRAMES)
    times = [imageio.immeta(tmp_path / "a.gif", index=at)["duration"] for at in range(3)]
    assert times == [800, 80, 800]


def test_a_grey_image_stays_grey_in_a_gif_of_many_colours(tmp_path):
    frames = np.random.default_rng(0).integers(0, 256, (2, 64, 64, 3), np.uint8)
    frames[0] = frames[0, ..., :1]
    write_movie(tmp_path / "a.gif", frames, quiet)
    assert not np.ptp(imageio.imread(tmp_path / "a.gif", index=0), axis=2).any()


@needs_ffmpeg
def test_an_mp4_of_odd_size_and_name_keeps_its_colours(tmp_path):
    path = tmp_path / "-i a:b.mp4"
    write_movie(path, FRAMES, quiet, pause=0.2)
    command = ["ffmpeg", "-i", f"file:{path}", "-f", "rawvideo", "-pix_fmt", "rgb24", "-"]
    played = np.frombuffer(subprocess.run(command, capture_output=True, check=True).stdout, "u1")
    expected = FRAMES.repeat([5, 1, 5], axis=0)[:, 20, 20]
    np.testing.assert_allclose(played.reshape(11, 34, 52, 3)[:, 20, 20], expected, atol=8)


@pytest.mark.parametrize("name", ["a.gif", pytest.param("a.mp4", marks=needs_ffmpeg)])
def test_cancelling_keeps_the_old_file(tmp_path, name):
    def cancel_halfway(report):
        if report.stage == "Filming" and report.fraction > 0.5:
            raise Cancelled

    (tmp_path / name).write_text("old")
    with pytest.raises(Cancelled):
        write_movie(tmp_path / name, FRAMES, cancel_halfway)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_missing_or_failing_encoder_is_a_clear_error(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    monkeypatch.setattr(shutil, "which", lambda _: None)
    with pytest.raises(InputError, match=r"needs the program ffmpeg.*save a GIF"):
        write_movie(tmp_path / "a.mp4", FRAMES, quiet)
    assert next(iter(film_kinds())) == ".gif"
    monkeypatch.setattr(shutil, "which", lambda _: sys.executable)  # which refuses such flags
    assert next(iter(film_kinds())) == ".mp4"
    with pytest.raises(InputError, match="ffmpeg failed"):
        write_movie(tmp_path / "a.mp4", FRAMES, quiet)
    assert not list(tmp_path.iterdir())
