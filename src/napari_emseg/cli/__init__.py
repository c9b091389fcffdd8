"""The `emseg` command. Results go to standard output, and all else to standard error."""

import gc
import io
import os
import sys
import threading
import time
from collections.abc import Sequence

from napari_emseg.cli.parser import build_parser
from napari_emseg.cli.stopping import INTERRUPTED, certain_stop
from napari_emseg.core.compiling import is_compiling
from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import as_flag
from napari_emseg.core.threads import keep_to_the_quota

_BAD_INPUT, _LOADING_SECONDS = 2, 4


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack the letters of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with certain_stop():
            parsed = build_parser().parse_args(arguments)
            from napari_emseg.cli import commands  # slow to import, and not needed for --help
            from napari_emseg.cli.terminal import warnings_as_notes

            with warnings_as_notes(has_voxel_size=bool(getattr(parsed, "voxel_size", None))):
                getattr(commands, parsed.command)(parsed)
    except InputError as error:
        return _fail(error.message.worded(as_flag), _BAD_INPUT)
    except MemoryError:
        return _fail("out of memory; close other programs, or crop the volume", _BAD_INPUT)
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    return 0


def run() -> int:
    """`main`, for a process that does nothing else."""
    # The libraries' many objects are no garbage, and looking through them takes a tenth of a
    # short run. So the collector rests while they load or compile, and at the exit.
    gc.disable()
    # Huge pages make torch's network a sixth faster on Linux. It reads this once, as it starts.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    keep_to_the_quota()
    threading.Thread(target=_collect_later, daemon=True).start()
    status = main()
    gc.freeze()
    return status


def _collect_later() -> None:
    deadline = time.monotonic() + _LOADING_SECONDS
    while time.monotonic() < deadline:
        time.sleep(0.2)
        if is_compiling():
            deadline = time.monotonic() + _LOADING_SECONDS
    gc.enable()


def _fail(message: str, status: int) -> int:
    from napari_emseg.io.volumes.addresses import without_credentials

    # A misplaced address is repeated by whatever took it for a file or a flag.
    print("emseg:", *without_credentials(message).splitlines(), file=sys.stderr)
    return status
