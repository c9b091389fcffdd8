"""What a figure is to show, as plain values, and drawing that in a worker."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from napari_emseg.core.progress import Progress, notify
from napari_emseg.measure.colouring import all_different
from napari_emseg.proofread import Column
from napari_emseg.widgets.common.drawing import films
from napari_emseg.widgets.common.drawing.page import Page
from napari_emseg.widgets.common.drawing.pixels import rgb_of
from napari_emseg.widgets.common.drawing.scene import points_of
from napari_emseg.widgets.common.drawing.sections import Section, SectionPicture
from napari_emseg.widgets.common.drawing.surfaces import ColouredSurface, balls, tubes
from napari_emseg.widgets.results.figures.legends import Legend, key, paint_legends, scheme_of
from napari_emseg.widgets.results.figures.subjects import ProjectSubject, Subject

_LEGEND_SHARE = 0.23
_SITES = (("presynaptic", "#e41a1c"), ("postsynaptic", "#2b3bff"))
# Radii, as shares of the scene's longest side, so that they show at any scale.
_SKELETON_RADIUS, _SYNAPSE_RADIUS = 0.003, 0.011
_SKELETON_SHADE = 0.75


@dataclass(frozen=True, kw_only=True)
class SceneFigure:
    """Neurons in 3D.

    Attributes:
        chosen: Ids, or how many of the largest.
        rgb: The layer's colours, which `colour_by` overrules.
        opacities: Of those that have another than `opacity`.
        drawn: Is filled with each neuron's colour.
    """

    subject: Subject
    chosen: Sequence[int] | int
    view: np.ndarray
    rgb: Callable[[np.ndarray], np.ndarray]
    colour_by: Column | None = None
    all_different: bool = True
    legend: bool = True
    opacity: float = 1.0
    opacities: Mapping[int, float] = field(default_factory=dict)
    skeletons: bool = False
    synapses: bool = False
    section: Section | None = None
    drawn: dict[int, np.ndarray] = field(default_factory=dict)

    def __call__(self, page: Page, frames: int, progress: Progress) -> films.Film:
        """A turntable, which with one frame is a picture."""
        subject, legends = self.subject, []
        neurons = subject.find(self.chosen, progress)
        if self.colour_by is None:
            colours = self.rgb(np.array(neurons, np.uint64))
            if self.all_different:
                kept = subject.have_chosen_colours(neurons)
                colours[~kept] = all_different(np.r_[colours[kept], colours[~kept]])[kept.sum() :]
        else:
            colours, legend = scheme_of(subject, self.colour_by, neurons, progress)
            legends.append(legend)
        self.drawn.update(zip(neurons, colours, strict=True))
        opacities = [self.opacities.get(neuron, self.opacity) for neuron in neurons]
        solids = list(map(ColouredSurface, subject.surfaces(neurons, progress), colours, opacities))
        side = float(np.ptp(points_of(solids), axis=0).max())
        if self.skeletons:
            for skeleton, rgb in zip(subject.skeletons(neurons, progress), colours, strict=True):
                linked, points = skeleton.parents >= 0, skeleton.points
                ends = points[linked], points[skeleton.parents[linked]]
                lines = tubes(*ends, _SKELETON_RADIUS * side)
                solids.append(ColouredSurface(lines, _SKELETON_SHADE * rgb))
        if self.synapses and isinstance(subject, ProjectSubject):
            found = {site: subject.synapses(neurons, at) for at, site in enumerate(_SITES)}
            if found := {site: points for site, points in found.items() if len(points)}:
                legends.append(key("Synapses", list(found)))
            else:
                notify(progress, "these neurons have no synapses")
            for (_, colour), points in found.items():
                sites = balls(points, _SYNAPSE_RADIUS * side)
                solids.append(ColouredSurface(sites, rgb_of(colour), untinted=True))
        legends = legends if self.legend else []
        page, sheet = _with_room_for(legends, page), None
        page = dataclasses.replace(page, in_nm=subject.volume.voxel_size is not None)
        if self.section is not None:
            sheet = self.section.sheet(page.room(self.section.window.extent), subject.volume.offset)
        return _with(legends, films.turntable(page, solids, self.view, frames, sheet))


@dataclass(frozen=True, kw_only=True)
class SectionFigure:
    """A section, or with several frames a fly-through. `colour_by` needs the `subject`."""

    section: Section
    subject: Subject | None = None
    colour_by: Column | None = None
    legend: bool = True

    def __call__(self, page: Page, frames: int, progress: Progress) -> films.Film:
        """A fly-through has one scale for all its sections."""
        section, overlay, legends = self.section, self.section.overlay, []
        if self.subject is not None and self.colour_by is not None and overlay is not None:
            neurons = self.subject.find(None, progress)
            if frames == 1:
                share = _LEGEND_SHARE * self.legend
                shape = dataclasses.replace(page, panel=share).room(section.window.extent)
                picture = SectionPicture(section._replace(greys=None), shape)
                in_sight = set(np.unique(picture.ids_in(overlay.volume.data)).tolist())
                neurons = [neuron for neuron in neurons if neuron in in_sight] or neurons[:1]
            colours, legend = scheme_of(self.subject, self.colour_by, neurons, progress)
            known, none = dict(zip(neurons, colours, strict=True)), np.zeros(3)
            overlay = overlay._replace(
                rgb=lambda ids: np.array([known.get(neuron, none) for neuron in ids.tolist()]),
                borders=True,
            )
            section, legends = section._replace(overlay=overlay), [legend] * self.legend
        page = _with_room_for(legends, page)
        if frames == 1:
            return _with(legends, films.still(page, section))
        return _with(legends, films.fly_through(page, section, frames))


def _with_room_for(legends: Sequence[Legend], page: Page) -> Page:
    return dataclasses.replace(page, panel=_LEGEND_SHARE if legends else 0)


def _with(legends: Sequence[Legend], film: films.Film) -> films.Film:
    panel = partial(paint_legends, legends)
    return dataclasses.replace(film, draw=lambda at: film.draw(at)._replace(panel=panel))
