"""From marked synapses to a detector."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from napari_emseg.boundaries.classes import MOST_CLASSES, Painted, checked_names, usual_names
from napari_emseg.core.arrays import RAW, as_volume, dense_ids, load_labels, values_at
from napari_emseg.core.blocks import corner_of, shape_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.label_habits import without_outside
from napari_emseg.core.messages import Kind, Setting
from napari_emseg.core.options import Options
from napari_emseg.core.placement import Extent, lined_up
from napari_emseg.core.progress import Progress, as_part, notify, pass_on
from napari_emseg.core.volume import Volume, describe
from napari_emseg.detection.synapses.detector import SynapseDetector
from napari_emseg.detection.synapses.found import COLUMNS, FoundSynapses
from napari_emseg.detection.synapses.learning import FEWEST_SYNAPSES, Lesson, learn
from napari_emseg.detection.synapses.marks import NO, UNSURE, YES, Marks, marks_under
from napari_emseg.detection.synapses.options import DetectorOptions, TeachingOptions
from napari_emseg.detection.synapses.patches import Patches
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.io.tables.origins import voxels_holding
from napari_emseg.io.tables.synapses import lists_synapses, read_synapses, table_in
from napari_emseg.measure.labels.options import TruthOptions
from napari_emseg.model.contents import ModelContents
from napari_emseg.model.model import Model
from napari_emseg.pipeline.blockwise.task_maps import here
from napari_emseg.pipeline.job import checked_mask
from napari_emseg.pipeline.options import RunOptions, SynapseOptions
from napari_emseg.pipeline.synapses import (
    NO_CONTACTS,
    ModelName,
    columns_of,
    detector_of,
    in_dataset,
    opened,
)
from napari_emseg.pipeline.terminals import in_voxels, require_no_reading
from napari_emseg.training.options import TEACHING_OPTIONS, SeedOptions

PAINT = "the volume of synapses"
NO_PAIRS = np.zeros((0, 2, 3), np.int64)
_MOST_WHOLE_BLOCKS, _SMALL_BLOCK_CELLS, _MOST_PATCHES = 3, 8_000_000, 300_000
_WIDEST_NM, _LEAST_ASKED, _MOST_ASKED = 2000, 0.002, 0.7


class Examples(NamedTuple):
    """What a user has said, in voxels of the raw volume.

    Attributes:
        yes, no: (n, 2, 3) pre- and postsynaptic sites.
        unsure: The same, for contacts that are to teach nothing.
        paint: Classes, one of which may be named synapse.
        searched: A volume that is not 0 where every synapse is among these.
    """

    yes: np.ndarray = NO_PAIRS
    no: np.ndarray = NO_PAIRS
    unsure: np.ndarray = NO_PAIRS
    paint: Painted | None = None
    searched: Any = None


class Taught(NamedTuple):
    """A detector, and the candidates that nobody has judged, the most instructive first."""

    model: Model
    questions: FoundSynapses


class Teacher:
    """It keeps the patches of the blocks that have marks, so that learning again takes seconds."""

    def __init__(self, raw: Volume, neurons: Any, progress: Progress, **keywords: Any) -> None:
        self._tissue, self.raw, self._box, _ = opened(raw, neurons, None, keywords, progress)
        self.place = in_dataset(self.raw, neurons)
        self._blocks = self._tissue.blocks()
        if len(self._blocks) > _MOST_WHOLE_BLOCKS:
            self._blocks = self._tissue.blocks(cells=_SMALL_BLOCK_CELLS)
        self._kept: dict[int, Patches | None] = {}

    def lesson(self, examples: Examples, progress: Progress) -> Lesson:
        """The examples on the patches around them. What cannot be used is told."""
        size, pairs = np.array(self._tissue.voxel_size), examples[:3]
        sites = np.concatenate(pairs) - corner_of(self._box)
        inside = self._inside(sites).all(axis=1)
        verdicts = np.repeat([YES, NO, UNSURE], [*map(len, pairs)])
        if outside := np.count_nonzero(~inside):
            notify(progress, f"{outside:,} of {len(sites):,} synapses lie outside the neurons' "
                   f"{describe(shape_of(self._box))} voxels, and are left out")  # fmt: skip
        sites, verdicts = sites[inside], verdicts[inside]
        paint = np.zeros((0, 3), np.int64)
        if examples.paint is not None:
            paint = np.column_stack(
                np.unravel_index(_synaptic(examples.paint), self.raw.data.shape)
            )
            paint -= corner_of(self._box)
            # Thinned, as many voxels of one blot say no more than a few.
            paint = paint[self._inside(paint)]
            paint = paint[np.unique(paint * size // 24, axis=0, return_index=True)[1]]
        patches, seen = self._patches_around(np.concatenate([sites[:, 0], paint]), progress)
        marks = self._tissue.marks(sites[seen[: len(sites)]], verdicts[seen[: len(sites)]])
        marks = _usable(marks, patches, progress)
        if len(paint):
            marks += marks_under(paint * size, patches)
        return Lesson(patches, marks, self._searched(examples, patches, progress))

    def teach(
        self, examples: Examples, start: SynapseDetector | None, progress: Progress
    ) -> Taught:
        """Or `InputError` if there are too few synapses."""
        lesson = self.lesson(examples, progress)
        marked = lesson.marks[lesson.marks.verdicts == YES]
        if len(marked) < FEWEST_SYNAPSES:
            raise _too_few(len(marked))
        detector, (candidates,) = learn([lesson], start, progress)
        scores = detector.scores(candidates)
        mark, row, backward, _ = marked.near(candidates.neurons, candidates.places)
        again = len(np.unique(mark[(backward == 0) & (scores[row] >= DetectorOptions().min_score)]))
        if 2 * again < len(marked):
            notify(
                progress,
                f"only {again:,} of the {len(marked):,} marked synapses are found from the others",
                "give more, and check that each goes from the presynaptic neuron",
                Kind.DOUBTFUL_RESULT,
            )
        card = (
            f"A detector of synapses, taught {len(marked):,} of them and "
            f"{(lesson.marks.verdicts == NO).sum():,} contacts that are none, in voxels of "
            f"{describe(self._tissue.voxel_size)} nm. All synapses were taken to be marked on "
            f"{lesson.searched.mean():.0%} of the contacts. It finds {again:,} of the marked ones "
            "when each is held out.\n"
        )
        model = synapse_model(detector, self._tissue.voxel_size, card)
        sites = candidates.sites + corner_of(self._box)
        found = FoundSynapses(sites, candidates.neurons, scores, candidates.areas)
        found = self.undecided(found[scores >= _LEAST_ASKED], examples)
        return Taught(model, most_instructive(found))

    def undecided(self, found: FoundSynapses, examples: Examples) -> FoundSynapses:
        """Without those that the pairs of `examples` are about."""
        marks = self._marks(np.concatenate(examples[:3]))
        places = (found.sites - corner_of(self._box)).mean(axis=1) * self._tissue.voxel_size
        return found[~np.isin(np.arange(len(found)), marks.near(found.neurons, places)[1])]

    def table(self, found: FoundSynapses | None, examples: Examples) -> dict[str, np.ndarray]:
        """The columns of the user's verdicts and then of the other finds, each with its status."""
        parts = {}
        for status, sites in (("confirmed", examples.yes), ("rejected", examples.no)):
            sites = sites[self._inside(sites - corner_of(self._box)).all(axis=1)]
            blank = np.zeros(len(sites))
            marked = FoundSynapses(sites, self._marks(sites).neurons, blank, blank)
            parts[status] = columns_of(marked, self.place)
            parts[status] |= dict.fromkeys(("score", "area_nm2"), np.full(len(sites), None))
        if found is not None:
            found = self.undecided(found, examples._replace(unsure=NO_PAIRS))
            parts["found"] = columns_of(found, self.place)
        columns = {name: np.concatenate([p[name] for p in parts.values()]) for name in COLUMNS}
        return columns | {"status": np.repeat([*parts], [len(p["score"]) for p in parts.values()])}

    def _marks(self, sites: np.ndarray) -> Marks:
        sites = sites - corner_of(self._box)
        sites = sites[self._inside(sites).all(axis=1)]
        return self._tissue.marks(sites, np.full(len(sites), NO))

    def _inside(self, voxels: np.ndarray) -> np.ndarray:
        return np.asarray(((voxels >= 0) & (voxels < shape_of(self._box))).all(axis=-1))

    def _patches_around(self, voxels: np.ndarray, progress: Progress) -> tuple[Patches, np.ndarray]:
        """Those of the blocks with the most voxels, and for each voxel whether it is in one."""
        if not len(voxels):
            raise _too_few(0)
        grid = self._tissue.grid
        sides, last = shape_of(self._blocks[0].core), np.array(grid.shape) - 1
        cells = np.minimum(voxels // grid.steps, last)
        homes = np.ravel_multi_index(tuple((cells // sides).T), tuple(last // sides + 1))
        counts = np.bincount(homes, minlength=len(self._blocks))
        wanted = np.argsort(-counts, kind="stable")
        wanted = wanted[: max(np.count_nonzero(counts), _MOST_WHOLE_BLOCKS)].tolist()
        parts: list[Patches] = []
        used: list[int] = []
        for at in wanted:
            if at not in self._kept:
                part = as_part(progress, "Looking at the contacts", len(used), len(wanted))
                tissue = self._tissue.evened([self._blocks[at]], here(as_part(part, "", 0, 10**6)))
                self._kept[at] = here(part)(tissue.patches, [self._blocks[at]], "")[0]
            used.append(at)
            parts += filter(None, [self._kept[at]])
            if sum(len(part) for part in parts) > _MOST_PATCHES:
                break
        self._kept = {at: self._kept[at] for at in used}
        if not parts:
            raise InputError(*NO_CONTACTS)
        if not (seen := np.isin(homes, used)).all():
            notify(
                progress, f"the {seen.mean():.0%} of the marks that lie closest together are learnt"
            )
        return Patches.joined(parts), seen

    def _searched(self, examples: Examples, patches: Patches, progress: Progress) -> np.ndarray:
        """Where the mask says so, or some class is painted."""
        voxels = np.rint(patches.places / self._tissue.voxel_size).astype(int) + corner_of(
            self._box
        )
        raw = Extent(self.raw, self.raw.data.shape, RAW)
        searched = np.zeros(len(patches), bool)
        if (mask := checked_mask(examples.searched, raw, progress)) is not None:
            searched = values_at(mask, voxels) != 0
        if examples.paint is not None and len(_synaptic(examples.paint)):
            searched |= np.isin(
                np.ravel_multi_index(tuple(voxels.T), raw.shape), examples.paint.voxels
            )
        return searched


def from_synapses(
    raw: Volume,
    neurons: Any,
    synapses: Any,
    mask: Any,
    class_names: Sequence[str] | None,
    start: ModelName,
    progress: Progress,
    **keywords: Any,
) -> Model:
    """`train`, when it is given `synapses`."""
    groups: list[type[Options]] = [*TEACHING_OPTIONS, TruthOptions, RunOptions, SeedOptions]
    known = {option.name for group in groups for option in group.describe()}
    for name in (name for name, value in keywords.items() if value is not None):
        if name not in known:
            raise InputError((Setting(name), " has no part in learning synapses"), "leave it out")
    if neurons is None:
        raise InputError("synapses lie between neurons", "give those as the labels")
    detector = (
        detector_of(start, progress)
        if TeachingOptions.pick(keywords).start_from != "nothing"
        else None
    )
    teacher, reading = Teacher(raw, neurons, progress, **keywords), SynapseOptions.pick(keywords)
    examples = _examples_in(synapses, teacher, class_names, reading, progress)
    return teacher.teach(examples._replace(searched=mask), detector, progress).model


def taught_detector(
    raw: Volume,
    neurons: Any,
    yes: np.ndarray,
    no: np.ndarray,
    start: ModelName,
    progress: Progress,
    **keywords: Any,
) -> Model:
    """From answers, as (n, 2, 3) voxels. Nothing is taken for granted of the other contacts."""
    teacher = Teacher(raw, neurons, progress, **keywords)
    return teacher.teach(Examples(yes, no), detector_of(start, progress), progress).model


def most_instructive(found: FoundSynapses) -> FoundSynapses:
    """In the order in which to ask about them: the doubtful first, and of those the likelier."""
    return found[np.argsort(np.abs(found.scores - _MOST_ASKED), kind="stable")]


def synapse_model(detector: SynapseDetector, size: Sequence[float], card: str) -> Model:
    """One that holds nothing else."""
    unused: dict[str, Any] = {"boundaries": None, "forest": None, "fragments": FragmentOptions()}
    unused |= {"method": "mean", "thresholds": {"mean": 0.5}}
    return Model(ModelContents(voxel_size=tuple(size), card=card, synapses=detector, **unused))


def synapse_class(names: Sequence[str]) -> int:
    """The index of the class whose name says that it is synapses, or -1."""
    return next((k for k, name in enumerate(names) if "synap" in name.casefold()), -1)


def _synaptic(paint: Painted) -> np.ndarray:
    return paint.voxels[paint.classes == synapse_class(paint.names)]


def _too_few(count: int) -> InputError:
    return InputError(
        f"there are too few usable synapses to learn from ({count})",
        f"mark at least {FEWEST_SYNAPSES}, and better a dozen",
    )


def _usable(marks: Marks, patches: Patches, progress: Progress) -> Marks:
    """A synapse whose neurons do not touch still says that its place is not free of synapses."""
    yes = marks.verdicts == YES
    lost = yes & ~marks.touching(patches)
    cause = f"{lost.sum():,} of {yes.sum():,} synapses do not join two neurons that touch there"
    if 2 * lost.sum() > yes.sum() >= FEWEST_SYNAPSES:
        raise InputError(
            cause, "put a site well inside each neuron, and check a table's axes and units"
        )
    if lost.any():
        notify(progress, f"{cause}, and are left out")
    return Marks(
        marks.neurons * ~lost[:, None], marks.places, np.where(lost, UNSURE, marks.verdicts)
    )


def _examples_in(
    synapses: Any,
    teacher: Teacher,
    names: Sequence[str] | None,
    reading: SynapseOptions,
    progress: Progress,
) -> Examples:
    """From a table, pairs of voxels, or a painted volume."""
    if (table := table_in(synapses)) is not None:
        if isinstance(table, str | os.PathLike) and not lists_synapses(table):
            raise InputError(
                f"{table} is no list of synapses",
                "give CSV, JSON or CREMI's HDF5, or read a painted volume first",
            )
        found = read_synapses(table)
        pass_on(progress, *found.notices)
        sites = in_voxels(found.terminals, table, teacher.place, reading, progress)[found.pairs]
        sites = sites.astype(np.int64)
        if found.statuses is None or (found.statuses == "found").all():
            return Examples(sites)
        # Where some were looked at, the others are only the last detector's guesses.
        return Examples(
            sites[np.isin(found.statuses, ("given", "confirmed"))],
            sites[found.statuses == "rejected"],
        )
    require_no_reading(reading)
    if isinstance(synapses, Volume) or tuple(getattr(synapses, "shape", (2, 3)))[-2:] != (2, 3):
        return Examples(paint=_paint_in(synapses, teacher.raw, names, progress))
    try:
        return Examples(
            voxels_holding(np.asarray_chkfinite(synapses, float).reshape(-1, 2, 3)).astype(np.int64)
        )
    except (TypeError, ValueError):
        raise InputError(
            "a synapse is two voxels, (z, y, x) before and after it", "give such pairs, or a table"
        ) from None


def _paint_in(source: Any, raw: Volume, names: Sequence[str] | None, progress: Progress) -> Painted:
    """From a mask, from an id for each synapse, or from classes."""
    ids = without_outside(load_labels(as_volume(source, PAINT).data, PAINT))[0]
    shape, size = raw.data.shape, raw.voxel_size or ()
    shared = lined_up(Extent(source, ids.shape, PAINT), Extent(raw, shape, RAW), progress)
    part = ids[shared.in_first]
    where = np.nonzero(part)
    voxels = np.ravel_multi_index(tuple(np.add(where, corner_of(shared.in_second)[:, None])), shape)
    values = part[where]
    widths = (
        np.multiply(shape_of(box), size).max() for box in ndimage.find_objects(dense_ids(ids))
    )
    several = len(values) and values.min() < values.max() <= MOST_CLASSES
    if names is None and not (several and max(widths) > _WIDEST_NM):
        return Painted(voxels, np.zeros(len(voxels), np.uint8), ("synapse",))
    taken = usual_names(int(values.max(initial=0))) if names is None else checked_names(names)
    if (own := synapse_class(taken)) < 0 or values.max(initial=0) > len(taken):
        raise InputError(
            f"it is not clear which class of {PAINT} is the synapses",
            ("give ", Setting("class_names"), " one name for each, with synapse among them"),
        )
    if names is None:
        notify(
            progress,
            f"class {own + 1} is taken for the synapses",
            ("or give ", Setting("class_names")),
        )
    return Painted(voxels, values.astype(np.uint8) - 1, taken)
