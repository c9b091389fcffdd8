import shlex

import numpy as np
import pytest
from helpers import same_partition
from qtpy.QtWidgets import (
    QApplication,
)

from napari_emseg import Model, read_volume
from napari_emseg.cli import main
from napari_emseg.widgets.common.dock.command import Command


@pytest.fixture
def copied(click, wait, qtbot):
    """Copy a dock's command, run it, and return its words."""

    def run_copied(dock):
        qtbot.wait(20)
        click(dock.copy_button)
        wait(lambda: not dock.runner.busy)
        assert dock.status.text().startswith("Copied")
        words = shlex.split(QApplication.clipboard().text())
        assert main([*words[1:], *["--overwrite"] * ("-o" in words)]) == 0
        return words

    return run_copied


def test_a_flag_can_have_several_values():
    command = Command("export", "a.glb").given(neurons=frozenset({2**60 + 1, 3}))
    assert str(command).endswith(f"--neurons 3 {2**60 + 1}")


def test_a_copied_command_gives_what_is_shown(from_file, open_dock, run, wait, copied, tmp_path):
    dock = open_dock("Segment")
    assert dock.copy_button.isHidden()
    dock.options.show({"method": "delayed", "min_size": 12})
    run(dock)
    dock.options.show({"min_size": 500})  # not what was clicked
    dock.threshold.slider.setValue(7)
    wait(lambda: dock.neurons.exact)
    words = copied(dock)
    assert words[:3] == ["emseg", "segment", f"{tmp_path}/it's $HOME; em.h5:raw"]
    assert set(words[5::2]) == {"--voxel-size", "--method", "--min-size", "--threshold"}
    assert same_partition(read_volume("neurons.h5").data, np.asarray(dock.neurons.layer.data))
    assert not list(tmp_path.glob("*.zarr"))
    dock.neurons.set_steps(0)
    dock.copy_button.click()
    assert "cannot stop partway" in dock.status.text()


def test_merging_alone_is_learnt_and_copied(from_file, open_dock, run, copied):
    dock = open_dock("Boundary classifiers")
    dock.learning.learn.setCurrentText("Merging only")
    dock.learning.options.show({"edge_features": [], "method": "3c", "tracker_steps": 1})
    run(dock, dock.learning.train_button)
    copied(dock)
    ours, theirs = (m._contents for m in (dock.registry.models[1][1], Model.load("my.emseg-model")))
    assert all(map(np.array_equal, ours.forest, theirs.forest))
    assert (ours.method, ours.second_classifier) == (theirs.method, None) == ("3c", None)
    assert ours.learnt["3c"] is not Model.bundled()._contents.learnt.get("3c")


def test_what_is_in_no_file_is_saved_for_the_command(from_file, open_dock, run, copied, capsys):
    boundaries, merging = open_dock("Boundary classifiers"), open_dock("Agglomeration")
    run(boundaries, boundaries.predict_button)
    copied(boundaries)
    shown = merging.boundaries.layer.data.snapshot()
    assert np.array_equal(read_volume("predicted.h5").data, shown)
    merging.registry.add("mine", Model(Model.bundled()._contents))
    run(merging)
    assert {"--model", "--boundaries"} < set(copied(merging))
    assert same_partition(read_volume("neurons.h5").data, np.asarray(merging.neurons.layer.data))
    from_file[1].data[:8] = 5  # the file's truth is no longer the layer's
    scoring = open_dock("Results")
    run(scoring, scoring.scores.run_button)
    copied(scoring)
    assert (
        f"VI (bits)           {scoring.scores.assessment.scores.vi:.4f}" in capsys.readouterr().out
    )


def test_restoring_is_copied_too(from_file, open_dock, run, copied):
    dock = open_dock("Segment")
    dock.prepare.options.show({"restore_block": 8})
    run(dock, dock.prepare.run_button)
    copied(dock)
    assert np.array_equal(read_volume("restored.h5").data, dock.prepare.restored.data)
