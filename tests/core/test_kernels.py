import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from napari_emseg.core import kernels

KERNEL = (
    "from napari_emseg.core.kernels import kernel\n{}\n@kernel()\ndef value():\n    return {}\n"
)
SCRIPT = """
import os, pickle, numba
before = dict(os.environ), numba.config.CACHE_DIR
from napari_emseg.core.caller import value
was_compiled = value.is_compiled()
print(value(), hits := sum(value.stats.cache_hits.values()))
assert (was_compiled, value.is_compiled()) == (hits, True)
assert pickle.loads(pickle.dumps(value)) is value
assert before == (dict(os.environ), numba.config.CACHE_DIR)
"""


@pytest.fixture
def core(tmp_path):
    """That of a package of three modules, each of which takes its value from the next."""
    (core := tmp_path / "napari_emseg/core").mkdir(parents=True)
    shutil.copy(Path(kernels.__file__), core)
    (core.parent / "__init__.py").touch()
    caller = "from napari_emseg.core import callee", "callee.value()"
    (core / "caller.py").write_text(KERNEL.format(*caller))
    (core / "callee.py").write_text(KERNEL.format("from napari_emseg.core.data import N", "N"))
    (core / "data.py").write_text("N = 1")
    return core


def value_and_cache_hits(core, **places):
    places |= {"PYTHONPATH": core.parents[1], "PYTHONDONTWRITEBYTECODE": 1}
    environment = os.environ | {name: str(path) for name, path in places.items()}
    run = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr
    return [int(word) for word in run.stdout.split()]


def test_a_kernel_is_compiled_again_once_anything_that_it_draws_on_has_changed(core):
    assert value_and_cache_hits(core) == [1, 0]
    (core / "unrelated.py").write_text("N = 3")
    assert value_and_cache_hits(core) == [1, 1]
    (core / "data.py").write_text("N = 2")
    assert value_and_cache_hits(core) == [2, 0]


def test_a_kernel_is_kept_where_neither_the_package_nor_the_home_can_be_written(core, tmp_path):
    # A file in the folder's place stops even an administrator.
    (blocked := core.parent / "__pycache__").touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA", "NUMBA_CACHE_DIR"], blocked)
    assert value_and_cache_hits(core, TMPDIR=tmp_path, **homes) == [1, 0]
    assert value_and_cache_hits(core, TMPDIR=tmp_path, **homes) == [1, 1]
