"""The tables of neurons, synapses and objects. Only neurons that have changed are measured."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.core.lazy import Relabelled
from napari_emseg.core.progress import Progress
from napari_emseg.core.threads import in_threads_reporting
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE, VoxelSize
from napari_emseg.measure.contact_areas import contact_areas
from napari_emseg.measure.morphometry import Morphometry, morphometry_of
from napari_emseg.proofread.edits.columns import OBJECT, SynapseStatus
from napari_emseg.proofread.edits.edit import Annotation
from napari_emseg.proofread.objects import ObjectClass, column_stem
from napari_emseg.proofread.snapshot import Snapshot
from napari_emseg.proofread.wiring import area_unit

Table = dict[str, np.ndarray]
"""Columns by their names."""

Measured = dict[tuple[int, VoxelSize], Morphometry]
"""By a neuron's fingerprint and the voxel size. It outlives edits, so an undo measures nothing."""


class Column(NamedTuple):
    """One of the table of neurons.

    Attributes:
        stem: Its name, without the unit.
        caption: The same for the window.
        values: One for each of a measurer's bodies. Lengths are in nm.
        power: 1 for a length, 2 for an area and 3 for a volume.
        applies: Whether a project has it.
        share: Whether it is a share from 0 to 1. Other numbers with no unit are whole.
    """

    stem: str
    caption: str
    values: Callable[["Measurer"], Any]
    power: int = 0
    applies: Callable[["Measurer"], bool] = lambda _: True
    share: bool = False


def _signed(ids: np.ndarray) -> np.ndarray:
    """As signed numbers if they fit, since pandas joins those with unsigned ones as floats."""
    return ids.astype(np.int64) if ids.max(initial=0) < 2**63 else ids


def _shape(stem: str, caption: str, power: int = 0) -> Column:
    def values(of: "Measurer") -> np.ndarray:
        kind = Morphometry.__annotations__[stem]
        return np.array([getattr(of.measured[key], stem) for key in of.keys(of.bodies)], kind)

    return Column(stem, caption, values, power)


def _synapses(stem: str, caption: str, side: int) -> Column:
    def values(of: "Measurer") -> np.ndarray:
        owners = of.snapshot.body[of.synapses["fragments"][:, side]]
        return np.bincount(owners, minlength=len(of.snapshot.ids))[of.bodies]

    return Column(stem, caption, values, applies=lambda of: len(of.synapses) > 0)


def _of_objects(objects: ObjectClass) -> tuple[Column, Column]:
    """An object counts whole for its neuron, so one that is larger than that fills it."""

    def summed(of: "Measurer", weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(objects.holders, weights, len(of.snapshot.ids))[of.bodies]

    def fraction(of: "Measurer") -> np.ndarray:
        voxels = summed(of, objects.edit.objects["voxels"])
        return np.minimum(voxels / of.snapshot.sizes[of.bodies], 1)

    name = objects.edit.object_class
    stem, caption = column_stem(name), name[0].upper() + name[1:]
    return (
        Column(f"{stem}_count", f"{caption}, count", summed),
        Column(f"{stem}_volume_fraction", f"{caption}, volume fraction", fraction, share=True),
    )


def _annotation(stem: str, caption: str) -> Column:
    def values(of: "Measurer") -> np.ndarray:
        said = (of.snapshot.annotations.get(body, Annotation()) for body in of.bodies.tolist())
        return np.array([getattr(one, stem) for one in said], object)

    return Column(stem, caption, values)


NEURON_COLUMNS = (
    Column("neuron", "Neuron", lambda of: of.ids(of.bodies)),
    Column("voxels", "Voxels", lambda of: of.snapshot.sizes[of.bodies]),
    Column(
        "volume",
        "Volume",
        lambda of: of.snapshot.sizes[of.bodies] * np.prod(of.size),
        power=3,
        applies=lambda of: of.voxel_size is not None,
    ),
    _annotation("status", "Status"),
    _annotation("note", "Note"),
    _shape("cable_length", "Cable length", 1),
    _shape("surface", "Surface", 2),
    _shape("mean_radius", "Mean radius", 1),
    _shape("max_radius", "Greatest radius", 1),
    _shape("branch_points", "Branch points"),
    _shape("tips", "Tips"),
    _shape("leaves_volume", "Leaves the volume"),
    _synapses("synapses_in", "Synapses in", 1),
    _synapses("synapses_out", "Synapses out", 0),
    _annotation("type", "Type"),
)


@dataclass(frozen=True, eq=False)
class Measurer:
    """Works on a snapshot, so that a worker can measure while the user edits on.

    Attributes:
        voxel_size: Without one, lengths are given in voxels.
        first: The first voxel, from the dataset's origin. The tables' voxels count from there.
        bodies: Those of the table's rows.
        synapses: The rows of those that count.
        measured: What is known already. It is added to, also by a job that is then cancelled.
    """

    snapshot: Snapshot
    voxel_size: VoxelSize | None
    first: np.ndarray
    bodies: np.ndarray
    synapses: np.ndarray
    object_classes: Sequence[ObjectClass]
    measured: Measured

    @property
    def size(self) -> VoxelSize:
        """The voxel size to work with."""
        return self.voxel_size or ASSUMED_VOXEL_SIZE

    @property
    def columns(self) -> dict[str, Column]:
        """The table's, by their names."""
        every = *NEURON_COLUMNS, *(c for one in self.object_classes for c in _of_objects(one))
        return {self._name(c.stem, c.power): c for c in every if c.applies(self)}

    def unmeasured(self) -> list[int]:
        """The bodies whose shapes are not known yet."""
        bodies = zip(self.bodies.tolist(), self.keys(self.bodies), strict=True)
        return [body for body, key in bodies if key not in self.measured]

    def neurons(self, progress: Progress) -> Table:
        """A row for each of the bodies."""

        def measure(body: int) -> None:
            (key,) = self.keys([body])
            self.measured[key] = morphometry_of(self.snapshot.solid_of(body), np.array(self.size))

        # Neighbours one after another, while their chunks are still in memory.
        boxes = self.snapshot.boxes
        if bodies := sorted(self.unmeasured(), key=lambda body: (boxes[body, :3] // 128).tolist()):
            in_threads_reporting(measure, bodies, "Measuring", progress)
        return {name: self._in_unit(c.values(self), c.power) for name, c in self.columns.items()}

    def contacts(self, progress: Progress) -> Table:
        """A row for each two neurons that touch, if either is of the bodies. The largest lead."""
        bodies = Relabelled(self.snapshot.fragments, self.snapshot.body)
        pairs, areas = contact_areas(bodies, np.array(self.size), progress)
        order = np.argsort(-areas, kind="stable")
        order = order[np.isin(pairs[order], self.bodies).any(axis=1)]
        a, b = np.sort(self.ids(pairs[order]), axis=1).T
        area = {self._name("area", 2): self._in_unit(areas[order], 2)}
        return {"neuron_a": a, "neuron_b": b, **area}

    def own_synapses(self) -> np.ndarray:
        """The rows of those from or to one of the bodies."""
        return self.synapses[self._owns(self.snapshot.body[self.synapses["fragments"]])]

    def synapse_table(self) -> Table:
        """A row for each of those. What is not known is NaN."""
        rows = self.own_synapses()
        axes = (f"{side}_{axis}" for side in ("pre", "post") for axis in "zyx")
        table = dict(zip(axes, (rows["sites"] + self.first).reshape(-1, 6).T, strict=True))
        table["pre_neuron"], table["post_neuron"] = self.ids(
            self.snapshot.body[rows["fragments"]]
        ).T
        score, area = (
            np.where(rows[n] > 0, rows[n].astype(float), np.nan) for n in ("score", "area")
        )
        table["score"] = score.round(3)
        if self.voxel_size:
            table["area_nm2"] = (area * area_unit(self.voxel_size)).round()
        words = np.array([status.name.lower() for status in SynapseStatus], object)
        return table | {"status": words[rows["status"]]}

    def object_table(self, progress: Progress) -> Table:
        """A row for each object that one of the bodies holds."""
        chosen = [
            (objects, row)
            for objects in self.object_classes
            for row in np.flatnonzero(self._owns(objects.holders[:, None])).tolist()
        ]
        shapes: dict[int, Morphometry] = {}

        def measure(at: int) -> None:
            shapes[at] = morphometry_of(ObjectClass.solid(*chosen[at]), np.array(self.size))

        def shape(name: str) -> np.ndarray:
            values = [getattr(shapes[at], name) for at in range(len(chosen))]
            return np.array(values, Morphometry.__annotations__[name])

        if chosen:
            in_threads_reporting(measure, range(len(chosen)), "Measuring", progress)
        rows = np.array([objects.edit.objects[row] for objects, row in chosen], OBJECT)
        volume = {"volume_nm3": rows["voxels"] * np.prod(self.size)} if self.voxel_size else {}
        return {
            "class": np.array([objects.edit.object_class for objects, _ in chosen], object),
            "object": _signed(rows["id"]),
            "neuron": self.ids(np.array([objects.holders[row] for objects, row in chosen], int)),
            "voxels": rows["voxels"],
            **volume,
            self._name("surface", 2): self._in_unit(shape("surface"), 2),
            self._name("length", 1): self._in_unit(shape("cable_length"), 1),
            **dict(zip("zyx", (rows["samples"][:, 0] + self.first).T, strict=True)),
            "leaves_volume": shape("leaves_volume"),
        }

    def ids(self, bodies: np.ndarray) -> np.ndarray:
        """Those of some bodies, for a table."""
        return _signed(self.snapshot.ids[bodies])

    def keys(self, bodies: Sequence[int] | np.ndarray) -> list[tuple[int, VoxelSize]]:
        """Theirs in `measured`."""
        return [(mark, self.size) for mark in self.snapshot.fingerprints[bodies].tolist()]

    def _owns(self, bodies: np.ndarray) -> np.ndarray:
        """For each row, whether it has one of ours. Those of all neurons take what has none too."""
        everything = len(self.bodies) == np.count_nonzero(self.snapshot.sizes)
        return np.logical_or(np.isin(bodies, self.bodies).any(axis=1), everything)

    def _name(self, stem: str, power: int) -> str:
        unit = "nm" if self.voxel_size else "voxels"
        return f"{stem}_{unit}{power if power > 1 else ''}" if power else stem

    def _in_unit(self, values: Any, power: int) -> Any:
        return values / self.size[0] ** power if power and not self.voxel_size else values
