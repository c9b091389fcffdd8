import os
import subprocess
import sys
import zipfile

from helpers import ROOT, SAMPLE

import napari_emseg


def test_every_public_name_resolves_and_is_documented():
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    for name in napari_emseg.__all__:
        assert getattr(napari_emseg, name).__doc__
        assert name in page


def test_the_wheel_segments_away_from_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as file:
        assert {"napari_emseg/napari.yaml", "napari_emseg/samples/neuropil.h5"} <= {
            *file.namelist()
        }
        file.extractall(tmp_path / "site")
    program = "import napari_emseg.cli as cli; print(cli.__file__); raise SystemExit(cli.main())"
    run = subprocess.run(
        [sys.executable, "-c", program, "segment", f"{SAMPLE}:raw", "-o", "out.tif"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
        check=True,
    )
    assert run.stdout.startswith(str(tmp_path / "site"))
    assert napari_emseg.read_volume(tmp_path / "out.tif").data.max() > 10
