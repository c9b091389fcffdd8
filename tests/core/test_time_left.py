from types import SimpleNamespace

import pytest

import napari_emseg as emseg
from napari_emseg import Report
from napari_emseg.cli import terminal
from napari_emseg.core import time_left
from napari_emseg.core.progress import notify


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    for module in (time_left, terminal):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def test_the_pace_leaves_out_a_slow_start_and_begins_again_with_each_stage(clock):
    left, said = time_left.TimeLeft(), []
    for clock.now, fraction in ((0, 0), (100, 0.1), (130, 0.2), (160, 0.3)):
        said.append(left.after(Report("Merging", fraction)))
    assert said == ["", "about 15 min left", "about 4 min left", "about 4 min left"]
    notify(lambda report: said.append(left.after(report)), "a guess")
    assert said[-1] == "about 4 min left"
    assert left.after(Report("Writing", 0.5)) == ""
    clock.now += 3600
    assert left.after(Report("Writing", 0.6)) == "about 4 h left"
    assert left.after(Report("Writing", 1)) == ""


def test_a_log_does_not_sit_at_0(clock, capsys):
    with emseg.progress_bar() as progress:
        for clock.now in range(40):
            progress(Report("Working", clock.now / 6000))
    assert capsys.readouterr().err == "Working: 0%\nWorking: 0%, about 2 h left\n"
