import numpy as np
import pytest
import tensorstore
from helpers import ROOT, cells

from napari_emseg import InputError, Project, Volume, read_volume

A, B, C = ((4, 6, x) for x in (5, 15, 25))


def test_listeners_hear_what_each_edit_returns_once_it_is_made(make, slabs):
    project, heard = make(slabs), []
    project.changed.connect(lambda change: heard.append((change, project.labels[B])))
    merged = project.merge(A, B)
    assert heard == [(merged, 3)]
    assert (merged.event, merged.action, merged.neurons, merged.voxel) == ("do", "merge", (3, 5), A)
    assert project.merge(A, B) is None
    assert (project.undo(), project.undo(), project.redo()) == (True, False, True)
    assert [(change.event, label) for change, label in heard[1:]] == [("undo", 5), ("redo", 3)]
    changes = project.paint([C], None), project.mark(9, note="x"), project.add_synapses([(A, C)])
    assert [(one.affected, one.labels, one.marks, one.synapses) for one in changes] == [
        ({255, 256}, True, False, False),
        ({9}, False, True, False),
        ({3, 256}, False, False, True),
    ]
    for change in reversed(changes):
        project.undo()
        assert heard[-1][0].affected == change.affected


def test_a_voxel_size_can_be_given_later_and_corrected(make, slabs, tmp_path):
    project, heard = make(Volume(slabs, None, (2, 3, 4)), voxel_size=None), []
    project.changed.connect(heard.append)
    assert project.voxel_size is None
    project.paint([A], 5)
    for wrong in (None, (0.03, 0.006, 0.006), (30, 6)):
        with pytest.raises(InputError, match="voxel size"):
            project.voxel_size = wrong
    project.voxel_size = (40, 4, 4)
    project.voxel_size = (30, 6, 6)
    assert [change.event for change in heard] == ["do", "voxel size", "voxel size"]
    assert project.next_question() is not None
    project.paint([A], 3)
    project.close()
    with Project.open(project.folder) as again:
        again.export(tmp_path / "out.h5")
        written, state = read_volume(tmp_path / "out.h5"), again._store.state
        assert again.voxel_size == state.voxel_size == written.voxel_size == (30, 6, 6)
        assert written.offset == pytest.approx((60, 18, 24))
        # Strokes from before and after the change count the contacts alike.
        assert state.area.rows[state.first_contacts :].tolist() == [0, 6]


@pytest.mark.parametrize(
    "call",
    [
        lambda p: p.merge([A, C], B),
        lambda p: p.merge(B, [A, C]),
        lambda p: p.merge((True, True, True), C),
        lambda p: p.detach([A, C]),
        lambda p: p.mark_end([A, C]),
        lambda p: p.path([A, B], A),
        lambda p: p.continuations([A, B]),
        lambda p: p.paint([A], False),
        lambda p: p.paint([A], True),
        lambda p: p.paint([A], np.array([1, 5])),
        lambda p: p.paint(np.ones((5, 3), bool), 5),
        lambda p: p.mark(True, status="done"),
        lambda p: p.answer(p.next_question(), "no"),
        lambda p: p.answer(p.next_question(), [False]),
        lambda p: p.answer(p.next_question(), 0.2),
        lambda p: Project.open(p.folder, read_only="no"),
        lambda p: Project.create(p.folder.with_name("b"), p.labels[:], overwrite="no"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_refused(make, slabs, call):
    project = make(np.where(slabs == 9, 1, slabs))
    project.merge(A, B)
    with pytest.raises(InputError):
        call(project)
    assert len(project._store.journal) == 1


def test_a_question_is_for_its_own_project_even_after_reopening(make):
    first, second = (make(cells((6, 16, 16), 9, 0)) for _ in range(2))
    question = first.next_question()
    for same in (True, None):
        with pytest.raises(InputError, match="another project's"):
            second.answer(question, same)
    first.close()
    with Project.open(first.folder) as again:
        assert again.answer(question, np.True_).action == "merge"


def test_labels_that_are_mirrored_on_their_image_are_refused(make):
    file = ROOT / "sample_data" / "neuropil.h5"
    raw, labels = (read_volume(f"{file}:{name}").data for name in ("raw", "labels"))
    with pytest.raises(InputError, match="does not lie on"):
        make(labels[:, ::-1], raw=raw)


def test_tensorstore_labels_and_numpy_offsets_make_labels_that_compare(make, slabs):
    project = make(Volume(tensorstore.array(slabs), None, np.array([40, 4, 4])))
    assert np.array_equal(project.labels == 5, slabs == 5)
    assert project.placement.offset == (40, 4, 4)
