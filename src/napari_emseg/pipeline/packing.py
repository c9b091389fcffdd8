"""A model's parts as the contents of its file, and back."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.agglomerate import methods as agglomeration
from napari_emseg.agglomerate.celis.energies import Energies
from napari_emseg.agglomerate.celis.options import KINDS
from napari_emseg.agglomerate.judge import Judge
from napari_emseg.boundaries import methods as boundaries
from napari_emseg.boundaries.classes import checked_names
from napari_emseg.core.arrays import arrays_under
from napari_emseg.core.errors import InputError
from napari_emseg.core.forest import checked_forest
from napari_emseg.core.volume import checked_voxel_size
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.graph.features import FEATURE_SET, FEATURES
from napari_emseg.graph.local.groups import GROUPS
from napari_emseg.pipeline.archive import Archive
from napari_emseg.pipeline.parts import Parts, StoredPredictor
from napari_emseg.restoration.options import RestoreOptions


def packed(parts: Parts) -> Archive:
    """In the present format."""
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


def unpacked(archive: Archive, path: Path) -> Parts:
    """The inverse of `packed`. A damaged archive raises what `damage_named` expects."""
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
