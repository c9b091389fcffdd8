import contextlib
import hashlib
import itertools
import os
import re
import shutil
import uuid

import numpy as np
import pytest
from helpers import cells, membranes, quiet, same_partition

from napari_emseg import InputError, Project
from napari_emseg.cli import main
from napari_emseg.proofread.combining import history
from napari_emseg.proofread.contacts import find_contacts, joined
from napari_emseg.proofread.edits import edit as edit_module
from napari_emseg.proofread.state import constraints_of
from napari_emseg.proofread.storage import chunks, journal, places

A, B, C, D = ((4, 6, x) for x in (5, 15, 25, 35))


class Team:
    """Copies and combines projects, and closes them all afterwards."""

    def __init__(self, folder):
        self.folder, self.opened, self.notices = folder, [], []

    def _next(self):
        return self.folder / f"copy {len(self.opened)}.emseg"

    def copy(self, project, author="Ann"):
        self.opened.append(Project.open(shutil.copytree(project.folder, self._next())))
        self.opened[-1].author = author
        return self.opened[-1]

    def pair(self, project):
        return self.copy(project, "Ann"), self.copy(project, "Bo")

    def combine(self, *projects):
        self.notices.clear()
        paths = [project.folder for project in projects]
        tell = lambda report: self.notices.extend(filter(None, [report.notice]))  # noqa: E731
        self.opened.append(Project.combine(self._next(), paths, progress=tell))
        return self.opened[-1]


@pytest.fixture
def team(tmp_path):
    team = Team(tmp_path)
    yield team
    for project in team.opened:
        project.close()


def conflicts(project):
    """Each open one's two ids."""
    state = project._store.state
    return [set(state.ids.rows[bodies].tolist()) for _, bodies in state.open_conflicts()]


def notes(project):
    state = project._store.state
    alive = {
        body: note for body, note in state.annotations.items() if state.network.body_size[body]
    }
    return {int(state.ids.rows[body]): n[:2] for body, n in alive.items() if n[:2] != ("to do", "")}


def looks(project):
    """The types and the chosen colours."""
    now = project.snapshot()
    marked = {body: n[2:] for body, n in now.annotations.items() if any(n[2:]) and now.sizes[body]}
    return {int(now.ids[body]): both for body, both in marked.items()}


def ids(project, *voxels):
    return [int(project.labels[voxel]) for voxel in voxels]


def digest(project):
    files = sorted(file for file in project.folder.rglob("*") if file.is_file())
    return [(file, hashlib.sha256(file.read_bytes()).digest()) for file in files]


def test_edits_that_do_not_meet_all_apply_with_their_authors(make, slabs, team):
    big = slabs.astype(np.uint64) + np.uint64(2**63) * (slabs > 0)
    ann, bo = team.pair(make(big))
    ann.merge(A, B)
    ann.paint([(0, 0, 1)], 2**63 + 3 if ids(ann, A) == [2**63 + 3] else 2**63 + 5)
    ann.add_synapses([(A, C), (A, D)])
    ann.mark_end(A)
    bo.merge(B, A)
    bo.split([(4, 6, 31)], [(4, 6, 38)])
    bo.paint([(1, 1, 21)], 0)
    bo.add_synapses([(A, C), (D, C)])
    bo.mark(2**63 + 255, status="done", note="=1+1 <b>é</b>")
    bookmarks = places.Bookmark(A, "look"), places.Bookmark(C, "=here")
    for project, bookmark in zip((ann, bo), bookmarks, strict=True):
        places.write_places(project.folder, big.shape, places.Places((bookmark,)))
    before = digest(ann), digest(bo)
    both = team.combine(ann, bo)
    expected = bo.labels[...]
    expected[0, 0, 1] = expected[A]
    assert same_partition(both.labels[...], expected)
    assert (conflicts(both), team.notices) == ([], [])
    assert notes(both) == {2**63 + 255: ("done", "=1+1 <b>é</b>")}
    assert sorted(both.synapses.tolist()) == np.array([(A, C), (A, D), (D, C)]).tolist()
    assert both._store.state.true_ends.rows.tolist() == [list(A)]
    log = both.history()
    assert [entry.author for entry in log].count("Bo") == 5
    assert {(e.time, e.action, e.author) for e in ann.history()} < {
        (e.time, e.action, e.author) for e in log
    }
    assert places.read_places(both.folder, big.shape).bookmarks == bookmarks
    assert not both.undo()
    assert (digest(ann), digest(bo)) == before


@pytest.mark.parametrize("same", [True, False])
def test_a_yes_against_a_no_is_the_first_question_until_it_is_answered(make, slabs, team, same):
    ann, bo = team.pair(make(slabs))
    question = bo.next_question()
    bo.answer(question, same=False)
    ann.merge(*question.points)
    both = team.combine(ann, bo)
    assert np.array_equal(both.labels, slabs)
    assert "conflicts" in team.notices[0]
    first = both.next_question()
    assert first.points == question.points
    assert first.remark == "Ann has these as one neuron, but Bo has them as two."
    later, other = team.pair(both)
    assert len(conflicts(team.combine(later, other))) == 1
    later.answer(later.next_question(), same)
    assert not later.next_question().remark
    settled = team.combine(later, other, ann, bo)
    assert not conflicts(settled)
    assert np.array_equal(settled.labels, later.labels)
    later.undo()
    assert later.next_question().remark
    later.answer(later.next_question(), None)
    assert not later.next_question().remark


def test_every_join_on_the_way_between_two_that_are_apart_is_asked(make, slabs, team):
    start = make(slabs)
    (ann, bo), third = team.pair(start), team.copy(start)
    ann.merge(A, B)
    bo.merge(B, C)
    third.merge(A, C)
    third.split([A], [C])
    both = team.combine(ann, bo, third)
    assert len(set(ids(both, A, B, C))) == 3
    assert sorted(map(sorted, conflicts(both))) == sorted([sorted(ids(both, B, v)) for v in (A, C)])


@pytest.mark.parametrize("change", ["merge", "split", "paint onto", "paint over", "erase"])
def test_a_change_to_a_neuron_that_another_has_done_is_asked(make, slabs, team, change):
    ann, bo = team.pair(make(slabs))
    ann.mark(3, status="done")
    {
        "merge": lambda: bo.merge(A, B),
        "split": lambda: bo.split([(4, 6, 0)], [(4, 6, 7)]),
        "paint onto": lambda: bo.paint([(4, 6, 10)], 3),
        "paint over": lambda: bo.paint([(4, 6, 9)], 5),
        "erase": lambda: bo.paint([(4, 6, 9)], 0),
    }[change]()
    both = team.combine(ann, bo)
    assert notes(both) == {3: ("unsure", "Ann marked it done")}
    assert any(3 in pair for pair in conflicts(both))
    while (question := both.next_question()).remark:  # Bo is right
        first, second = ids(bo, *question.points)
        both.answer(question, first == second)
    assert same_partition(both.labels[...], bo.labels[...])


def test_strokes_that_overlap_are_asked_only_if_they_disagree(make, slabs, team):
    ann, bo = team.pair(make(slabs))
    row = [(4, 6, x) for x in range(10, 20)]
    ann.paint(row[:6], 3)
    bo.paint(row[4:], 255)
    ann.paint([(0, 0, 0), (0, 0, 1)], 3)
    bo.paint([(0, 0, 1), (0, 0, 2)], 3)
    both = team.combine(ann, bo)
    middle = ids(both, row[4])[0]
    assert ids(both, *row) == [3] * 4 + [middle] * 2 + [255] * 4
    assert both.labels[0, 0, :4].tolist() == [3, 3, 3, 0]
    assert sorted(map(sorted, conflicts(both))) == [[3, middle], [255, middle]]
    both.answer(both.next_question(), same=True)
    assert not conflicts(both)


def test_what_lies_between_two_cuts_is_asked_and_two_branches_are_not(make, team):
    ann, bo = team.pair(make(np.ones((4, 4, 60), np.uint8)))
    ann.split([(2, 2, 0)], [(2, 2, 50)])
    bo.split([(2, 2, 10)], [(2, 2, 59)])
    both = team.combine(ann, bo)
    assert len(np.unique(both.labels[...])) == 3
    assert [ids(both, (2, 2, 30))[0] in pair for pair in conflicts(both)] == [True, True]
    for project in (ann, bo):
        project.undo()
    ann.split([(2, 2, 0)], [(2, 2, 20)])
    bo.split([(2, 2, 40)], [(2, 2, 59)])
    both = team.combine(ann, bo)
    assert (len(np.unique(both.labels[...])), conflicts(both)) == (3, [])
    assert "new id" in team.notices[0]


def test_statuses_that_differ_leave_it_unsure_and_no_note_is_lost(make, slabs, team):
    start = make(slabs)
    start.mark(5, note="old")
    ann, bo = team.pair(start)
    ann.mark(3, status="done", note="axon")
    bo.mark(3, status="unsure", note="glia")
    bo.mark(5, note="new")
    found = notes(team.combine(ann, bo))
    assert found[5] == ("to do", "new")
    assert found[3][0] == "unsure"
    assert all(words in found[3][1] for words in ("axon", "glia", "Ann marked it done"))
    assert "unsure" in team.notices[0]


def test_an_undo_of_shared_history_applies_and_is_told(make, slabs, team):
    start = make(slabs)
    start.merge(A, B)
    start.split([(4, 6, 31)], [(4, 6, 38)])
    start.paint([C], 0)
    start.add_synapses([(A, D)])
    ann, bo = team.pair(start)
    while ann.undo():
        pass
    both = team.combine(ann, bo)
    assert np.array_equal(both.labels, slabs)
    assert not len(both.synapses)
    assert team.notices == [
        "shared edits that one copy has undone, and so are undone in the result: 4"
    ]


def test_the_command_refuses_what_cannot_be_combined(make, slabs, team, tmp_path, capsys):
    start = make(slabs)
    ann, bo, other = (str(p.folder) for p in (*team.pair(start), make(slabs[:, :, ::-1])))
    out = str(tmp_path / "out.emseg")
    for arguments, message in (
        ([ann, other, "-o", out], "not copies of one project"),
        ([ann, "-o", out], "at least two"),
        ([ann, str(tmp_path), "-o", out], "is not a project"),
        ([ann, bo, "-o", bo, "--overwrite"], "is the input"),
        ([ann, bo, "-o", f"{bo}/in.emseg"], "lies in the input"),
        ([ann, bo, "-o", other], "exists already"),
    ):
        assert main(["combine", *arguments]) != 0
        assert message in capsys.readouterr().err
    assert not (tmp_path / "out.emseg").exists()
    assert main(["combine", ann, bo, "-o", out]) == 0
    with Project.open(out) as project:
        assert np.array_equal(project.labels, slabs)
    with pytest.raises(InputError, match="author"):
        start.author = " "


def test_a_project_with_edits_is_set_aside_and_not_replaced(make, slabs, team):
    start = make(slabs)
    copies, path = [copy.folder for copy in team.pair(start)], start.folder
    start.merge(A, B)
    start.close()
    Project.combine(path, copies, overwrite=True, progress=quiet).close()
    with Project.open(path.with_stem(f"{path.stem}-before-1")) as kept:
        assert len(set(ids(kept, A, B))) == 1


@pytest.mark.parametrize("first", [None, (10, 10, 10)])
def test_a_voxel_size_that_one_copy_was_given_is_kept(make, slabs, team, first):
    ann, bo = team.pair(make(slabs, voxel_size=first))
    ann.voxel_size = (30, 6, 6)
    bo.paint([A], 5)
    for both in (team.combine(ann, bo), team.combine(bo, ann)):
        assert both.voxel_size == (30, 6, 6)
        assert_tables_are_true(both)
    bo.voxel_size = (40, 4, 4)
    with pytest.raises(InputError, match="different voxel sizes"):
        team.combine(ann, bo)


def test_a_damaged_record_of_the_ancestors_is_refused(make, slabs, team):
    both = team.combine(*team.pair(make(slabs)))
    file = both.folder / history.ANCESTORS
    file.write_bytes(file.read_bytes()[:-30])
    with pytest.raises(InputError, match=r"ancestors\.zip is damaged"):
        team.combine(both, both)


def test_a_redo_after_the_copy_was_made_applies(make, slabs, team):
    start = make(slabs)
    start.merge(A, B)
    start.undo()
    ann, bo = team.pair(start)
    ann.redo()
    bo.merge(C, D)
    both = team.combine(ann, bo)
    assert (ids(both, A, B, C, D), conflicts(both)) == (ids(ann, A, B) + ids(bo, C, D), [])


def test_what_two_have_done_stays_until_both_undo_it(make, slabs, team):
    ann, bo = team.pair(make(slabs))
    for project in (ann, bo):
        project.add_synapses([(A, C)])
        project.merge(A, B)
        project.paint([D], 255)
        project.mark(9, status="done", note="glia")
    both = team.combine(ann, bo)
    for project, expected in ((ann, summary(both)), (bo, summary(make(slabs)))):
        while project.undo():
            pass
        both = team.combine(both, project)
        assert summary(both) == expected


@pytest.mark.parametrize("named", [True, False])
def test_a_combination_knows_its_copies_even_if_it_does_not_name_them(make, slabs, team, named):
    ann, bo = team.pair(make(slabs))
    ann.merge(A, B)
    ann.mark(9, note="old")
    bo.add_synapses([(A, C)])
    both = team.combine(ann, bo)
    if not named:  # as in format 3
        (both.folder / history.ANCESTORS).unlink()
    both.delete_synapses([(A, C)])
    ann.undo()
    ann.undo()
    bo.merge(C, D)
    result = team.combine(both, ann, bo)
    assert summary(result) == (bo.labels[...].tolist(), {}, {}, [], [])


def test_a_synapse_that_two_have_deleted_stays_deleted_if_one_undoes_that(make, slabs, team):
    start = make(slabs)
    start.add_synapses([(A, C), (A, D)])
    ann, bo = team.pair(start)
    ann.delete_synapses([(A, C), (A, D)])
    bo.delete_synapses([(A, C)])
    both = team.combine(ann, bo)
    ann.undo()
    assert np.array_equal(team.combine(both, ann).synapses, [(A, D)])


@pytest.mark.parametrize("named", [True, False])
def test_two_combinations_find_a_base_that_neither_journal_has(make, slabs, team, named):
    start = make(slabs)
    start.merge(A, B)
    start.split([D], [(4, 6, 30)])
    start.paint([(4, 6, 29)], 9)
    ann, bo, cy, di = (team.copy(start) for _ in range(4))
    while ann.undo():
        pass
    bo.mark(255, note="glia")
    cy.merge(B, C)
    di.mark_end(D)
    halves = team.combine(ann, bo), team.combine(cy, di)
    for half in () if named else halves:
        (half.folder / history.ANCESTORS).unlink()
    result = team.combine(*halves)
    assert same_partition(result.labels[...], np.where(slabs == 5, 255, slabs))
    assert ([*notes(result).values()], conflicts(result)) == ([("to do", "glia")], [])


def test_types_and_colours_apply_and_two_types_make_a_neuron_unsure(make, slabs, team, rng):
    ann, bo = team.pair(make(slabs))
    ann.mark([3, 5, 9], type="glia", colour="red")
    bo.mark(5, type="axon", colour="blue")
    bo.mark(9, type="glia")
    both = team.combine(ann, bo)
    glia = "glia", "#ff0000"
    assert looks(both) == {3: glia, 5: ("axon", "#0000ff"), 9: glia}
    ((neuron, (status, note)),) = notes(both).items()
    assert (neuron, status) == (5, "unsure")
    assert set(note.split(", ")) == {"Ann marked it glia", "Bo marked it axon"}
    ann.undo()
    later = looks(team.combine(both, ann))
    assert later == {5: ("axon", "#0000ff"), 9: ("glia", "")}


def edit_at_random(project, rng, count):
    for kind in rng.integers(0, 18, count):
        labels = project.labels[...]
        a, b = (tuple(rng.integers(0, labels.shape).tolist()) for _ in range(2))
        mates = np.argwhere(labels == labels[a])
        stroke = (np.add(b, rng.integers(-1, 2, (12, 3)))).clip(0, np.subtract(labels.shape, 1))
        with contextlib.suppress(InputError):  # a locked neuron, or a voxel of none
            if kind < 2:
                project.merge(a, b)
            elif kind < 4:
                project.split([a], mates[rng.integers(len(mates))][None])
            elif kind < 6:
                project.paint(stroke, [int(labels[a]), int(labels[a]), 0, None][rng.integers(4)])
            elif kind < 8:
                project.undo()
            elif kind == 8:
                project.redo()
            elif kind == 9:
                status = ["done", "unsure", "to do", None][rng.integers(4)]
                project.mark(int(labels[a]), status=status, note=f"<{rng.integers(10**6)}>")
            elif kind == 10:
                project.add_synapses([(a, b)], progress=quiet)
            elif kind == 11:
                project.delete_synapses(sorted(project.synapses.tolist())[:1])
            elif kind == 12:
                project.detach(a)
            elif kind == 13:
                project.mark_end(a)
            elif kind < 16:
                some = [int(labels[a]), int(labels[b])][: rng.integers(1, 3)]
                name = [f"<{rng.integers(10**6)}>", "glia", "", None][rng.integers(4)]
                project.mark(some, type=name, colour=["red", "blue", "", None][rng.integers(4)])
            elif question := project.next_question():
                project.answer(question, bool(rng.integers(2)))


def summary(project):
    questions = [(one.points, one.remark) for one, _ in project._store.state.open_conflicts()]
    return (
        project.labels[...].tolist(),
        notes(project),
        looks(project),
        sorted(project.synapses.tolist()),
        sorted(questions),
    )


def assert_tables_are_true(project):
    state = project._store.state
    fragments = state.fragments[...]
    assert np.array_equal(
        state.size.rows, np.bincount(fragments.ravel(), minlength=len(state.size.rows))
    )
    fresh = joined([find_contacts(fragments, (0, 0, 0), (0, 0, 0), state.counted_size)])
    kept = np.column_stack([state.ends.rows, state.area.rows])[state.area.rows != 0]
    assert sorted(kept.tolist()) == np.column_stack([fresh.ends, fresh.area]).tolist()
    assert np.array_equal(project.synapse_neurons, project.labels[...][tuple(project.synapses.T)].T)


SEEDS = range(int(os.environ.get("EMSEG_SEEDS", 2)))  # set it for a longer search


@pytest.fixture(params=SEEDS)
def rng(request, monkeypatch):
    """Also gives the edits their keys, and each its own second."""
    keys, seconds = np.random.default_rng([1, request.param]), itertools.count()
    monkeypatch.setattr(chunks, "CHUNK", (5, 8, 16))
    monkeypatch.setattr(uuid, "uuid4", lambda: uuid.UUID(bytes=keys.bytes(16)))
    for module in (edit_module, journal):
        monkeypatch.setattr(module, "now", lambda: f"2026-01-01T00:00:00.{next(seconds):06}+00:00")
    return np.random.default_rng(request.param)


@pytest.fixture
def start(make, team, rng):
    """A project with a past, which for some seeds holds a combination."""
    labels = cells((5, 12, 12), 10, int(rng.integers(99)))
    extra = {"boundaries": membranes(cells(labels.shape, 25, 1))} if rng.integers(2) else {}
    start = make(labels, **extra)
    edit_at_random(start, rng, 6)
    if rng.integers(2):
        start = team.combine(*edited_copies(team, start, rng, 2))
        edit_at_random(start, rng, 4)
    return start


def edited_copies(team, project, rng, count):
    copies = [team.copy(project, name) for name in ("Ann", "Bo", "Cy", "Di")[:count]]
    for copy in copies:
        edit_at_random(copy, rng, 8)
    return copies


def test_an_ancestor_changes_nothing_even_if_it_has_gone_its_own_way(start, team, rng):
    ann, bo = edited_copies(team, start, rng, 2)
    old = team.copy(ann)
    edit_at_random(ann, rng, 8)
    later = team.combine(ann, bo)
    edit_at_random(later, rng, 6)
    assert summary(team.combine(later, start, bo, old)) == summary(later)
    old.add_synapses([((0, 0, 0), (0, 0, 0))], progress=quiet)
    old.undo()
    for project in (ann, later):
        both = team.combine(old, project)
        assert summary(both) == summary(project)
        assert set(both.constraints) == set(project.constraints)
        assert_tables_are_true(both)


def test_a_copy_with_the_same_edits_changes_nothing(start, team, rng):
    (ann, bo), seed = team.pair(start), rng.integers(99)
    for project in (ann, bo):
        edit_at_random(project, np.random.default_rng(seed), 14)
    assert summary(team.combine(ann, bo)) == summary(ann)
    bo.add_synapses([((0, 0, 0), (0, 0, 0))], progress=quiet)
    edit_at_random(ann, rng, 6)
    assert summary(team.combine(team.combine(ann, bo), team.combine(bo, ann))) == summary(
        team.combine(ann, bo)
    )


def test_order_does_not_matter_and_nothing_is_lost_unasked(start, team, rng):
    copies = edited_copies(team, start, rng, rng.integers(2, 5))
    both = team.combine(*copies)
    told = " ".join([*team.notices, *(text for _, text in notes(both).values()), str(looks(both))])
    assert summary(team.combine(*(copies[i] for i in rng.permutation(len(copies))))) == summary(
        both
    )
    assert_tables_are_true(both)

    def expected(things):
        """What all have kept, and what any has added."""
        sets = [things(copy) for copy in copies]
        return set.intersection(*sets) | (set.union(*sets) - things(start))

    def synapses(project):
        return set(map(tuple, project.synapses.reshape(-1, 6).tolist()))

    def true_ends(project):
        return set(map(tuple, project._store.state.true_ends.rows.tolist()))

    def texts(project):
        return set(re.findall(r"<\d+>", str([notes(project), looks(project)])))

    assert (synapses(both), true_ends(both)) == (expected(synapses), expected(true_ends))
    assert all(text in told for text in expected(texts))
    asked, result = set().union(*conflicts(both)), both.labels[...]
    painted = np.array([repainted(start, copy) for copy in copies])
    # An old merge that an undo has brought back is no objection to another's later cut.
    old = {(a, b, True) for a, b, _ in constraints_of(start._store.state.decisions.rows)}
    for a, b, same in expected(lambda project: set(project.constraints)) - old:
        if not (painted[:, *a].any() or painted[:, *b].any()) and (result[a] == result[b]) != same:
            assert same
            assert {result[a], result[b]} & asked
    # Unless it is asked about, what all copies have together, or all apart by a cut, stays so.
    firm, labels = ~painted.any(axis=0) & (result > 0), [copy.labels[...] for copy in copies]
    kinds = np.unique([*(one[firm] for one in labels), result[firm]], axis=1)
    assert np.unique(kinds[:-1], axis=1).shape[1] == kinds.shape[1]
    for mine, own in zip(painted, labels, strict=True):
        alone = mine & (painted.sum(axis=0) == 1) & ~np.isin(result, list(asked))
        assert np.array_equal(result[alone] == 0, own[alone] == 0)


def repainted(start, copy):
    """The voxels of the strokes that only one of the two has."""
    mask = np.zeros(start.labels.shape, bool)
    before, now = ({e.key: e for e in p._store.journal.done()} for p in (start, copy))
    for key in before.keys() ^ now.keys():
        edit = (before | now)[key]
        for patch in edit.patches if edit.action in ("paint", "erase") else ():
            mask[patch.box] |= patch.mask()
    return mask


def test_copies_that_edit_different_neurons_give_what_one_person_would(make, team, rng):
    """The reference is each copy's own half of the volume."""
    half = cells((5, 12, 12), 8, int(rng.integers(99))).astype(np.uint32)
    gap = np.zeros((5, 12, 2), np.uint32)
    start = make(np.concatenate([half, gap, half + 100], axis=2))
    ann, bo = team.pair(start)
    left, right = Half(ann, 0), Half(bo, 14)
    for _ in range(2):
        for side in (left, right):
            edit_at_random(side, rng, 10)
        start = team.combine(start, team.combine(ann, bo))
        expected = np.concatenate([left.labels, gap, right.labels], axis=2).astype(np.int64)
        expected[:, :, 14:] *= 1000
        assert same_partition(start.labels[...], expected)
        assert not conflicts(start)
        assert sorted(notes(start).values()) == sorted([*notes(ann).values(), *notes(bo).values()])
        assert sorted(looks(start).values()) == sorted([*looks(ann).values(), *looks(bo).values()])


class Half:
    """A project that shows, and lets one edit, only the 12 columns from `x` on."""

    def __init__(self, project, x):
        self.project, self.x = project, x

    @property
    def labels(self):
        return self.project.labels[:, :, self.x : self.x + 12]

    def next_question(self):
        return None

    def __getattr__(self, name):
        found = getattr(self.project, name)
        if name not in ("merge", "split", "paint", "detach"):
            return found
        shift = (0, 0, self.x)
        return lambda *given: found(*(np.add(g, shift) if np.ndim(g) else g for g in given))
