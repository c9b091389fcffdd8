"""The `emseg` command. Results go to standard output, and all else to standard error."""

import signal
import sys
from collections.abc import Sequence

from napari_emseg.cli.parser import build_parser
from napari_emseg.core.errors import InputError

_BAD_INPUT, _INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    # A cluster ends jobs with SIGTERM. As an exception, it lets a half-written draft be removed.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        parsed = build_parser().parse_args(arguments)
        from napari_emseg.cli import commands  # slow to import, and not needed for --help

        getattr(commands, parsed.command)(parsed)
    except InputError as error:
        return _fail(str(error), _BAD_INPUT)
    except MemoryError:
        return _fail("out of memory; close other programs, or crop the volume", _BAD_INPUT)
    except KeyboardInterrupt:
        return _fail("interrupted", _INTERRUPTED)
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0


def _fail(message: str, status: int) -> int:
    print("emseg:", *message.splitlines(), file=sys.stderr)
    return status
