import numpy as np
import pytest
from helpers import NM10, quiet

from napari_emseg import Project, Volume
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
    tables = project.synapse_neurons.tolist(), snapshot.sizes.tolist()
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
