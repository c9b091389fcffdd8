"""The limits that Linux puts on a container or a cluster's job.

joblib and dask read only some of these: a limit may be on any group above that of the process.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_OWN_GROUPS, _ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@cache
def memory_limits() -> list[int]:
    """Each limit, in bytes."""
    limits = _numbers("memory", ["memory.limit_in_bytes"], ["memory.max"])
    return [limit for (limit,) in limits]


@cache
def core_limits() -> list[int]:
    """Each quota of processor time, rounded up to whole cores."""
    quotas = _numbers("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"], ["cpu.max"])
    return [math.ceil(quota / period) for quota, period in quotas if quota > 0]


def _numbers(controller: str, version_1: list[str], version_2: list[str]) -> Iterator[list[int]]:
    """Those in the named files, for each group that holds this process."""
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            root, files = (_ROOT / controller, version_1) if controllers else (_ROOT, version_2)
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # no limit is written as "max"
                    yield [int(n) for f in files for n in (root / folder / f).read_text().split()]
