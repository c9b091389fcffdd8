"""A segmentation and its truth, lined up and checked, ready to be scored."""

from typing import Any, NamedTuple

from napari_emseg.core.arrays import as_volume, checked_ids, lazy_labels, load
from napari_emseg.core.blocks import Box, corner_of, moved, shape_of, shared_part
from napari_emseg.core.errors import InputError
from napari_emseg.core.label_habits import (
    Profiles,
    counted_anew,
    outside_notice,
    sampled_pairs,
    section_ids,
    without_outside,
)
from napari_emseg.core.messages import Setting
from napari_emseg.core.placement import Extent, SharedBox, lined_up, part_of
from napari_emseg.core.progress import Progress, notify
from napari_emseg.measure.labels.check import Reference, checked_truth, require_ids
from napari_emseg.measure.labels.options import TruthOptions
from napari_emseg.measure.scores import SEGMENTATION, TRUTH

_AS_THEY_ARE = ("to take the ids as they are, use ", Setting("label_check", "skip"))


class ScoredPair(NamedTuple):
    """Two (z, y, x) label volumes within the box that they share.

    Attributes:
        by_section: The ids of one hold only within a section, so each section is scored alone.
    """

    labels: Any
    truth: Any
    shared: SharedBox
    by_section: bool

    def scored(self) -> tuple[Any, Any]:
        """The two volumes whose ids are compared. By section, they are lazy."""
        if not self.by_section:
            return self.labels, self.truth
        return (
            Profiles(self.labels, SEGMENTATION, zero_is_id=True),
            Profiles(self.truth, TRUTH, zero_is_id=False),
        )

    def require_neurons(self) -> None:
        """Raise `InputError` unless ids name neurons in 3D, as scores of synapses need."""
        if self.by_section:
            raise InputError("NRI needs ids that carry over between sections", _AS_THEY_ARE)


def load_pair(
    segmentation: object,
    truth: object,
    options: TruthOptions,
    progress: Progress,
    lazy: bool = False,
    labelled: Box | None = None,
) -> ScoredPair:
    """If `lazy`, only a sample of their voxels is read and checked.

    Args:
        labelled: A box of the truth, outside which it is known to be 0.
    """
    extents, stacks = [], []
    for source, name in ((segmentation, SEGMENTATION), (truth, TRUTH)):
        stacks.append(lazy_labels(as_volume(source, name).data, name))
        extents.append(Extent(source, stacks[-1].shape, name))
    shared = lined_up(extents[0], extents[1], progress)
    if labelled and 0 not in shape_of(kept := shared_part(shared.in_second, labelled)[0]):
        shared = SharedBox(*(moved(kept, corner_of(box)) for box in shared))
    labels, true_labels = map(part_of, stacks, shared)
    if not lazy:
        labels = checked_ids(load(labels, SEGMENTATION), SEGMENTATION)
        true_labels, outside = without_outside(checked_ids(load(true_labels, TRUTH), TRUTH))
        if outside:
            notify(progress, outside_notice(TRUTH, outside))
    require_ids(labels, SEGMENTATION, options)
    reference = Reference(labels, SEGMENTATION, ids=True)
    true_labels = checked_truth(true_labels, TRUTH, reference, options, progress)
    flat = _flat_one(labels, true_labels, lazy) if options.label_check == "check" else None
    if flat:
        cause = f"the ids of {flat} do not carry over from section to section, so each section "
        notify(progress, cause + "is scored alone, which sees no error between them", _AS_THEY_ARE)
    return ScoredPair(labels, true_labels, shared, bool(flat))


def _flat_one(labels: Any, truth: Any, lazy: bool) -> str | None:
    if section_ids(sampled_pairs(truth, TRUTH)).unrelated or (not lazy and counted_anew(truth)):
        return TRUTH
    # A segmentation with new ids in each section says that nothing goes on, and is scored so.
    return SEGMENTATION if section_ids(sampled_pairs(labels, SEGMENTATION)).reused else None
