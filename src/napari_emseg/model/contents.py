"""The inside of a model."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from napari_emseg.agglomerate import methods as agglomeration
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.second_classifier import SecondClassifier
from napari_emseg.boundaries import methods as boundaries
from napari_emseg.boundaries.convnet.options import ConvnetOptions
from napari_emseg.boundaries.method import BoundaryPredictor, ClassPredictor, Pretrained
from napari_emseg.boundaries.resample import VoxelRange
from napari_emseg.core.errors import InputError, damaged_model, no_edge_classifier
from napari_emseg.core.forest import Forest
from napari_emseg.core.messages import Setting
from napari_emseg.core.volume import VoxelSize
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.restoration.options import RestoreOptions

if TYPE_CHECKING:
    from napari_emseg.detection.synapses.detector import SynapseDetector


class StoredPredictor(NamedTuple):
    """A boundary method's name and state."""

    method: str
    settings: dict[str, Any]
    arrays: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelContents:
    """All that a `Model` holds. It is not public.

    Attributes:
        learnt: By the name of a merge method, what its `VoxelMethod` has learnt.
        voxel_range: Volumes within it are not resampled. Without it, only `voxel_size` is known.
        general: A second model, for the tissue that this one's network does not know.
        guide: For painted classes, a network whose affinities are blended with theirs.
        synapses: A detector of synapses. A model that was taught those holds nothing else.
    """

    voxel_size: VoxelSize
    boundaries: StoredPredictor | None
    fragments: FragmentOptions
    forest: Forest | None
    method: str
    thresholds: Mapping[str, float]
    card: str
    classes: tuple[str, ...] = ()
    second_classifier: SecondClassifier | None = None
    learnt: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    restoration: RestoreOptions = dataclasses.field(default_factory=RestoreOptions)
    voxel_range: VoxelRange | None = None
    general: "ModelContents | None" = None
    guide: "ModelContents | None" = None
    synapses: "SynapseDetector | None" = None

    def __getstate__(self) -> dict[str, object]:
        """A worker builds its own predictor."""
        return {name: value for name, value in vars(self).items() if name != "predictor"}

    @cached_property
    def predictor(self) -> BoundaryPredictor:
        """What finds the boundaries.

        It is built on first use, so that other work needs no torch.
        """
        if self.boundaries is None and self.synapses is not None:
            raise InputError("this model finds only synapses", ("give another ", Setting("model")))
        if self.boundaries is None:
            raise InputError(
                "this model was trained on given boundaries and cannot find its own",
                ("give ", Setting("boundaries"), ", or use another model"),
            )
        method, settings, arrays = self.boundaries
        kind = resolve_name(boundaries.METHODS[method].predictor)
        try:
            predictor = kind.from_state(settings, arrays, self.voxel_size)
            if self.classes and len(getattr(predictor, "taught", ())) != len(self.classes):
                raise ValueError("its classes and their names differ in number")
        except (ValueError, TypeError, KeyError) as error:
            raise damaged_model(error) from error
        return predictor

    @property
    def class_predictor(self) -> ClassPredictor:
        """The `predictor` of a model that has `classes`."""
        assert self.classes
        return cast(ClassPredictor, self.predictor)

    @property
    def network(self) -> Pretrained | None:
        """The affinity network, if that is what finds the boundaries."""
        if self.boundaries is None or self.boundaries.method != "convnet" or self.classes:
            return None
        _, settings, arrays = self.boundaries
        layout = tuple(settings.get("layout", self.voxel_size))
        return Pretrained(layout, settings.get("width", ConvnetOptions().width), arrays)

    def with_network(self, *, general: bool) -> "ModelContents":
        """One of its two models alone, or itself if it has only one."""
        return self if self.general is None else self._networks[general]

    @cached_property
    def _networks(self) -> tuple["ModelContents", "ModelContents"]:
        """They are kept, so that each builds its predictor only once."""
        assert self.general is not None
        learnt = {**self.learnt, **self.general.learnt}
        general = dataclasses.replace(self.general, learnt=learnt, card=self.card)
        return dataclasses.replace(self, general=None), general

    def working_size(self, size: VoxelSize) -> VoxelSize:
        """The voxel size at which it sees a volume of this `size`."""
        return self.voxel_range.nearest(size) if self.voxel_range else self.voxel_size

    @property
    def usable_thresholds(self) -> dict[str, float]:
        """For each merge method that it can run, the tuned threshold or else the usual one."""
        return {
            name: self.thresholds.get(name, method.usual_threshold)
            for name, method in agglomeration.METHODS.items()
            if self.forest is not None or not method.learned
        }

    def agglomeration(self, chosen: AgglomerationOptions) -> AgglomerationOptions:
        """`chosen`, with the model's own method and threshold where it has none."""
        method, tuned = chosen.method or self.method, self.usable_thresholds
        if method not in tuned:
            raise no_edge_classifier(method, "method")
        own = AgglomerationOptions(method=method, threshold=tuned[method], veto=tuned["mean"])
        return own.updated(dataclasses.asdict(chosen))
