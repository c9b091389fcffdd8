"""The check that every versioned format of ours starts with."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from napari_emseg.core.errors import InputError


def require_known_version(path: Path, manifest: Mapping[str, Any], name: str, newest: int) -> None:
    """Raise unless `manifest` is of the format `name`, at a version that this release reads."""
    if manifest["format"] != name:
        raise ValueError(f"it is not a {name}")
    if manifest["version"] > newest:
        raise InputError(
            f"{path} is a {name} of format {manifest['version']}, and this release reads up to "
            f"{newest}; upgrade napari-emseg"
        )
