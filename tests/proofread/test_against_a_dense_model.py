"""Any run of edits, undos and reopenings, against a plain array with a list of its past states."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from helpers import cells, membranes, quiet
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from napari_emseg import InputError, Project
from napari_emseg.proofread.contacts import find_contacts, joined
from napari_emseg.proofread.storage import chunks

SHAPE = (6, 11, 12)
VOXEL_SIZE = (20, 10, 10)
voxels = st.tuples(*(st.integers(0, n - 1) for n in SHAPE))


class Proofreading(RuleBasedStateMachine):
    @initialize(seed=st.integers(0, 5))
    def create(self, seed):
        self.folder, self.chunk = Path(tempfile.mkdtemp()), chunks.CHUNK
        chunks.CHUNK = (4, 8, 8)  # so that edits cross chunks
        labels = (cells(SHAPE, 9, seed).astype(np.uint64) - np.uint64(1)) * np.uint64(2**59 + 1)
        given = {"boundaries": membranes(labels >> 59)} if seed % 2 else {}
        self.project = Project.create(
            self.folder / "p", labels, voxel_size=VOXEL_SIZE, progress=quiet, **given
        )
        self.past, self.future = [labels], []

    def teardown(self):
        if hasattr(self, "project"):
            self.project.close()
            chunks.CHUNK = self.chunk
            shutil.rmtree(self.folder)

    @property
    def model(self):
        return self.past[-1]

    def record(self, labels):
        self.past.append(labels)
        self.future.clear()

    def record_parting(self, neuron, first, second):
        """The model cannot say where a cut runs. It checks all else, and then adopts it."""
        found, whole = self.project.labels[...], self.model == neuron
        (new,) = set(np.unique(found[whole]).tolist()) - {int(neuron)}
        assert new not in self.model.ravel().tolist()
        assert np.array_equal(found[~whole], self.model[~whole])
        sides = [{int(found[seed]) for seed in seeds} for seeds in (first, second)]
        assert sides in ([{new}, {int(neuron)}], [{int(neuron)}, {new}])
        self.record(found)

    @rule(a=voxels, b=voxels)
    def merge(self, a, b):
        ids = self.model[a], self.model[b]
        try:
            self.project.merge(a, b)
        except InputError:
            assert not all(ids)
            return
        if ids[0] != ids[1]:
            kept, absorbed = sorted(ids, key=lambda n: -np.count_nonzero(self.model == n))
            self.record(np.where(self.model == absorbed, kept, self.model))

    @rule(at=voxels, data=st.data())
    def split(self, at, data):
        inside = list(map(tuple, np.argwhere(self.model == self.model[at]).tolist()))
        if self.model[at] and len(inside) > 1:
            seeds = data.draw(
                st.lists(st.sampled_from(inside), min_size=2, max_size=5, unique=True)
            )
            self.project.split(seeds[::2], seeds[1::2])
            self.record_parting(self.model[at], seeds[::2], seeds[1::2])

    @rule(stroke=st.lists(voxels, min_size=1, max_size=30), source=voxels, erase=st.booleans())
    def paint(self, stroke, source, erase):
        neuron, painted = 0 if erase else int(self.model[source]), self.model.copy()
        painted[tuple(np.transpose(stroke))] = neuron
        self.project.paint(stroke, neuron)
        if not np.array_equal(painted, self.model):
            self.record(painted)

    @rule(same=st.booleans())
    def answer(self, same):
        if (question := self.project.next_question()) is None:
            return
        a, b = question.points
        assert (self.model[a] == self.model[b]) == (question.kind == "split")
        self.project.answer(question, same=same)
        if question.kind == "split" and not same:
            self.record_parting(self.model[a], [a], [b])
        else:
            both = same & np.isin(self.model, [self.model[a], self.model[b]])
            self.record(np.where(both, self.project.labels[a], self.model))

    @rule()
    def undo(self):
        assert self.project.undo() == (len(self.past) > 1)
        if len(self.past) > 1:
            self.future.append(self.past.pop())

    @rule()
    def redo(self):
        assert self.project.redo() == bool(self.future)
        if self.future:
            self.past.append(self.future.pop())

    @rule()
    def reopen(self):
        self.project.close()
        self.project = Project.open(self.folder / "p")

    @invariant()
    def labels_and_constraints_agree(self):
        assert np.array_equal(self.project.labels, self.model)
        for a, b, same in self.project.constraints:
            assert (self.model[a] == self.model[b]) == same

    @invariant()
    def sizes_boxes_and_contacts_equal_a_fresh_count(self):
        state = self.project._store.state
        fragments = state.fragments[...]
        sizes = np.bincount(fragments.ravel(), minlength=len(state.size.rows))
        assert np.array_equal(state.size.rows, sizes)
        for fragment in np.flatnonzero(sizes[1:]) + 1:
            assert (
                np.sum(fragments[state.box_of(np.array([fragment]))] == fragment) == sizes[fragment]
            )
        fresh = joined([find_contacts(fragments, (0, 0, 0), (0, 0, 0), VOXEL_SIZE)])
        kept = np.column_stack([state.ends.rows, state.area.rows])[state.area.rows != 0]
        assert sorted(kept.tolist()) == np.column_stack([fresh.ends, fresh.area]).tolist()


TestProofreading = Proofreading.TestCase
TestProofreading.settings = settings(
    max_examples=24, stateful_step_count=30, deadline=None, derandomize=True, database=None
)
