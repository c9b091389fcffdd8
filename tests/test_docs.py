import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import NM10, ROOT, SAMPLE

import napari_emseg as emseg
from napari_emseg.cli import main
from napari_emseg.cli.parser import build_parser

EXAMPLE = re.compile(r"^(<!--[^\n]*-->\n)?```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {
    page.name: examples
    for page in sorted([ROOT / "README.md", *ROOT.glob("docs/*.md")])
    if (examples := EXAMPLE.findall(page.read_text(encoding="utf-8")))
}
del PAGES["extending.md"]  # test_extending.py runs those


def test_every_source_file_that_the_docs_name_exists():
    folders = "src", "tests", "scripts", "benchmarks"
    files = [f"/{path.as_posix()}" for name in folders for path in (ROOT / name).rglob("*.py")]
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
    named = {
        (page.name, name)
        for page in pages
        for name in re.findall(r"`([a-z][a-z_/\d]*\.py)\b", page.read_text(encoding="utf-8"))
    }
    assert len(named) > 50
    assert not [one for one in named if not any(file.endswith(f"/{one[1]}") for file in files)]


def test_the_manual_builds_with_no_broken_link_and_with_its_references(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--celis-weight" in (tmp_path / "command-line.html").read_text(encoding="utf-8")
    assert "preview_split" in (tmp_path / "python.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def given(tmp_path_factory, raw, truth):
    """A folder with the files that the examples name."""
    folder = tmp_path_factory.mktemp("given")
    shutil.copytree(SAMPLE.parent, folder / "sample_data")
    image, labels = emseg.Volume(raw, NM10), emseg.segment(raw, voxel_size=NM10)
    classes = np.zeros_like(raw, np.uint8)
    classes[20] = np.digitize(raw[20], np.quantile(raw[20], [0.2, 0.8])) + 1
    volumes = {"stack": raw, "truth": truth, "labels": labels, "classes": classes}
    for name, data in {**volumes, "tissue": np.ones_like(raw)}.items():
        emseg.write_volume(folder / f"{name}.tif", emseg.Volume(data, NM10))
    with emseg.Project.create(folder / "my.emseg", labels, raw=image) as project:
        project.export(folder / "traced.swc.zip")
    shutil.copytree(folder / "my.emseg", folder / "copy.emseg")
    before, after = truth[..., :-6], truth[..., 6:]
    sites = np.argwhere((before != after) & (before > 0) & (after > 0))[::4000]
    header = "pre_z,pre_y,pre_x,post_z,post_y,post_x"
    pairs = np.hstack([sites, np.add(sites, (0, 0, 6))])
    np.savetxt(folder / "synapses.csv", pairs, "%d", ",", header=header, comments="")
    (folder / "points.csv").write_text("z,y,x\n20,40,40\n")
    return folder


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_of_a_page_run_in_their_order(page, given, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(given, tmp_path / "work"))
    names = {}
    for reason_not_to, language, code in PAGES[page]:
        code = re.sub(r"minutes([ =])\d+", r"minutes\g<1>0.05", code)
        if language == "python":
            program = compile(code, page, "exec")
            if not reason_not_to:
                exec(program, names)
            continue
        for line in re.findall(r"^emseg (.*)", code, re.MULTILINE):
            arguments = shlex.split(line, comments=True)
            build_parser().parse_args(arguments)
            assert reason_not_to or main(arguments) == 0, line
