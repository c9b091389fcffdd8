"""The examples of docs/extending.md, with nothing changed but what that page says."""

import re
import subprocess
import sys

from helpers import ROOT, SAMPLE

from napari_emseg import evaluate, read_volume

SCRIPT = """
import sys, types
from pathlib import Path
from napari_emseg.agglomerate import methods as merging
from napari_emseg.boundaries import methods as boundaries

for table, line in zip((merging, boundaries), sys.argv[2:5:2]):
    exec(Path(table.__file__).read_text().replace("METHODS = {", "METHODS = {" + line), vars(table))
for source in sys.argv[1:5:2]:
    name = "napari_emseg." + source.split()[1].removesuffix(".py").replace("/", ".")
    sys.modules[name] = types.ModuleType(name)
    exec(source, vars(sys.modules[name]))

from napari_emseg.cli import main

raw, labels = sys.argv[5:]
train = ["train", raw, labels, "-o", "m", "--boundary-method", "darkness", "--method", "single"]
assert main([*train, "--edge-features", "none"]) == 0
assert main(["segment", raw, "--model", "m", "-o", "out.h5", "--block", "40,96,48"]) == 0
"""


def test_a_file_and_a_line_make_a_method(truth, tmp_path):
    page = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    command = [sys.executable, "-c", SCRIPT, *examples, f"{SAMPLE}:raw", f"{SAMPLE}:labels"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "| single |" in done.stdout
    assert evaluate(read_volume(tmp_path / "out.h5"), truth).vi < 1.5


WITHOUT = """
import re, sys
from pathlib import Path
from napari_emseg.agglomerate import methods as merging

class Deleted:
    def find_spec(self, name, *_):
        if re.match(r"napari_emseg.\\w+.(celis|cross|fusion|wide)\\b", name):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Deleted())
boundaries = sys.modules["napari_emseg.boundaries.methods"] = type(sys)("methods")
for table in (merging, boundaries):
    file = Path(merging.__file__).parents[1] / ("agglomerate" if table is merging else "boundaries")
    text = (file / "methods.py").read_text()
    line = r'(?s)\\n    "(celis|fusion|3c|wide|[a-z+]*kmeans)": .*?\\n    \\),'
    exec(re.sub(line, "", text), vars(table))

from napari_emseg.cli import main

raw, labels = sys.argv[1:]
train = ["train", raw, labels, "-o", "m", "--boundary-method", "filters", "--trees", "10"]
assert main([*train, "--edge-features", "none"]) == 0
assert main(["segment", raw, "--model", "m", "-o", "trained.h5"]) == 0
assert main(["segment", raw, "-o", "bundled.h5", "--block", "40,96,48"]) == 0
main(["train", "--help"])
"""


def test_a_method_is_gone_once_its_folder_and_its_line_are(truth, tmp_path):
    command = [sys.executable, "-c", WITHOUT, f"{SAMPLE}:raw", f"{SAMPLE}:labels"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "multicut" in done.stdout
    assert not re.search("celis|fusion|3c|kmeans|--heights|--centres|--tracker", done.stdout)
    assert evaluate(read_volume(tmp_path / "bundled.h5"), truth).vi < 1
