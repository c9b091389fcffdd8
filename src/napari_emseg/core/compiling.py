"""Whether kernels are being compiled, which is when a job cannot report. This loads no numba."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

COMPILING = "Setting up for this computer, which is needed only once"
_busy: list[int] = []


def is_compiling() -> bool:
    """Whether any thread is, or waits for another process that is."""
    return bool(_busy)


def begin() -> None:
    """This thread starts on a kernel."""
    _busy.append(threading.get_ident())


def end() -> None:
    """It has finished that one."""
    if threading.get_ident() in _busy:
        _busy.remove(threading.get_ident())


@contextmanager
def compiling() -> Iterator[None]:
    """`begin`, and then `end`."""
    begin()
    try:
        yield
    finally:
        end()
