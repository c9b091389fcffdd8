"""The `emseg` command. Results go to standard output, and all else to standard error."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from napari_emseg.cli.parser import build_parser
from napari_emseg.cli.stopping import INTERRUPTED, certain_stop
from napari_emseg.core.errors import InputError, InputWarning

_BAD_INPUT = 2


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    try:
        with certain_stop(), _warnings_as_notes():
            parsed = build_parser().parse_args(arguments)
            from napari_emseg.cli import commands  # slow to import, and not needed for --help

            getattr(commands, parsed.command)(parsed)
    except InputError as error:
        return _fail(str(error), _BAD_INPUT)
    except MemoryError:
        return _fail("out of memory; close other programs, or crop the volume", _BAD_INPUT)
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    return 0


@contextmanager
def _warnings_as_notes() -> Iterator[None]:
    """Reading a file takes no `progress`, so its notices come as warnings."""
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, InputWarning):
            print(f"note: {message}", file=sys.stderr)
        else:
            usual(message, category, *where, **more)

    warnings.showwarning = show
    try:
        yield
    finally:
        warnings.showwarning = usual


def _fail(message: str, status: int) -> int:
    print("emseg:", *message.splitlines(), file=sys.stderr)
    return status
