import os
import subprocess
import sys

import pytest

COMMAND = """
import hashlib, os, signal, sys, threading, time, types
from pathlib import Path
from napari_emseg import cli
from napari_emseg.cli import stopping
from napari_emseg.io.files.atomic import replacing

signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup

def terminate():
    os.kill(os.getpid(), getattr(signal, sys.argv[2]))

class Destructor:
    def __del__(self):
        terminate()
        time.sleep(30)

def in_a_destructor():
    Destructor()
    while True:
        time.sleep(0.01)

def as_another_error():
    try:
        Destructor.__del__(None)
    except KeyboardInterrupt:
        raise RuntimeError from None

def always_caught():
    stopping.GRACE_SECONDS = 0.5
    threading.Timer(0.1, terminate).start()
    while True:
        try:
            time.sleep(0.3)
        except BaseException:
            pass

def in_a_long_call():
    stopping.GRACE_SECONDS = 0.1
    threading.Timer(0.1, terminate).start()
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

def convert(_):
    with replacing(Path("out")) as draft:
        draft.touch()
        globals()[sys.argv[1]]()

cli.commands = types.SimpleNamespace(convert=convert)
sys.exit(cli.main(["convert", "in", "out"]))
"""


@pytest.mark.skipif(os.name != "posix", reason="Windows ends a process at once")
@pytest.mark.parametrize(
    ("how", "number"),
    [
        ("in_a_destructor", "SIGTERM"),
        ("in_a_destructor", "SIGHUP"),
        ("as_another_error", "SIGTERM"),
        ("always_caught", "SIGTERM"),
        ("in_a_long_call", "SIGTERM"),
    ],
)
def test_one_signal_stops_a_command_and_leaves_no_draft(tmp_path, how, number):
    command = [sys.executable, "-c", COMMAND, how, number]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (run.returncode, run.stderr) == (130, "emseg: interrupted\n")
    assert not list(tmp_path.iterdir())
