import os
import subprocess
import sys

import pytest

from napari_emseg.core import control_groups
from napari_emseg.core.threads import _LIBRARY_THREADS, core_count

VERSION_1 = "5:memory:/docker/a\n4:cpuset:/\n3:cpu,cpuacct:/docker/a\n0::/\n"
PERIOD = {"cpu/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "cores", "memory"),
    [
        ("0::/\n", {"cpu.max": "150000 100000\n", "memory.max": "4096\n"}, [2], [4096]),
        ("0::/\n", {"cpu.max": "max 100000\n", "memory.max": "max\n"}, [], []),
        ("0::/a/b\n", {"a/b/cpu.max": "max 1000", "a/cpu.max": "500 1000"}, [1], []),
        (VERSION_1, PERIOD | {"cpu/cpu.cfs_quota_us": "300000\n"}, [3], []),
        (VERSION_1, PERIOD | {"cpu/cpu.cfs_quota_us": "-1\n"}, [], []),
        (VERSION_1, {"memory/docker/memory.limit_in_bytes": "8192\n"}, [], [8192]),
        (None, {}, [], []),
    ],
)
def test_limits_are_found_on_any_group_above(groups, files, cores, memory, tmp_path, monkeypatch):
    for name, text in (files | ({"own": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(control_groups, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(control_groups, "_ROOT", tmp_path)
    assert control_groups.core_limits.__wrapped__() == cores
    assert control_groups.memory_limits.__wrapped__() == memory


@pytest.mark.skipif(core_count() < 2, reason="a quota of one core would change nothing")
def test_blas_and_torch_keep_to_the_quota():
    script = """
import numpy, threadpoolctl
from napari_emseg.core import control_groups
control_groups.core_limits = lambda: [1]
from napari_emseg.core.threads import core_count, keep_to_the_quota
assert "OMP_NUM_THREADS" not in __import__("os").environ
keep_to_the_quota()
import scipy.linalg, torch
pools = (pool["num_threads"] for pool in threadpoolctl.threadpool_info())
print({core_count(), torch.get_num_threads(), *pools})
"""
    unset = {name: value for name, value in os.environ.items() if name not in _LIBRARY_THREADS}
    assert subprocess.check_output([sys.executable, "-c", script], env=unset).strip() == b"{1}"
