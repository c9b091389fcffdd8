import numpy as np
import pandas as pd
import pytest
from drawn_synapses import SIZE, drawn, pairs_in

from napari_emseg import Model
from napari_emseg.painting.synapse_marks import SynapseMarks
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.dock.docking import raised_dock
from napari_emseg.widgets.common.dock.handover import ProofreadNeurons, hand_over
from napari_emseg.widgets.common.drawing.questions import Glance


@pytest.fixture
def dock(viewer, open_dock, monkeypatch):
    """Six synapses are marked, by two clicks each."""
    monkeypatch.setattr(Glance, "SECONDS", 0)
    raw, neurons, sites, _ = drawn(0)
    viewer.add_image(raw.data, name="em", scale=SIZE, units=("nm",) * 3)
    viewer.add_labels(neurons, name="neurons", scale=SIZE, units=("nm",) * 3)
    dock = open_dock("Annotate")
    dock.tabs.bar.setCurrentIndex(3)
    assert "mark or find some first" in dock.synapses.ask_button.text()
    dock.synapses.mark_button.click()
    for voxel in sites[:6].reshape(-1, 3).tolist():
        dock.synapses.mark_button.picked.emit(tuple(voxel))
    return dock


def on_disk(panel):
    marks = SynapseMarks(panel.work.marks.path, drawn(0).neurons.shape)
    marks.read()
    return marks.verdicts


def test_marks_and_answers_are_kept_at_once_and_undone(dock, run):
    panel = dock.synapses
    assert np.array_equal(panel.layer.data, drawn(0).sites[:6].reshape(-1, 3))
    run(dock, panel.ask_button)
    asked = []
    for word in ("Yes", "Skip", "Reverse", "No"):
        asked.append(panel.work.questions[0])
        assert dock.viewer.dims.current_step[0] == asked[-1][0]
        panel.answers[word].click()
    said = {asked[0]: True, asked[2][3:] + asked[2][:3]: True, asked[3]: False}
    assert dict([*on_disk(panel).items()][6:]) == said
    panel.undo_button.click()
    assert panel.work.questions[0] == asked[3]
    kept = on_disk(panel)
    assert len(kept) == 8
    panel.stop()
    dock.refresh()
    assert panel.work.marks.verdicts == kept
    panel.mark_button.click()
    panel.mark_button.picked.emit(next(iter(kept))[3:])
    assert [*on_disk(panel)] == [*kept][1:]


def test_it_ends_in_a_table_with_each_synapse_once_and_a_model(dock, run, tmp_path, monkeypatch):
    panel = dock.synapses
    run(dock, panel.find_button)
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "found.csv"))
    run(dock, panel.table_button)
    table = pd.read_csv(tmp_path / "found.csv")
    assert len({*pairs_in(table)} & {*drawn(0).pairs}) == len(table) >= 10
    assert (table.status == "confirmed").sum() == 6
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "m.emseg-model"))
    panel.model_button.click()
    assert "taught 6" in Model.load(tmp_path / "m.emseg-model").card
    assert "start one first" in panel.project_button.text()


def test_the_finds_and_the_marks_go_to_the_project(dock, viewer, run, wait):
    panel = dock.synapses
    hand_over(viewer, ProofreadNeurons(viewer.layers["neurons"]))
    wait(dock.project_view)
    raised_dock(viewer, "Annotate")
    run(dock, panel.find_button)
    run(dock, panel.project_button)
    project = dock.project_view().project
    wait(lambda: len(project.synapses))
    assert 10 <= len(project.synapses) <= len(drawn(0).sites)
    assert len(project.synapse_decisions[0]) == 6
