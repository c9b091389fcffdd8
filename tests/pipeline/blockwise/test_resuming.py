import filelock
import numpy as np
import pytest
from helpers import NM10, membranes, quiet

from napari_emseg import Cancelled, InputError, segment
from napari_emseg.fragments.make import STAGE
from napari_emseg.pipeline.steps import fragments

COMMON = {"voxel_size": NM10, "block": (24, 32, 32), "method": "mean", "sure": 0.5}


def stop_half_way(report):
    if report.stage == STAGE and report.fraction >= 0.5:
        raise Cancelled


@pytest.fixture
def interrupted(raw, truth, tmp_path):
    """The arguments of a run that has cut the fragments of two of its four blocks."""
    given = {"raw": raw, "boundaries": membranes(truth), "output": tmp_path / "out.zarr", **COMMON}
    with pytest.raises(Cancelled):
        segment(**given, progress=stop_half_way)
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr.emseg-work"]
    return given


def test_a_run_goes_on_from_its_finished_blocks(interrupted, tmp_path, monkeypatch):
    undisturbed = segment(**interrupted | {"output": None}, progress=quiet)
    cut, reports, make = [], [], fragments.make_fragments
    monkeypatch.setattr(fragments, "make_fragments", lambda *a: cut.append(a) or make(*a))
    resumed = segment(**interrupted, progress=reports.append)
    assert np.array_equal(resumed[...], undisturbed)
    assert len(cut) == 2
    assert any("resuming" in report.notice for report in reports)
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr"]


def test_any_change_is_refused_and_costs_nothing(interrupted, tmp_path):
    def with_one_voxel_changed(name):
        volume = interrupted[name].copy()
        volume[-1, -1, -1] = 1 - volume[-1, -1, -1] % 2
        return {name: volume}

    finished = sorted(tmp_path.rglob("*.npz"))
    for change, culprit in [
        (with_one_voxel_changed("raw"), "the raw volume"),
        (with_one_voxel_changed("boundaries"), "the boundary map"),
        ({"boundaries": None}, "the boundary map"),
        ({"threshold": 0.1, "overwrite": True}, "`threshold`"),
        ({"block": (24, 32, 64)}, "`block`"),
        ({"voxel_size": (11, 10, 10)}, "the voxel size"),
        ({"constraints": [((0, 0, 0), (5, 5, 5), True)]}, "`constraints`"),
    ]:
        with pytest.raises(InputError, match=f"^{culprit} is not as in .* delete .*emseg-work"):
            segment(**interrupted | change, progress=quiet)
        assert sorted(tmp_path.rglob("*.npz")) == finished


def test_two_runs_do_not_share_a_folder(interrupted, tmp_path):
    with (
        filelock.FileLock(tmp_path / "out.zarr.emseg-work" / "lock"),
        pytest.raises(InputError, match="another run"),
    ):
        segment(**interrupted, progress=quiet)


def test_a_folder_of_the_users_is_left_alone(raw, tmp_path):
    notes = tmp_path / "out.zarr.emseg-work" / "mine" / "notes.txt"
    notes.parent.mkdir(parents=True)
    notes.write_text("keep")
    with pytest.raises(InputError, match="in the way"):
        segment(raw, output=tmp_path / "out.zarr", **COMMON, progress=quiet)
    assert notes.read_text() == "keep"
