"""One clear line for a file that a library fails to read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from napari_emseg.core.errors import InputError, one_line


@contextmanager
def damage_named(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises into an `InputError` that names the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (PermissionError, BlockingIOError) as error:
        raise InputError(
            f"{path} may not be read; check its permissions, and that no program is writing it"
        ) from error
    except Exception as error:  # decoders raise all sorts on damaged bytes
        raise InputError(
            f"{path} is damaged, cut short, or not what its name says ({one_line(error)}); "
            "copy or save it again"
        ) from error
