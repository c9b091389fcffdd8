import os
import shutil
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
    assert wheel.name.startswith(f"napari_emseg-{napari_emseg.__version__}-")
    assert run.stdout.startswith(str(tmp_path / "site"))
    assert napari_emseg.read_volume(tmp_path / "out.tif").data.max() > 10


def test_the_version_tells_two_states_of_the_code_apart(tmp_path):
    package = tmp_path / "napari_emseg"
    shutil.copytree(ROOT / "src" / package.name, package, ignore=lambda *_: ["__pycache__"])

    def version(path):
        command = [sys.executable, "-m", "napari_emseg", "--version"]
        environment = os.environ | {"PYTHONPATH": str(path)}
        return subprocess.check_output(command, env=environment, text=True)

    own = version(ROOT / "src")
    assert own.startswith(f"napari-emseg {napari_emseg.__version__}+")
    chain = package / "pipeline" / "chain.py"
    chain.write_bytes(chain.read_bytes().replace(b"\n", b"\r\n"))
    assert version(tmp_path) == own
    seen = {own}
    for changed in (chain, package / "model" / "bundled.emseg-model"):
        changed.write_bytes(changed.read_bytes() + b"#")
        seen.add(version(tmp_path))
    assert len(seen) == 3


def test_the_manifest_is_valid_and_names_what_exists():
    from npe2 import PluginManifest

    manifest = PluginManifest.from_distribution("napari-emseg")
    manifest.validate_imports()
    assert len(manifest.contributions.widgets) == 8
