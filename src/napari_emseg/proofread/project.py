"""`Project`: the calls that the Proofread dock makes, and that scripts can make too."""

import copy
import dataclasses
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from psygnal import SignalInstance

from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.core.arrays import RAW, as_volume
from napari_emseg.core.blocks import corner_of, shape_of
from napari_emseg.core.errors import InputError, warn
from napari_emseg.core.memory import require_memory
from napari_emseg.core.messages import Setting
from napari_emseg.core.options import refuse_unknown, require_boolean
from napari_emseg.core.placement import placed_like
from napari_emseg.core.progress import Progress, notify, silent, unwatched
from napari_emseg.core.volume import Volume, VoxelSize, plausible_voxel_size
from napari_emseg.detection.synapses.options import DetectorOptions
from napari_emseg.measure.labels.options import LabelOptions
from napari_emseg.measure.skeleton import Skeleton
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.options import FIND_SYNAPSE_OPTIONS, SynapseOptions
from napari_emseg.proofread.edits import (
    annotating,
    gestures,
    object_input,
    synapse_edits,
    synapse_input,
)
from napari_emseg.proofread.edits.change import Change
from napari_emseg.proofread.edits.colours import ColourTable, rgb_of
from napari_emseg.proofread.edits.columns import SynapseStatus
from napari_emseg.proofread.edits.edit import checked_author, default_author
from napari_emseg.proofread.edits.preview import EditPreview, NeuronMask
from napari_emseg.proofread.export.exporter import GRAPHML, OF_SYNAPSES, Exporter
from napari_emseg.proofread.measuring import Measurer
from napari_emseg.proofread.objects import object_classes, relocated
from napari_emseg.proofread.review.answering import edit_for, edit_for_choice
from napari_emseg.proofread.review.queue import Question, Tally, fragments_in
from napari_emseg.proofread.review.ranking import BY_CONNECTIONS, RANKINGS
from napari_emseg.proofread.review.synapse_queue import SynapseQuestion
from napari_emseg.proofread.review.tracing import Link, Tracer, weakest_link
from napari_emseg.proofread.snapshot import Snapshot
from napari_emseg.proofread.state import constraints_of
from napari_emseg.proofread.storage.folder import Placement
from napari_emseg.proofread.storage.journal import LogEntry
from napari_emseg.proofread.storage.places import Places, read_places
from napari_emseg.proofread.store import FragmentGraph, ProjectStore, is_id
from napari_emseg.proofread.synapses import counts
from napari_emseg.proofread.voxels import (
    Voxel,
    checked_voxel,
    checked_voxels,
    fragments_at,
    voxel_of,
)
from napari_emseg.proofread.wiring import Partner, partners_of

if TYPE_CHECKING:
    import pandas as pd

_Path = str | os.PathLike[str]
_SCALE = "workers", "scheduler", "block"


class Project:
    """A segmentation that is being proofread. Get one from `Project.create` or `Project.open`.

    Every edit is on disk before its call returns, so there is nothing to save. Voxels are
    (z, y, x) indices. A call that is refused raises `InputError` and changes nothing. An edit
    returns a `Change`, or None if there was nothing to change.
    """

    def __init__(self, path: Path, read_only: bool) -> None:
        self._store = ProjectStore(path, read_only)

    @classmethod
    def create(
        cls,
        path: _Path,
        labels: Any,
        *,
        raw: Any = None,
        boundaries: Any = None,
        voxel_size: Sequence[float] | None = None,
        overwrite: bool = False,
        work_from: _Path | None = None,
        label_check: str = "check",
        progress: Progress | None = None,
    ) -> Self:
        """Make a project folder from any tool's labels, and open it. The sources are copied.

        Args:
            labels: A (z, y, x) array or `Volume` of ids, with 0 for none. It may be lazy.
            raw: The EM image, to show. Without `boundaries`, the bundled model finds them in it.
                The project keeps the part that lies under `labels`, by their offsets.
            boundaries: A boundary map or affinities, which sharpen the questions and the splits.
            voxel_size: (z, y, x) in nm. By default, that of `labels` or `raw`.
            overwrite: Take the place of a project that is there already. If that holds any work,
                it is kept as NAME-before-1.emseg, and is the default for `work_from`.
            work_from: An earlier project of the same image. Its decisions, strokes, synapses,
                objects, marks, true ends and bookmarks are carried over by position.
            label_check: "skip" takes labels that seem to be blurred, or not to lie on `raw`.
        """
        from napari_emseg.pipeline.job import placed
        from napari_emseg.proofread.creation.starting import start_from_labels

        path, labels = Path(path).expanduser(), as_volume(labels, "the label volume")
        if raw is not None:
            labels = placed_like(labels, as_volume(raw, RAW))
        labels = placed(labels, voxel_size, any_order=raw is None or boundaries is not None)
        earlier = None if work_from is None else Path(work_from)
        start_from_labels(
            path,
            labels,
            raw,
            boundaries,
            progress or unwatched,
            overwrite=overwrite,
            work_from=earlier,
            checking=LabelOptions.pick({"label_check": label_check}),
        )
        return cls.open(path)

    @classmethod
    def open(cls, path: _Path, *, read_only: bool = False) -> Self:
        """Open a project. Only one may be open for writing at a time, until it is closed."""
        require_boolean(read_only=read_only)
        return cls(Path(path).expanduser(), read_only)

    @classmethod
    def combine(
        cls,
        path: _Path,
        copies: Sequence[_Path],
        *,
        author: str | None = None,
        overwrite: bool = False,
        progress: Progress | None = None,
    ) -> Self:
        """Join copies of one project that were edited apart into a new one, and open it.

        Where they disagree, the parts stay apart, and are the first questions of the queue.
        The copies are only read, and their order does not matter.
        """
        from napari_emseg.proofread.combining.combine import combine

        if isinstance(copies, str | os.PathLike):
            copies = [copies]
        path, *sources = (Path(name).expanduser() for name in (path, *copies))
        author = default_author() if author is None else checked_author(author)
        combine(path, sources, author, overwrite, progress or unwatched)
        project = cls.open(path)
        project._store.author = author
        return project

    def close(self) -> None:
        """Let another program write to the project. `labels` can still be read."""
        self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __contains__(self, neuron: object) -> bool:
        """Whether a neuron has this id."""
        return is_id(neuron) and bool(self._store.living([neuron]))

    @property
    def folder(self) -> Path:
        """Where the project is kept."""
        return self._store.path

    @property
    def writable(self) -> bool:
        """Whether it takes edits: it was not opened read-only, and has not been closed."""
        return self._store.writable

    @property
    def raw(self) -> Any:
        """The project's own lazy copy of the image, or None if it has none."""
        return self._store.raw

    @property
    def placement(self) -> Placement:
        """The `voxel_size` and the `offset`."""
        return self._store.placement

    @property
    def labels(self) -> Any:
        """A lazy, read-only (z, y, x) array of neuron ids, which follows every edit."""
        return self._store.labels

    @property
    def voxel_size(self) -> VoxelSize | None:
        """(z, y, x) in nm, or None if it is not known. Set it to give or to correct it."""
        return self._store.placement.voxel_size

    @voxel_size.setter
    def voxel_size(self, size: Sequence[float]) -> None:
        self._store.resize(plausible_voxel_size(size))

    @property
    def changed(self) -> SignalInstance:
        """A psygnal signal that emits a `Change` after each edit, undo, redo or new voxel size."""
        return self._store.changed

    @property
    def revision(self) -> int:
        """A number that grows with every edit, undo and redo."""
        return self._store.state.revision

    def history(self) -> list[LogEntry]:
        """Every edit, undo and redo, the oldest first."""
        return self._store.journal.log()

    def snapshot(self) -> Snapshot:
        """The neurons as they are now, which another thread can read while the edits go on."""
        return Snapshot.of(self._store.state)

    def fragment_graph(self) -> FragmentGraph:
        """The fragments that the neurons are made of, and their contacts, as they are now."""
        return self._store.fragment_graph()

    def locate(self, neuron: int) -> Voxel:
        """A voxel well inside a neuron."""
        return voxel_of(self._store.state, self._store.body_of(neuron))

    def mask(self, neuron: int) -> NeuronMask:
        """A neuron's voxels as they are now, as a lazy array with their `box` and their `count`."""
        state = self._store.state
        return NeuronMask(state, state.members(self._store.body_of(neuron)))

    @property
    def places(self) -> Places:
        """The `bookmarks` and the last `view`. Setting them is no edit, and undo leaves them."""
        return read_places(self.folder, self.labels.shape)

    @places.setter
    def places(self, places: Places) -> None:
        self._store.keep_places(places)

    @property
    def constraints(self) -> list[Constraint]:
        """(voxel, voxel, same) for each answer, merge and split that stands, for `segment`."""
        return constraints_of(self._store.state.standing_decisions())

    @property
    def author(self) -> str:
        """The name that new edits bear. It starts as `EMSEG_AUTHOR`, or that of the login."""
        return self._store.author

    @author.setter
    def author(self, name: str) -> None:
        self._store.author = checked_author(name)

    @property
    def rank_by(self) -> str:
        """What the queue weighs an error by: "volume", or "connections" if there are synapses."""
        return self._store.queue.ranking.by

    @rank_by.setter
    def rank_by(self, measure: str) -> None:
        if measure not in RANKINGS:
            raise InputError(
                f"the queue cannot rank by {measure!r}", f"choose {' or '.join(RANKINGS)}"
            )
        if measure == BY_CONNECTIONS and not len(self.synapses):
            raise InputError("the project has no synapses to rank by", "add some first")
        self._store.queue.rank_by(measure)

    @property
    def synapses(self) -> np.ndarray:
        """(n, 2, 3): the voxel before and after each synapse that is given, found or confirmed."""
        return self._store.wiring.counted()["sites"].copy()

    @property
    def synapse_neurons(self) -> np.ndarray:
        """(n, 2): the ids of the neurons at the two voxels of each of `synapses`, or 0 for none."""
        return self._store.wiring.neurons_of(self._store.wiring.counted())

    @property
    def synapse_decisions(self) -> tuple[np.ndarray, np.ndarray]:
        """The (n, 2, 3) voxels of those that are given or confirmed, and of the rejected ones."""
        rows = self._store.wiring.distinct()
        sites, status = rows["sites"], rows["status"]
        return sites[status <= SynapseStatus.CONFIRMED], sites[status == SynapseStatus.REJECTED]

    def synapse_table(self, neurons: Sequence[int] | None = None) -> "pd.DataFrame":
        """The sites, neurons, score, area and status of all `synapses`, or of some neurons'.

        As in every table, voxels count from the dataset's origin. `synapses` are indices.
        """
        import pandas as pd

        return pd.DataFrame(self._store.measurer(neurons).synapse_table())

    def add_synapses(
        self,
        synapses: Any,
        *,
        synapse_y: str | None = None,
        synapse_origin: str | None = None,
        progress: Progress | None = None,
    ) -> Change | None:
        """Add (n, 2, 3) pairs of a pre- and a postsynaptic voxel, or those of a file, as one edit.

        Args:
            synapse_y: "up" or "down": whether a file's y counts from the last row or the first.
            synapse_origin: "dataset" or "volume": whose first voxel a file's voxels count from.
        """
        progress, state = progress or unwatched, self._store.state
        if not isinstance(synapses, synapse_input.Located):
            options = SynapseOptions(synapse_y=synapse_y, synapse_origin=synapse_origin)
            synapses = self.synapse_reader(synapses, options)(progress)
        rows, revision, anew = synapses
        if revision != state.revision:
            rows = synapse_input.located(rows, state.fragments, silent)
        if anew:
            return self._store.commit(synapse_edits.finding(state, rows))
        return self._store.commit(synapse_edits.addition(state, rows, progress))

    def find_synapses(
        self,
        *,
        model: Any = None,
        learn: bool = False,
        progress: Progress | None = None,
        **options: Any,
    ) -> Change | None:
        """Find them between the neurons as they are now, and add them as one edit.

        They take the place of earlier finds. What was given, confirmed or rejected stays so.

        Args:
            model, **options: As in `napari_emseg.find_synapses`.
            learn: First teach the detector with `synapse_decisions`.
        """
        self._store.require_writer()
        find = self.synapse_finder(model, learn, **options)
        return self.add_synapses(find(progress or unwatched))

    def synapse_reader(
        self, synapses: Any, options: SynapseOptions
    ) -> Callable[[Progress], synapse_input.Located]:
        """The slow part of `add_synapses`, for another thread. Give that what this one returns."""
        state, fragments, revision = self._store.state, self._fragments(), self.revision
        ids = state.ids.rows[state.body.rows]
        return lambda progress: synapse_input.Located(
            synapse_input.synapse_rows(synapses, fragments, ids, options, progress), revision
        )

    def synapse_finder(
        self, model: Any = None, learn: bool = False, **options: Any
    ) -> Callable[[Progress], synapse_input.Located]:
        """The same for `find_synapses`. Give `add_synapses` what this one returns."""
        from napari_emseg.pipeline.synapses import synapses_in

        refuse_unknown({k: v for k, v in options.items() if k not in _SCALE}, FIND_SYNAPSE_OPTIONS)
        require_boolean(learn=learn)
        if self.raw is None:
            raise InputError(
                "the project has no image to find synapses in", "start it again with the raw EM"
            )
        if self.voxel_size is None:
            raise InputError(
                "synapses are told by their size, and the project has no voxel size",
                "give it one, in the window or with emseg calibrate",
            )
        least, decisions = DetectorOptions.pick(options).min_score, self.synapse_decisions
        raw, labels = Volume(self.raw, *self.placement), self.snapshot().labels
        fragments, revision = self._fragments(), self.revision
        # The labels were checked when the project started.
        options |= {"min_score": min(least, synapse_input.LEAST_CANDIDATE), "label_check": "skip"}

        def find(progress: Progress) -> synapse_input.Located:
            detector = model
            if learn:
                from napari_emseg.training.synapses import taught_detector

                detector = taught_detector(raw, labels, *decisions, model, progress, **options)
            found = synapses_in(raw, labels, detector, progress, **options)
            rows = synapse_input.found_rows(found, least, fragments, progress)
            return synapse_input.Located(rows, revision, anew=True)

        return find

    def synapse_site(self, voxel: Sequence[int]) -> Voxel | None:
        """The voxel itself if it is in a neuron, or the nearest of the only neuron near it."""
        state = self._store.state
        if state.fragments.at(voxels := checked_voxel(state, voxel)).all():
            return tuple(voxels[0].tolist())
        near, under = synapse_input.snapped(
            voxels, state.fragments, state.body.rows, state.voxel_size
        )
        return tuple(near[0].tolist()) if under[0] else None

    def delete_synapses(self, synapses: Any) -> Change | None:
        """Delete some of `synapses`, as one edit. One that was found is not found again."""
        store = self._store
        return store.commit(synapse_edits.removal(store.state, store.wiring, synapses))

    def next_synapse(
        self, neuron: int | None = None, partner: int | None = None
    ) -> SynapseQuestion | None:
        """The most doubtful find: of all, of one neuron, or from that to a partner. Or None."""
        if partner is not None or neuron is not None:
            self._store.bodies_of([neuron] if partner is None else [neuron, partner])
        return self._store.synapse_queue.next(neuron, partner)

    def answer_synapse(self, question: SynapseQuestion, answer: str | None) -> Change | None:
        """Say "yes", "no", or "reverse" if it goes the other way. None skips."""
        if answer is not None and not (
            isinstance(answer, str) and answer in synapse_edits.VERDICTS
        ):
            raise InputError(f"the answer cannot be {answer!r}", 'say "yes", "no" or "reverse"')
        row = self._store.synapse_queue.row_of(question)
        if answer is None:
            self._store.synapse_queue.skip(question)
            return None
        return self._store.commit(synapse_edits.verdict_on(self._store.state, row, answer))

    def partners(self, neuron: int) -> list[Partner]:
        """Each `neuron` that this one has `inputs` from or `outputs` to, the strongest first."""
        self._store.body_of(neuron)
        return partners_of(self.synapse_neurons, int(neuron))

    @property
    def objects(self) -> dict[str, int]:
        """How many objects there are of each class."""
        classes = object_classes(self._store.state, self._store.state.body.rows)
        return {one.edit.object_class: len(one.edit.objects) for one in classes}

    def object_table(
        self, neurons: Sequence[int] | None = None, *, progress: Progress | None = None
    ) -> "pd.DataFrame":
        """The neuron, volume, surface and length of all objects, or of those in some neurons."""
        import pandas as pd

        return pd.DataFrame(self._store.measurer(neurons).object_table(progress or unwatched))

    def add_objects(
        self, ids: Any, class_name: str = "mitochondrion", *, progress: Progress | None = None
    ) -> Change | None:
        """Give a class the objects in a volume of ids, in place of any that it has, as one edit."""
        self._store.require_writer()
        if not isinstance(ids, object_input.ReadObjects):
            ids = self.object_reader(ids, class_name)(progress or unwatched)
        edit, revision = ids
        if revision != self.revision:
            edit = edit.replace(objects=relocated(edit.objects, self._store.state.fragments))
        return self._store.commit(edit)

    def object_reader(
        self, ids: Any, class_name: str
    ) -> Callable[[Progress], object_input.ReadObjects]:
        """The slow part of `add_objects`, for another thread. Give that what this one returns."""
        name, fragments, revision = (
            object_input.checked_class(class_name),
            self._fragments(),
            self.revision,
        )
        return lambda progress: object_input.ReadObjects(
            object_input.addition(ids, name, fragments, progress), revision
        )

    def delete_objects(self, class_name: str = "mitochondrion") -> Change | None:
        """Delete all objects of a class, as one edit."""
        name = object_input.checked_class(class_name)
        return self._store.commit(object_input.removal(self._store.state, name))

    def _fragments(self) -> Volume:
        """Later edits do not reach them."""
        return Volume(copy.copy(self._store.state.fragments), *self.placement)

    def merge(self, a: Sequence[int], b: Sequence[int]) -> Change | None:
        """Join the neurons at two voxels. The larger keeps its id."""
        return self._store.commit(gestures.merge(self._store.state, a, b))

    def split(self, a: Sequence[Sequence[int]], b: Sequence[Sequence[int]]) -> Change | None:
        """Part one neuron between two lists of seed voxels. The smaller part gets a new id."""
        edit = gestures.split(self._store.state, a, b)
        if warning := gestures.speck_in(self._store.state, edit):
            warn(warning)
        return self._store.commit(edit)

    def detach(self, voxel: Sequence[int]) -> Change | None:
        """Make the fragment at a voxel a neuron of its own."""
        return self._store.commit(gestures.detach(self._store.state, voxel))

    def preview_merge(self, a: Sequence[int], b: Sequence[int]) -> EditPreview | None:
        """What `merge` would do, or None if they are one neuron already."""
        edit = gestures.merge(self._store.state, a, b)
        return None if edit is None else EditPreview.of(self._store.state, edit)

    def preview_split(self, a: Sequence[Sequence[int]], b: Sequence[Sequence[int]]) -> EditPreview:
        """What `split` would do."""
        return EditPreview.of(self._store.state, gestures.split(self._store.state, a, b))

    def preview_detach(self, voxel: Sequence[int]) -> EditPreview:
        """What `detach` would do."""
        return EditPreview.of(self._store.state, gestures.detach(self._store.state, voxel))

    def apply(self, preview: EditPreview) -> Change:
        """Make the edit of a preview, which must be of the project as it is now."""
        if not (edit := isinstance(preview, EditPreview) and preview.edit_for(self._store.state)):
            raise InputError("that is no preview of the project as it is now", "make a new one")
        change = self._store.commit(edit)
        assert change is not None
        return change

    def paint(
        self, voxels: Sequence[Sequence[int]], neuron: int | None, *, within: int | None = None
    ) -> Change | None:
        """Give (n, 3) voxels to the neuron with this id. 0 erases them; None makes a new neuron.

        Args:
            within: Change only those that the neuron with this id has now.
        """
        points = checked_voxels(self._store.state, voxels)
        box = tuple(map(slice, points.min(0).tolist(), (points.max(0) + 1).tolist()))
        shape = shape_of(box)
        require_memory(shape, 20, "one stroke across")
        mask = np.zeros(shape, bool)
        mask[tuple((points - corner_of(box)).T)] = True
        plain = neuron is None or (is_id(neuron) and neuron == 0)
        body = neuron if plain else self._store.body_of(neuron)
        only = None if within is None else self._store.body_of(within)
        return self._store.commit(gestures.paint(self._store.state, box, mask, body, only))

    def mark(
        self,
        neuron: int | Iterable[int],
        *,
        status: str | None = None,
        note: str | None = None,
        type: str | None = None,
        colour: str | Sequence[float] | None = None,
    ) -> Change | None:
        """Say something of one neuron, or of several as one edit. What is None stays as it is.

        Args:
            status: "to do", "unsure", or "done", which locks its voxels.
            type: Any name for its kind of cell, or "" for none.
            colour: A name, a code such as "#ff8800", RGB from 0 to 1, or "" for an automatic one.
        """
        fields = annotating.checked_fields(status, note, type, colour)
        said = dict.fromkeys(self._store.bodies_of(neuron), fields)
        return self._store.commit(annotating.annotate(self._store.state, said))

    def mark_from(self, table: _Path, *, progress: Progress | None = None) -> Change | None:
        """Set types and colours from a CSV with the columns neuron, type or colour, as one edit."""
        from napari_emseg.io.tables.neuron_types import read_neuron_types

        rows = read_neuron_types(path := Path(table).expanduser())
        if not (bodies := self._store.living(rows)):
            raise InputError(
                f"{path} gives no type or colour to a neuron of this project", "check its ids"
            )
        said = {body: annotating.checked_fields(**rows[neuron]) for neuron, body in bodies.items()}
        if absent := [neuron for neuron in rows if neuron not in bodies]:
            notify(progress or unwatched, f"{len(absent):,} of the {len(rows):,} neurons in {path} "
                   f"are not in the project, such as {absent[0]}, and are left out")  # fmt: skip
        return self._store.commit(annotating.annotate(self._store.state, said))

    def colours(self, neurons: int | Iterable[int]) -> np.ndarray:
        """(n, 3): the chosen or the automatic RGB of these neurons, from 0 to 1."""
        state = self._store.state
        return rgb_of(self._store.bodies_of(neurons), state.colour.rows, state.annotations)

    def colour_table(self) -> ColourTable:
        """Those of all neurons, as a screen takes them."""
        return ColourTable.of(self._store.state)

    def undo(self) -> bool:
        """Take back the last edit or answer. Returns whether there was one."""
        return self._store.step("undo") is not None

    def redo(self) -> bool:
        """Make the last undone edit again. Returns whether there was one."""
        return self._store.step("redo") is not None

    def next_question(self, neuron: int | None = None) -> Question | None:
        """The question most worth answering, of all or about one neuron. None if there is none."""
        return self._store.queue.next(None if neuron is None else self._store.body_of(neuron))

    def parts_of(self, question: Question) -> list[NeuronMask]:
        """The voxels of a question's first part, and then those of each of its `candidates`."""
        if not (isinstance(question, Question) and self._store.queue.is_current(question)):
            raise InputError("that question is out of date", "get one from next_question")
        others = (fragments_in(candidate)[1] for candidate in question.candidates)
        return [NeuronMask(self._store.state, one) for one in (fragments_in(question)[0], *others)]

    @property
    def conflicts(self) -> int:
        """How many disagreements between combined copies are still to be answered."""
        return len(self._store.state.open_conflicts())

    def answer(self, question: Question, same: bool | None) -> Change | None:
        """Say whether the two parts are one neuron, which merges or splits them. None skips."""
        self._store.queue.require_own(question)
        if same is None:
            self._store.queue.skip(question)
            return None
        require_boolean(same=same)
        current = self._store.queue.is_current(question)
        return self._store.commit(edit_for(self._store.state, question, bool(same), current))

    def choose(self, question: Question, candidate: Question | None) -> Change | None:
        """Say Yes to one of a question's `candidates`, or with None, No to all. It is one edit."""
        self._store.queue.require_own(question)
        if candidate is not None and not any(candidate is one for one in question.candidates):
            raise InputError("that is not one of the question's candidates", "pick one, or None")
        current = self._store.queue.is_current(question)
        return self._store.commit(edit_for_choice(self._store.state, question, candidate, current))

    def ends(self, neuron: int) -> list[Voxel]:
        """A voxel at each open end: a tip that is not on the volume's face, nor a true end."""
        return self._store.tracer(neuron).open_ends()

    def continuations(self, end: Sequence[int]) -> list[Question]:
        """Up to three questions about the neurons that touch an end, the likeliest first."""
        voxels = checked_voxel(self._store.state, end)
        fragments_at(self._store.state, voxels)
        return self._store.queue.continuations(tuple(voxels[0].tolist()))

    def mark_end(self, end: Sequence[int]) -> Change | None:
        """Say that the neuron truly ends at this voxel, so that `ends` leaves it out."""
        return self._store.commit(gestures.true_end(self._store.state, end))

    def path(self, a: Sequence[int], b: Sequence[int]) -> list[Voxel]:
        """The voxels from `a` to `b` along the skeleton of the neuron that holds both."""
        tracer, ends = self._store.tracer_between(a, b)
        return tracer.path(*ends)

    def path_length(self, a: Sequence[int], b: Sequence[int]) -> float:
        """From `a` to `b` along that skeleton: in nm, or in voxels if their size is not known."""
        tracer, ends = self._store.tracer_between(a, b)
        return tracer.length(*ends) / (1 if self.voxel_size else tracer.voxel_size[0])

    def skeleton(self, neuron: int) -> Skeleton:
        """Its `points` (z, y, x, from the first voxel), `radii` and `parents`, in the same unit."""
        tracer = self._store.tracer(neuron)
        return tracer.skeleton.scaled(1 if self.voxel_size else 1 / tracer.voxel_size[0])

    def measure(
        self, neurons: Sequence[int] | None = None, *, progress: Progress | None = None
    ) -> "pd.DataFrame":
        """The table of these neurons, or all. Only those that have changed are measured again."""
        import pandas as pd

        return pd.DataFrame(self._store.measurer(neurons).neurons(progress or unwatched))

    def weakest_link(self, path: Sequence[Voxel]) -> Link | None:
        """The likeliest place for a false merge along a `path`. None if it is in one fragment."""
        return weakest_link(self._store.state, path)

    def tracer(self, neuron: int) -> Tracer:
        """What `ends` and `path` trace with, for another thread. Later edits do not reach it."""
        return self._store.tracer(neuron)

    def tally(self) -> Tally:
        """The `answers` given, the errors `mended`, and the VI thought to be `remaining`."""
        return self._store.queue.tally()

    def measurer(self, neurons: Sequence[int] | None = None) -> Measurer:
        """What measures these neurons, or all, as they are now, on any thread."""
        return self._store.measurer(neurons)

    def exporter(self, neurons: Sequence[int] | None = None) -> Exporter:
        """What `export` writes with, for another thread. Later edits do not reach it."""
        return self._store.exporter(neurons)

    def export(
        self,
        name: _Path,
        *,
        neurons: Sequence[int] | None = None,
        table: str = "neurons",
        synapses: Any = None,
        synapse_y: str | None = None,
        synapse_origin: str | None = None,
        notes: bool = False,
        overwrite: bool = False,
        workers: int | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Write labels as `write_volume` does, or what the end of the name calls for.

        That is meshes (.glb, .ply, .obj), skeletons (.swc, or .swc.zip with a file for each), a
        .csv, the wiring as .graphml, or a .precomputed folder of labels, shapes, properties and
        synapses for neuroglancer.

        Args:
            neurons: Only the neurons with these ids.
            table: What a .csv holds: "neurons", "synapses", "connections", "contacts", "objects"
                or the log of "edits".
            synapses, synapse_y, synapse_origin: For "synapses", "connections" or .graphml, others
                than the project's, as in `add_synapses`.
            notes: Also put the private notes into .glb, .swc.zip, .graphml and .precomputed.
            workers, scheduler: As in `segment`, for shapes and for labels in zarr or precomputed.
        """
        scale = Scale(workers, scheduler)
        exporter, progress = self._store.exporter(neurons), progress or unwatched
        if any(given is not None for given in (synapses, synapse_y, synapse_origin)):
            if table not in OF_SYNAPSES and not str(name).lower().endswith(GRAPHML):
                raise InputError(
                    "synapses are for the table of connections",
                    ("add ", Setting("table", "connections")),
                )
            options = SynapseOptions(synapse_y=synapse_y, synapse_origin=synapse_origin)
            rows = self.synapse_reader(synapses, options)(progress).rows
            measurer = dataclasses.replace(exporter.measurer, synapses=rows[counts(rows)])
            exporter = dataclasses.replace(exporter, measurer=measurer, inputs=synapses)
        exporter.write(name, table, overwrite, progress, scale, notes=notes)
