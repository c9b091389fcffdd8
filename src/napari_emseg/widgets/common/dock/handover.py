"""What one dock asks of another. The sender knows the request, and nothing of who takes it."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from napari import Viewer
from napari.layers import Layer

from napari_emseg.core.messages import Message
from napari_emseg.core.volume import Volume
from napari_emseg.model.model import Model
from napari_emseg.proofread import Project
from napari_emseg.widgets.common.dock.docking import raised_dock


class Handover:
    """A request to the dock of this title, which has said by `Dock.receive` how it answers."""

    dock: ClassVar[str]


@dataclass(frozen=True)
class ProofreadNeurons(Handover):
    """Start a project from the neurons in a layer."""

    dock = "Proofread"
    layer: Layer


@dataclass(frozen=True)
class ShowProject(Handover):
    """Take up a project that has just been made."""

    dock = "Proofread"
    project: Project
    notice: Message | None = None


@dataclass(frozen=True)
class ExportProject(Handover):
    """Offer the exports of the open project."""

    dock = "Results"


@dataclass(frozen=True)
class AddObjects(Handover):
    """Give the project of the image `raw` the objects of a class, in place of any that it has."""

    dock = "Results"
    raw: Layer
    ids: Volume
    class_name: str


@dataclass(frozen=True)
class AddSynapses(Handover):
    """Give the project of the image `raw` the synapses of a table that we have written."""

    dock = "Results"
    raw: Layer
    table: Path


@dataclass(frozen=True)
class FindSynapses(Handover):
    """Find those of the open project."""

    dock = "Results"


@dataclass(frozen=True)
class ReviewSynapses(Handover):
    """Ask about the open project's found synapses, or those of one connection between two ids."""

    dock = "Proofread"
    connection: tuple[int, int] | None = None


@dataclass(frozen=True)
class OutlineCells(Handover):
    """Start to outline cells in an image."""

    dock = "Annotate"
    raw: Layer | None


@dataclass(frozen=True)
class PaintClasses(Handover):
    """Start to paint classes on an image, with the features of a boundary method."""

    dock = "Annotate"
    raw: Layer | None
    features: str


@dataclass(frozen=True)
class CompareClassifiers(Handover):
    """Compare a model's membranes with another's, on the view."""

    dock = "Boundary classifiers"
    model: Model


@dataclass(frozen=True)
class LearnFromNeurons(Handover):
    """Get ready to train on labelled neurons.

    Attributes:
        learn: A merging method's name, "edges" for the edge classifiers, or "" for boundaries.
    """

    dock = "Boundary classifiers"
    labels: Layer | None = None
    hint: str = ""
    learn: str = ""


def hand_over(viewer: Viewer, request: Handover) -> None:
    """Bring the request's dock to the front, and let it answer."""
    raised_dock(viewer, request.dock).receivers[type(request)](request)
