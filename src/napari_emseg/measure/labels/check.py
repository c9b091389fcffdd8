"""The one check that a user's labels are ids, and lie on their image. It reads only a sample."""

import numpy as np

from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array, LazyArray
from napari_emseg.core.messages import Setting, Text, joined
from napari_emseg.core.progress import Progress, notify
from napari_emseg.measure.labels import meaning
from napari_emseg.measure.labels.fit import Fit, Marks, Pose, fit_of
from napari_emseg.measure.labels.options import LabelOptions, TruthOptions
from napari_emseg.measure.labels.sample import Window, walls_of, windows_of


class Reference:
    """What labels should lie on: an EM image of their shape, or `ids` such as a segmentation."""

    def __init__(self, data: Array, name: str, *, ids: bool = False) -> None:
        self.data, self.name, self._ids = data, name, ids

    def require_fit(self, windows: list[Window], name: str, marks: Marks = walls_of) -> Fit:
        """Raise `InputError` if the labels would fit far better in another place."""
        fit = fit_of(windows, marks, self.data, walls_of if self._ids else np.asarray)
        if fit.better:
            raise refusal(
                f"{name} does not lie on {self.name}, and would if it were {fit.better}",
                "line the two up, as tools differ in their axes and offsets",
            )
        return fit

    def shows_cells_in(self, id: int, windows: list[Window]) -> bool:
        """Whether there seem to be several where the labels have this one id."""
        under = [v for window in windows if (v := Pose().under(window, self.data)) is not None]
        holds = meaning.holds_segments if self._ids else meaning.holds_membranes
        return holds(id, [window.ids for window in windows], under)


def require_ids_on(reference: Reference, labels: Array, name: str, options: LabelOptions) -> None:
    """Raise `InputError` if (z, y, x) `labels` of any kind are blurred or misplaced."""
    if options.label_check == "check" and (windows := windows_of(labels, name)):
        _require_sharp(windows, name)
        reference.require_fit(windows, name)


def require_ids(labels: Array, name: str, options: LabelOptions) -> None:
    """Raise `InputError` if they are blurred, or are an image."""
    if options.label_check == "check" and (windows := windows_of(labels, name)):
        _require_sharp(windows, name)


def checked_truth(
    truth: Array,
    name: str,
    reference: Reference,
    options: TruthOptions,
    progress: Progress,
    *,
    must_fit: bool = False,
) -> Array:
    """The same for true neurons, which must also be no mask. They come back with a background of 0.

    Args:
        must_fit: Also refuse labels that fit in no place. A segmentation may just be poor.
    """
    truth = _without(options.background, truth)
    if options.label_check == "skip" or not (windows := windows_of(truth, name)):
        return truth
    _require_sharp(windows, name)
    if meaning.are_mask([window.ids for window in windows]):
        raise refusal(
            f"{name} seems to be a mask or classes, as one id marks many separate cells",
            "give each neuron an id of its own",
        )
    if reference.require_fit(windows, name).unrelated and must_fit:
        raise refusal(
            f"{name} does not lie on {reference.name}: its borders follow no membranes",
            "give the labels of these very voxels, at the same voxel size",
        )
    if options.background is None:
        truth = _without(_background(windows, name, reference, progress), truth)
    return truth


def refusal(cause: str, cure: Text) -> InputError:
    """One that the user can overrule."""
    return InputError(
        cause, joined(cure, (", or if all is right, use ", Setting("label_check", "skip")))
    )


def _require_sharp(windows: list[Window], name: str) -> None:
    if meaning.are_blurred([window.ids for window in windows]):
        raise refusal(
            f"{name} holds blurred values, not ids, as after JPEG or interpolation",
            "save labels without loss, and resize them by nearest neighbour",
        )


def _background(
    windows: list[Window], name: str, reference: Reference, progress: Progress
) -> int | None:
    """The id to take for 0, if that is certain. If it is only likely, the user must say."""
    found = meaning.background_of([window.ids for window in windows])
    if found is None or not (found.thin or reference.shows_cells_in(found.id, windows)):
        return None
    cause = f"id {found.id} of {name} lies between all the others, like a background"
    as_neuron = ("if it is a neuron, use ", Setting("background", 0))
    if not (found.thin or meaning.is_white(found.id)):
        unlabelled = ("if it means unlabelled, use ", Setting("background", found.id), ", and ")
        raise InputError(cause, (*unlabelled, *as_neuron))
    notify(progress, f"{cause}, and is taken for 0", as_neuron)
    return found.id


def _without(id: int | None, labels: Array) -> Array:
    if not id:
        return labels
    view = _Without(id, labels)
    return view[...] if isinstance(labels, np.ndarray) else view


class _Without(LazyArray):
    def __init__(self, id: int, labels: Array) -> None:
        super().__init__(labels.shape, labels.dtype)
        self._id, self._labels = id, labels

    def read(self, box: Box) -> np.ndarray:
        ids = np.asarray(self._labels[box])
        return ids * (ids != self._id)
