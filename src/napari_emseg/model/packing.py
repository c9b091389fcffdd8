"""A model's parts as the contents of its file, and back."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.agglomerate import methods as agglomeration
from napari_emseg.agglomerate.second_classifier import SecondClassifier
from napari_emseg.agglomerate.voxel_method import voxel_method_class
from napari_emseg.boundaries import methods as boundaries
from napari_emseg.boundaries.classes import checked_names
from napari_emseg.boundaries.resample import VoxelRange
from napari_emseg.core.arrays import arrays_under
from napari_emseg.core.errors import InputError, later_release
from napari_emseg.core.forest import checked_forest
from napari_emseg.core.messages import Message
from napari_emseg.core.volume import checked_voxel_size
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.graph.features import FEATURE_SET, FEATURES
from napari_emseg.graph.local.groups import GROUPS
from napari_emseg.model.archive import Archive
from napari_emseg.model.contents import ModelContents, StoredPredictor
from napari_emseg.restoration.options import RestoreOptions

_INNER_MODELS = ("general", "guide")


def packed(contents: ModelContents) -> Archive:
    """In the present format."""
    manifest: dict[str, Any] = {
        "voxel_size": contents.voxel_size,
        "fragments": dataclasses.asdict(contents.fragments),
        "method": contents.method,
        "thresholds": dict(contents.thresholds),
    }
    arrays: dict[str, np.ndarray] = {}
    if contents.classes:
        manifest["classes"] = contents.classes
    if contents.boundaries is not None:
        method, settings, own = contents.boundaries
        manifest["boundaries"] = {"method": method, "settings": settings}
        arrays |= {f"boundaries/{name}": array for name, array in own.items()}
    if contents.forest is not None:
        manifest["edges"] = {"features": FEATURE_SET}
        arrays |= {f"edges/{name}": array for name, array in contents.forest._asdict().items()}
    if contents.second_classifier is not None:
        manifest["judge"], learnt = contents.second_classifier.state()
        arrays |= {f"judge/{name}": array for name, array in learnt.items()}
    if contents.synapses is not None:
        manifest["synapses"] = {"features": contents.synapses.feature_set}
        arrays |= {f"synapses/{name}": array for name, array in vars(contents.synapses).items()}
    for method, state in contents.learnt.items():
        key = agglomeration.METHODS[method].stored_as
        settings, weights = voxel_method_class(method).store(state, contents.network)
        manifest |= {key: settings} if settings else {}
        arrays |= {f"{key}/{name}": array for name, array in weights.items()}
    if contents.restoration != RestoreOptions():
        manifest["restoration"] = dataclasses.asdict(contents.restoration)
    if contents.voxel_range is not None:
        manifest["voxel_range"] = contents.voxel_range
    for name in _INNER_MODELS:
        if (inner := getattr(contents, name)) is not None:
            manifest[name], learnt, _ = packed(inner)
            arrays |= {f"{name}/{key}": array for key, array in learnt.items()}
    return Archive(manifest, arrays, contents.card)


def unpacked(archive: Archive, path: Path) -> ModelContents:
    """The inverse of `packed`. A damaged archive raises what `damage_named` expects."""
    manifest, arrays, card = archive

    def known(name: str, names: Any) -> str:
        if name not in names:
            raise later_release(path, name)
        return name

    stored, forest, second_classifier, synapses = None, None, None, None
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
        second_classifier = SecondClassifier.from_state(entry, arrays_under("judge/", arrays))
    if entry := manifest.get("synapses"):
        # Imported here, to spare segmenting its loading.
        from napari_emseg.detection.synapses.detector import SynapseDetector

        known(entry["features"], [SynapseDetector.feature_set])
        synapses = SynapseDetector.from_arrays(arrays_under("synapses/", arrays))
    method = known(manifest["method"], agglomeration.METHODS)
    thresholds = {name: float(value) for name, value in manifest["thresholds"].items()}
    try:
        if method not in thresholds or not all(0 <= value <= 1 for value in thresholds.values()):
            raise ValueError("its thresholds are not sound")
        voxel_size = checked_voxel_size(manifest["voxel_size"])
        fragments = FragmentOptions(**manifest["fragments"])
        restoration = RestoreOptions(**manifest.get("restoration", {}))
        classes = checked_names(manifest.get("classes", ()))
        sizes = [checked_voxel_size(size) for size in manifest.get("voxel_range", ())]
        if stored and "layout" in stored.settings:
            checked_voxel_size(stored.settings["layout"])
    except InputError as error:  # here it is the file that is at fault, not a flag
        raise ValueError(Message(error.message.cause)) from error
    contents = ModelContents(
        voxel_size=voxel_size,
        boundaries=stored,
        fragments=fragments,
        forest=forest,
        method=method,
        thresholds=thresholds,
        card=card,
        second_classifier=second_classifier,
        classes=classes,
        restoration=restoration,
        voxel_range=VoxelRange(*sizes) if sizes else None,
        general=_inner_model(archive, "general", path),
        guide=_inner_model(archive, "guide", path),
        synapses=synapses,
    )
    learnt = {}
    for name, declared in agglomeration.METHODS.items():
        key = declared.stored_as
        state = manifest.get(key) or {}, arrays_under(f"{key}/", arrays)
        if key and any(state):
            learnt[name] = voxel_method_class(name).load(state, contents.network)
    return dataclasses.replace(contents, learnt=learnt)


def _inner_model(archive: Archive, name: str, path: Path) -> ModelContents | None:
    if not (manifest := archive.manifest.get(name)):
        return None
    if any(key in manifest for key in _INNER_MODELS):
        raise ValueError(f"its {name} model holds further models")
    inner = unpacked(Archive(manifest, arrays_under(f"{name}/", archive.arrays), ""), path)
    if inner.network is None:
        raise ValueError(f"its {name} model has no network")
    return inner
