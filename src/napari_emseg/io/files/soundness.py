"""One clear line for a file that is damaged, or is from a later release."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from napari_emseg.core.errors import InputError, one_line


@contextmanager
def damage_named(path: object) -> Iterator[None]:
    """Turn whatever a decoder raises into an `InputError` that names the file."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except (PermissionError, BlockingIOError) as error:
        raise InputError(
            f"{path} may not be read", "check its permissions, and that no program is writing it"
        ) from error
    except Exception as error:  # decoders raise all sorts on damaged bytes
        raise InputError(
            f"{path} is damaged, cut short, or not what its name says ({one_line(error)})",
            "copy or save it again",
        ) from error


def require_known_version(path: Path, manifest: Mapping[str, Any], name: str, newest: int) -> None:
    """Raise unless `manifest` is of the format `name`, at a version that this release reads."""
    if manifest["format"] != name:
        raise ValueError(f"it is not a {name}")
    if manifest["version"] > newest:
        raise InputError(
            f"{path} is a {name} of format {manifest['version']}, and this release reads up to "
            f"{newest}",
            "upgrade napari-emseg",
        )
