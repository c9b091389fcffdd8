"""Keeping true the summary of a store that zarr reads in place of each array's own metadata."""

import itertools
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import zarr

from napari_emseg.io.atomic import replacing
from napari_emseg.io.zarr_nodes import is_zarr, read_json

_KEY = "consolidated_metadata"


@contextmanager
def reconsolidating(target: Path) -> Iterator[None]:
    """Around a change of `target`. The groups above it have no summary meanwhile.

    A store with no summary is slower to list, but a stale one gives wrong voxels.
    """
    above = itertools.dropwhile(lambda up: not is_zarr(up), target.resolve().parents)
    withdrawn: list[tuple[Path, Any]] = []
    try:
        for group in itertools.takewhile(is_zarr, above):
            if version := _withdraw(group):
                withdrawn.append((group, version))
        yield
    finally:
        for group, version in withdrawn:
            # zarr may fail on another program's array, and the store is sound with no summary.
            with suppress(Exception), warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="zarr")
                warnings.filterwarnings("ignore", category=zarr.errors.ZarrUserWarning)
                zarr.consolidate_metadata(group, zarr_format=version)


def _withdraw(group: Path) -> int | None:
    """Remove a group's summary, and give its version of zarr if it had one."""
    document = read_json(group / "zarr.json")
    if document.pop(_KEY, None):
        with replacing(group / "zarr.json") as draft:
            draft.write_text(json.dumps(document, indent=2))
        return 3
    if (group / ".zmetadata").is_file():
        (group / ".zmetadata").unlink()
        return 2
    return None
