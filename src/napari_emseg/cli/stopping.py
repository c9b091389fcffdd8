"""Making certain that Ctrl-C, a closed terminal, or a cluster's SIGTERM stops a command.

The signal becomes a `KeyboardInterrupt`, so that drafts are removed on the way out. But Python
drops an exception that is raised in a destructor, a library may catch it, and none is raised
during a long call into C. So it is raised again until it takes, and at last the process is ended.
"""

import _thread
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from napari_emseg.io.files.atomic import abandon_drafts

INTERRUPTED = 130
GRACE_SECONDS = 10.0
_REPEAT_SECONDS = 0.2


@contextmanager
def certain_stop() -> Iterator[None]:
    """Within this, each signal raises `KeyboardInterrupt`, or else soon ends the process."""
    numbers = [signal.SIGTERM]
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # a background job ignores it
        numbers.append(signal.SIGINT)
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:  # no nohup
        numbers.append(signal.SIGHUP)
    asked, done = threading.Event(), threading.Event()
    report_unraisable = sys.unraisablehook

    def interrupt(*_: object) -> None:
        asked.set()
        if not (done.is_set() or _is_unwinding()):
            raise KeyboardInterrupt

    def unraisable(what: Any) -> None:
        if not isinstance(what.exc_value, KeyboardInterrupt):
            report_unraisable(what)

    with ExitStack() as stack:
        for number in numbers:
            stack.callback(signal.signal, number, signal.signal(number, interrupt))
        sys.unraisablehook = unraisable
        stack.callback(setattr, sys, "unraisablehook", report_unraisable)
        # The number of a signal is written here at once, whatever the main thread is doing.
        ours, theirs = map(stack.enter_context, socket.socketpair())
        theirs.setblocking(False)
        stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(theirs.fileno()))
        watcher = threading.Thread(target=_watch, args=(ours, numbers, done), daemon=True)
        watcher.start()
        try:
            yield
        except Exception as error:
            if asked.is_set():  # a library has turned the interrupt into an error of its own
                raise KeyboardInterrupt from error
            raise
        finally:
            done.set()
            theirs.send(b"\0")
            watcher.join()


def _is_unwinding() -> bool:
    """Whether an interrupt is on its way out already. Another would cut its clean-up short."""
    error = sys.exception()
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def _watch(signals: socket.socket, numbers: list[signal.Signals], done: threading.Event) -> None:
    while signals.recv(1)[0] not in numbers:
        if done.is_set():
            return
    deadline = time.monotonic() + GRACE_SECONDS
    while not done.wait(_REPEAT_SECONDS):
        if time.monotonic() > deadline:
            _end_process()
        _thread.interrupt_main(signal.SIGTERM)


def _end_process() -> None:
    try:
        import psutil

        for worker in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                worker.kill()
        abandon_drafts()
        os.write(2, b"emseg: interrupted\n")
    finally:
        os._exit(INTERRUPTED)
