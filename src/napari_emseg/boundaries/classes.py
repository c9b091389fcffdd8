"""Painted classes: their names, what they say of boundaries, and how common each one is."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_emseg.core.errors import InputError

USUAL_NAMES = ("membrane", "cytoplasm", "mitochondrion", "synapse")
MOST_CLASSES = 30
_LONGEST_NAME = 60
_RAREST, _RAREST_MEMBRANE = 0.005, 0.08
_SHARE_POWER = 0.7
_PAINTED_SAY, _SURE_MEMBRANE, _TRACE = 0.3, 0.8, 0.1


class Painted(NamedTuple):
    """Painted voxels, as sorted flat indices, and each one's class, counted from 0."""

    voxels: np.ndarray
    classes: np.ndarray
    names: tuple[str, ...]

    def counts(self) -> np.ndarray:
        """The voxels of each class."""
        return np.bincount(self.classes, minlength=len(self.names))

    def within(self, tissue: np.ndarray) -> "Painted":
        """Without the voxels outside a (z, y, x) mask."""
        kept = tissue.ravel()[self.voxels]
        return Painted(self.voxels[kept], self.classes[kept], self.names)

    def require_two_classes(self) -> None:
        """Raise `InputError` unless there is something to tell apart."""
        found = [name for name, count in zip(self.names, self.counts(), strict=True) if count]
        if len(found) < 2:
            state = f"only {found[0]} is painted" if found else "nothing is painted"
            raise InputError(
                f"{state}", "paint at least two classes, such as membrane and cytoplasm"
            )


def usual_names(count: int) -> tuple[str, ...]:
    """The names of classes 1 to `count`, where the user gave none."""
    further = (f"class {number}" for number in range(len(USUAL_NAMES) + 1, count + 1))
    return (*USUAL_NAMES, *further)[:count]


def checked_names(names: Sequence[str]) -> tuple[str, ...]:
    """`names` without outer spaces, or an `InputError`."""
    if isinstance(names, str) or not all(isinstance(name, str) for name in names):
        raise InputError("the class names are not a list of words", "give one name for each class")
    names = tuple(" ".join(name.split()) for name in names)
    if len(names) > MOST_CLASSES:
        raise InputError(f"there are {len(names)} classes", f"use at most {MOST_CLASSES}")
    for index, name in enumerate(names):
        if not 0 < len(name) <= _LONGEST_NAME:
            raise InputError(
                f"the name of class {index + 1} has {len(name)} letters",
                f"use 1 to {_LONGEST_NAME}",
            )
        if name.casefold() in map(str.casefold, names[:index]):
            raise InputError(f"two classes are named {name}", "give each a name of its own")
    return names


def mitochondrion_channels(names: Sequence[str]) -> list[int]:
    """The classes whose names say that they are mitochondria, unlike "non-mito"."""
    return [k for k, name in enumerate(names) if re.match(r"(?i)(?!no[nt]?[\W_]*mito).*mito", name)]


def boundary_channels(names: Sequence[str]) -> list[int]:
    """The classes that part two neurons. A synapse is painted over the membrane that it hides."""
    membranes = _membrane_channels(names)
    synapses = [k for k, name in enumerate(names) if re.fullmatch("synapses?", name.casefold())]
    return sorted(membranes + synapses) if membranes else []


def _membrane_channels(names: Sequence[str]) -> list[int]:
    named = [k for k, name in enumerate(names) if re.search("membran|boundar", name.casefold())]
    return [k for k in named if k not in mitochondrion_channels(names)]


def guided(painted: np.ndarray, network: np.ndarray, by_section: bool) -> np.ndarray:
    """Affinities from those of painted classes and a network's, which it overwrites.

    A few strokes miss thin membranes and take organelles for thick ones, so the network has the
    larger say. But where it sees any trace of a membrane that the strokes are sure of, that stands.
    Classes that are found `by_section` tell nothing of the step from one section to the next.
    """
    for own, blend in zip(painted[int(by_section) :], network[int(by_section) :], strict=True):
        own = 1 - (1 - own) * np.minimum((1 - blend) / _TRACE, 1)
        blend += _PAINTED_SAY * (own - blend)
        np.minimum(blend, own / (1 - _SURE_MEMBRANE), out=blend)
    return network


def share_logits(probabilities: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """What to add to the logits of a classifier that was taught each class with equal weight.

    Such a classifier finds rare classes far too often. Their true shares are estimated from its
    (class, voxel) `probabilities` on unpainted tissue, by the EM of Saerens et al. (2002). Going
    only part of the way, and no lower than a floor, keeps a rare class from vanishing.
    """
    shares = np.ones((len(probabilities), 1), np.float32)
    floor = np.full_like(shares, _RAREST)
    floor[_membrane_channels(names)[:1]] = _RAREST_MEMBRANE
    for _ in range(20):
        weighted = probabilities * shares
        shares = np.maximum((weighted / weighted.sum(axis=0)).mean(axis=1, keepdims=True), floor)
    return _SHARE_POWER * np.log(shares[:, 0])
