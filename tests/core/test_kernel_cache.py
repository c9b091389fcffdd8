import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from napari_emseg.core import kernel_cache


@pytest.mark.parametrize("first", ["", "import numba; "])
def test_a_kernel_runs_where_neither_the_package_nor_the_home_can_be_written(tmp_path, first):
    core = Path(kernel_cache.__file__).parent
    copy = tmp_path / "napari_emseg"
    (copy / "core").mkdir(parents=True)
    shutil.copy(core.parent / "__init__.py", copy)
    shutil.copy(core / "kernel_cache.py", copy / "core")
    kernel = "import numba\n@numba.njit(cache=True)\ndef one():\n    return 1\n"
    (copy / "core/kernel.py").write_text(kernel)
    # A file in the folder's place stops even an administrator.
    (blocked := copy / "core/__pycache__").touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA", "NUMBA_CACHE_DIR"], blocked)
    places = homes | {"TMPDIR": tmp_path, "PYTHONPATH": tmp_path}
    code = f"{first}from napari_emseg.core.kernel import one; print(one())"
    environment = os.environ | {name: str(path) for name, path in places.items()}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert run.stdout.strip() == b"1", run.stderr
