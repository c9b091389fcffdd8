"""What training learns, and segmenting needs."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.agglomerate import methods as agglomeration
from napari_emseg.agglomerate.celis.energies import Energies
from napari_emseg.agglomerate.celis.options import KINDS
from napari_emseg.agglomerate.judge import Judge
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.boundaries import methods as boundaries
from napari_emseg.boundaries.classes import checked_names
from napari_emseg.boundaries.convnet.options import ConvnetOptions
from napari_emseg.boundaries.method import Pretrained
from napari_emseg.core.arrays import arrays_under
from napari_emseg.core.errors import InputError, absent, damaged_model
from napari_emseg.core.forest import Forest, checked_forest
from napari_emseg.core.volume import VoxelSize, checked_voxel_size
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.graph.features import FEATURE_SET, FEATURES
from napari_emseg.graph.local.groups import GROUPS
from napari_emseg.io.atomic import require_new_file
from napari_emseg.io.damage import damage_named
from napari_emseg.pipeline.archive import Archive, read_archive, write_archive
from napari_emseg.restoration.options import RestoreOptions

SUFFIX = ".emseg-model"
BUNDLED = Path(__file__).parent / f"bundled{SUFFIX}"


class StoredPredictor(NamedTuple):
    """A boundary method's name and state."""

    method: str
    settings: dict[str, Any]
    arrays: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class Parts:
    """The inside of a model, which is not public."""

    voxel_size: VoxelSize
    boundaries: StoredPredictor | None
    fragments: FragmentOptions
    forest: Forest | None
    method: str
    thresholds: Mapping[str, float]
    card: str
    classes: tuple[str, ...] = ()
    judge: Judge | None = None
    energies: Energies | None = None
    tracker: Mapping[str, np.ndarray] | None = None
    restoration: RestoreOptions = dataclasses.field(default_factory=RestoreOptions)

    @cached_property
    def predictor(self) -> Any:
        """The `BoundaryPredictor`, which is a `ClassPredictor` if there are `classes`.

        It is built on first use, so that other work needs no torch.
        """
        if self.boundaries is None:
            raise InputError(
                "this model was trained on given boundaries and cannot find its own; "
                "give --boundaries, or use another model"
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
    def network(self) -> Pretrained | None:
        """The affinity network, if that is what finds the boundaries."""
        if self.boundaries is None or self.boundaries.method != "convnet" or self.classes:
            return None
        width = self.boundaries.settings.get("width", ConvnetOptions().width)
        return Pretrained(self.voxel_size, width, self.boundaries.arrays)

    def with_restoration(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """`options`, with the model's own way of restoring where they say nothing of it."""
        return {**options, **dataclasses.asdict(self.restoration.updated(options))}

    def agglomeration(self, chosen: AgglomerationOptions) -> AgglomerationOptions:
        """`chosen`, with the model's own method and threshold where it has none."""
        method = chosen.method or self.method
        first, flag = method, "--method"
        if agglomeration.METHODS[method].shapes and chosen.celis_start != "fragments":
            first, flag = chosen.celis_start, "--celis-start"
        if agglomeration.METHODS[first].learned and self.forest is None:
            raise InputError(
                f"this model has no edge classifier, which {first} needs; use {flag} mean"
            )
        tuned = {name: m.usual_threshold for name, m in agglomeration.METHODS.items()}
        tuned |= self.thresholds
        own = AgglomerationOptions(method=method, threshold=tuned[method], veto=tuned["mean"])
        return own.updated(dataclasses.asdict(chosen))


class Model:
    """A trained model. Get one from `train`, `Model.load` or `Model.bundled`."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts

    @property
    def voxel_size(self) -> VoxelSize:
        """The (z, y, x) size in nm of the voxels that it was trained on."""
        return self._parts.voxel_size

    @property
    def method(self) -> str:
        """The agglomeration method that `segment` uses unless told otherwise."""
        return self._parts.method

    @property
    def threshold(self) -> float:
        """The threshold that was tuned for `method`."""
        return self._parts.thresholds[self.method]

    @property
    def classes(self) -> tuple[str, ...]:
        """The names of the channels that `predict` gives, if it was trained on painted classes."""
        return self._parts.classes

    @property
    def card(self) -> str:
        """A description, in Markdown, of how it was trained."""
        return self._parts.card

    @staticmethod
    @cache
    def bundled() -> "Model":
        """The model that ships with the package, for fly FIB-SEM at 10 nm."""
        return Model.load(BUNDLED)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Model":
        """Open a model file. This runs no code from it, so it is safe on files from others."""
        path = Path(path).expanduser()
        if not path.is_file():
            raise absent(f"the model {path}")
        with damage_named(path):
            return Model(_unpacked(read_archive(path), path))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a model file, by custom named `*.emseg-model`."""
        path = Path(path).expanduser()
        require_new_file(path, overwrite)
        write_archive(path, _packed(self._parts))


def parts_of(model: Model | str | os.PathLike[str] | None) -> Parts:
    """The inside of a model, of the model in a file, or for None of the bundled one."""
    if not isinstance(model, Model):
        model = Model.bundled() if model is None else Model.load(model)
    return model._parts


def tracker_of(model: Parts) -> Mapping[str, np.ndarray]:
    """The weights for `3c`. It reads only membranes, so the bundled ones suit any model."""
    return model.tracker or parts_of(None).tracker or {}


def digest_of(model: Parts) -> str:
    """A hash of all that the model does. Its card has no part in that."""
    manifest, arrays, _ = _packed(model)
    digest = hashlib.sha256(json.dumps(manifest, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].tobytes())
    return digest.hexdigest()


def _packed(parts: Parts) -> Archive:
    manifest: dict[str, Any] = {
        "voxel_size": parts.voxel_size,
        "fragments": dataclasses.asdict(parts.fragments),
        "method": parts.method,
        "thresholds": dict(parts.thresholds),
    }
    arrays: dict[str, np.ndarray] = {}
    if parts.classes:
        manifest["classes"] = parts.classes
    if parts.boundaries is not None:
        method, settings, weights = parts.boundaries
        manifest["boundaries"] = {"method": method, "settings": settings}
        arrays |= {f"boundaries/{name}": array for name, array in weights.items()}
    if parts.forest is not None:
        manifest["edges"] = {"features": FEATURE_SET}
        arrays |= {f"edges/{name}": array for name, array in parts.forest._asdict().items()}
    if parts.judge is not None:
        manifest["judge"], learnt = parts.judge.state()
        arrays |= {f"judge/{name}": array for name, array in learnt.items()}
    if parts.energies is not None:
        manifest["celis"], learnt = parts.energies.state(parts.network)
        arrays |= {f"celis/{name}": array for name, array in learnt.items()}
    if parts.restoration != RestoreOptions():
        manifest["restoration"] = dataclasses.asdict(parts.restoration)
    arrays |= {f"tracker/{name}": array for name, array in (parts.tracker or {}).items()}
    return Archive(manifest, arrays, parts.card)


def _unpacked(archive: Archive, path: Path) -> Parts:
    manifest, arrays, card = archive

    def known(name: str, names: Any) -> str:
        if name not in names:
            raise InputError(
                f"{path} uses {name!r}, which this release lacks; upgrade napari-emseg"
            )
        return name

    stored, forest, judge = None, None, None
    if entry := manifest.get("boundaries"):
        method = known(entry["method"], boundaries.METHODS)
        stored = StoredPredictor(
            method, dict(entry["settings"]), arrays_under("boundaries/", arrays)
        )
    if entry := manifest.get("edges"):
        known(entry["features"], [FEATURE_SET])
        forest = checked_forest(arrays_under("edges/", arrays), FEATURES)
    if entry := manifest.get("judge"):
        for group in entry["groups"]:
            known(group, GROUPS)
        judge = Judge.from_state(entry, arrays_under("judge/", arrays))
    method = known(manifest["method"], agglomeration.METHODS)
    thresholds = {name: float(value) for name, value in manifest["thresholds"].items()}
    try:
        if method not in thresholds or not all(0 <= value <= 1 for value in thresholds.values()):
            raise ValueError("its thresholds are not sound")
        voxel_size = checked_voxel_size(manifest["voxel_size"])
        fragments = FragmentOptions(**manifest["fragments"])
        restoration = RestoreOptions(**manifest.get("restoration", {}))
        classes = checked_names(manifest.get("classes", ()))
    except InputError as error:  # here it is the file that is at fault, not a flag
        raise ValueError(str(error).partition(";")[0]) from error
    parts = Parts(
        voxel_size=voxel_size,
        boundaries=stored,
        fragments=fragments,
        forest=forest,
        method=method,
        thresholds=thresholds,
        card=card,
        judge=judge,
        classes=classes,
        tracker=arrays_under("tracker/", arrays) or None,
        restoration=restoration,
    )
    if not (entry := manifest.get("celis")):
        return parts
    for name in entry["descriptors"]:
        known(name, KINDS)
    energies = Energies.from_state(entry, arrays_under("celis/", arrays), parts.network)
    return dataclasses.replace(parts, energies=energies)
