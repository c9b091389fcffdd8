import sys
import time

import numpy as np
import pytest

from napari_emseg import Cancelled, Report
from napari_emseg.cli import terminal
from napari_emseg.core import compiling, threads
from napari_emseg.graph.local.describer import Describer
from napari_emseg.graph.local.groups import CODEBOOKS, GROUPS
from napari_emseg.pipeline import first_run


@pytest.fixture
def compiled(monkeypatch):
    """A list that is filled once the kernels for merging count as compiled."""
    monkeypatch.setattr(threads, "_most_cores", 2)
    monkeypatch.setattr(first_run, "_process", None)
    monkeypatch.setattr(first_run, "is_compiled", (compiled := []).__len__)
    return compiled


def test_a_first_run_starts_one_process_which_is_awaited(compiled):
    first_run.compile_ahead()
    process = first_run._process
    first_run.compile_ahead()
    assert first_run._process is process

    def cancel(report):
        assert compiling.is_compiling()
        raise Cancelled

    with pytest.raises(Cancelled):
        first_run.await_merging(cancel)
    first_run.await_merging(compiled.append)
    assert len(compiled) == 1
    assert not compiling.is_compiling()
    assert process.wait() == 0


def test_a_later_run_starts_none(compiled):
    compiled.append(True)
    first_run.compile_ahead()
    assert first_run._process is None


def test_any_features_can_be_compiled_on_the_stand_in_volume():
    codebooks = {name: np.ones(book.shape, np.float32) for name, book in CODEBOOKS.items()}
    assert np.isfinite(first_run._compile_features(Describer(tuple(GROUPS), codebooks))).all()
    assert first_run._compile_features(Describer(("statistics",), {})).shape == (1, 0)


def test_a_process_that_cannot_start_is_not_missed(compiled, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    first_run.compile_ahead()
    first_run.await_merging(pytest.fail)
    assert first_run._process is None


def test_a_log_says_that_it_is_compiling(capsys, monkeypatch):
    monkeypatch.setattr(terminal, "_POLL_SECONDS", 0.005)
    monkeypatch.setattr(terminal, "_QUIET_SECONDS", 0)
    with terminal.terminal_progress() as progress:
        progress(Report("Working", 0.0))
        time.sleep(0.05)
        assert capsys.readouterr().err == "Working: 0%\n"
        with compiling.compiling():
            deadline = time.monotonic() + 20
            while compiling.COMPILING not in capsys.readouterr().err:
                assert time.monotonic() < deadline
                time.sleep(0.01)
