import numpy as np
import pandas as pd
import pytest
from helpers import NM10, quiet

from napari_emseg import Project, Volume
from napari_emseg.detection.synapses.found import COLUMNS
from napari_emseg.measure.labels.options import LabelOptions
from napari_emseg.proofread import Bookmark, Places
from napari_emseg.proofread.creation import drafts


@pytest.fixture
def draft(tmp_path, raw, truth):
    volumes = (Volume(data[:24, :64, :64], NM10) for data in (truth, raw))
    return drafts.start_draft(tmp_path / "my.emseg", *volumes, LabelOptions(), quiet)


def contacts_of(project):
    snapshot, _, pairs, _ = project.fragment_graph()
    return {frozenset(ids) for ids in snapshot.ids[snapshot.body[pairs]].tolist() if np.ptp(ids)}


def seen(project):
    snapshot = project.snapshot()
    notes = {int(snapshot.ids[body]): said for body, said in snapshot.annotations.items()}
    tables = sorted(project.synapse_neurons.tolist()), snapshot.sizes.tolist()
    return project.labels[...].tobytes(), *tables, notes, project.constraints, contacts_of(project)


def test_every_edit_arrives_and_can_be_undone(draft, tmp_path):
    drafts.make_successor(draft, quiet)
    with Project.open(draft) as project:
        ids, sizes = np.unique(project.labels, return_counts=True)
        a, b, c = (project.locate(neuron) for neuron in ids[np.argsort(sizes)[-3:]])
        within = np.argwhere(project.labels[...] == project.labels[c])
        dab = np.clip(np.argwhere(np.ones((1, 9, 9))) - (0, 4, 4) + a, 0, 63)
        edits = (
            lambda: project.add_synapses([(a, b), (b, c), (c, a)], progress=quiet),
            lambda: project.merge(a, b),
            lambda: project.split(within[:1], within[-1:]),
            lambda: project.paint(dab, None),
            lambda: project.merge(a, c),
            lambda: project.paint(dab[:20], 0),
            lambda: project.delete_synapses([(b, c)]),
            lambda: project.mark(project.labels[b], note="mine"),
            lambda: project.answer(project.next_question(), False),
        )
        states = [seen(project)] + [edit() and seen(project) for edit in edits]
        project.places = Places((Bookmark(a, "here"),))
        history = project.history()
    assert drafts.is_draft(draft)
    path = drafts.finish_draft(draft)
    assert list(tmp_path.iterdir()) == [path] == [tmp_path / "my.emseg"]
    with Project.open(path) as project:
        assert len(project.fragment_graph().sizes) > 1.5 * len(ids)
        assert (project.history(), project.places.bookmarks[0].note) == (history, "here")
        assert seen(project) == states.pop()
        while project.undo():
            assert seen(project) == states.pop()
    assert not states


def test_a_draft_outlives_a_failure_and_nothing_else_is_replaced(draft, tmp_path, monkeypatch):
    with Project.open(draft) as project:
        project.mark(neuron := project.labels[12, 30, 30], type="axon")
    (draft / "notes.txt").write_text("mine")
    (tmp_path / "my.emseg").mkdir()
    drafts.make_successor(draft, quiet)
    with monkeypatch.context() as patch:
        patch.setattr(drafts, "_unused", lambda *_: 1 / 0)  # after the edits have been repeated
        with pytest.raises(ZeroDivisionError):
            drafts.finish_draft(draft)
    drafts.make_successor(draft, quiet)
    with Project.open(drafts.finish_draft(draft)) as project:
        assert project.folder.name == "my-2.emseg"
        assert [entry.neurons for entry in project.history()] == [[neuron]]
    assert [file.name for file in draft.iterdir()] == ["notes.txt"]


def test_objects_and_decisions_on_synapses_arrive_and_what_was_undone_can_be_redone(draft):
    def seen_too(project):
        tables = project.synapse_table(), project.object_table(progress=quiet)
        decisions = [sorted(sites.tolist()) for sites in project.synapse_decisions]
        rows = [sorted(one.to_csv(index=False).splitlines()) for one in tables]
        return seen(project), rows, decisions, project.next_synapse()

    drafts.make_successor(draft, quiet)
    with Project.open(draft) as project:
        ids, sizes = np.unique(project.labels, return_counts=True)
        a, b, c = (project.locate(neuron) for neuron in ids[np.argsort(sizes)[-3:]])
        objects = np.zeros(project.labels.shape, np.uint8)
        objects[2:6, 5:15, 5:15], objects[10:14, 40:50, 40:50] = 1, 2
        finds = pd.DataFrame(np.reshape([(a, b), (b, c), (c, a)], (3, 6)), columns=COLUMNS[:6])
        finds = finds.assign(score=(0.5, 0.6, 0.7), area_nm2=1e4)
        edits = (
            lambda: project.add_objects(objects, progress=quiet),
            lambda: project.add_synapses(finds, progress=quiet),
            lambda: project.answer_synapse(project.next_synapse(), "no"),
            lambda: project.paint(np.argwhere(objects == 1), None),
            lambda: project.answer_synapse(project.next_synapse(), "reverse"),
            lambda: project.merge(a, b),
            lambda: project.paint([c], None),
            lambda: project.delete_objects(),
        )
        states = [seen_too(project)] + [edit() and seen_too(project) for edit in edits]
        for _ in range(3):
            project.undo()
    with Project.open(drafts.finish_draft(draft)) as project:
        for state in states[-4:-1]:
            assert seen_too(project) == state
            assert project.redo()
        for state in states[::-1]:
            assert seen_too(project) == state
            project.undo()
