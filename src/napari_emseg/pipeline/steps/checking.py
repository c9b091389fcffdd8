"""Whether a result is plainly wrong, judged with no truth from its graph and a sample of raw EM."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.core.blocks import middle_box
from napari_emseg.core.intensity import line_darkness, middle_sample
from napari_emseg.core.messages import Setting
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.graph.statistics import BINS, BOUNDARY, sum_column
from napari_emseg.model.contents import ModelContents
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.quality import QualityWarning, Remedy
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.pipeline.steps.contrast import darkness_of_membranes

_CLEAR, _OPEN = 0.6, 0.2  # mean boundary values of a contact
_MOST_CLEAR_INSIDE, _LEAST_CLEAR_DENSITY = 0.15, 0.006
_MOST_GIVEN_INSIDE = 0.4  # other tools' maps draw the membranes of organelles too
_MOST_OPEN_BETWEEN, _MOST_UNSURE = 0.25, 0.6
_FILLS, _PARTED, _SURELY_DARK = 0.7, 0.45, 0.15
_FEWEST_FRAGMENTS = 30
_SAMPLE_NM = (240, 1600, 1600)
_OUTLINE = "outline a few dozen cells, and train a model on them"

Chain = Callable[[Run, ModelContents, ChainOptions], Segmentation]


class Signs(NamedTuple):
    """What the graph shows of some neurons.

    Attributes:
        largest: The largest neuron's share of the volume.
        clear_inside: The share of the clear membrane's area that lies inside neurons.
        clear_density: That area for each unit of volume. Organelles alone give little.
        open_between: The share of the area between neurons that shows no membrane at all.
    """

    largest: float
    clear_inside: float
    clear_density: float
    open_between: float

    @classmethod
    def of(cls, graph: RegionGraph, table: np.ndarray) -> Self:
        """For the neurons of `table`."""
        volumes = np.bincount(table[1:], graph.region_statistics[1:, 0], 1)
        areas, means = graph.edge_statistics[:, 0], graph.edge_means()
        inside, clear = np.equal(*table[graph.edges.T]), means > _CLEAR
        enclosed, total = areas[inside & clear].sum(), max(volumes.sum(), 1e-9)
        return cls(
            volumes.max() / total,
            enclosed / max(areas[clear].sum(), 1e-9),
            enclosed / total,
            areas[~inside & (means < _OPEN)].sum() / max(areas[~inside].sum(), 1e-9),
        )


def warning_about(
    result: Segmentation, run: Run, options: ChainOptions, chain: Chain
) -> QualityWarning | None:
    """The first reason to think `result` plainly wrong, if any. `chain` gives second opinions."""
    graph, predicted = result.graph, run.affinities is None
    signs = Signs.of(graph, result.history.table(len(result.history)))
    if predicted and (reason := unlike_tissue(run, signs.largest > _FILLS)):
        cure = "check that it is the right volume"
        return QualityWarning(
            f"the image does not look like tissue in EM, as {reason}", cure, Remedy.CHOOSE_IMAGE
        )
    if predicted and (share := unsure_share(result)) > _MOST_UNSURE:
        return _another_model(f"the model is unsure of {share:.0%} of the volume", result.model)
    own = result.model.agglomeration(AgglomerationOptions(method=result.options.method))
    threshold, usual = result.options.threshold or 0, own.threshold or 0
    limit = _MOST_CLEAR_INSIDE if predicted else _MOST_GIVEN_INSIDE
    enough = graph.node_count > _FEWEST_FRAGMENTS and signs.clear_density > _LEAST_CLEAR_DENSITY
    if enough and signs.clear_inside > limit:
        cause = f"{signs.clear_inside:.0%} of the clear membrane lies inside neurons"
        if (lower := _lower_threshold(result, min(threshold - 0.1, usual), limit)) is None:
            return _another_model(cause, result.model)
        return QualityWarning(
            cause, ("lower ", Setting("threshold"), f" to {lower:g}"), Remedy.SET_THRESHOLD, lower
        )
    if signs.open_between > _MOST_OPEN_BETWEEN and threshold < usual:
        cause = f"{signs.open_between:.0%} of the border between neurons shows no membrane"
        return QualityWarning(
            cause, ("raise ", Setting("threshold"), f" to {usual:g}"), Remedy.SET_THRESHOLD, usual
        )
    if predicted and signs.largest > _FILLS:
        return _warning_about_blob(result, run, options, signs.largest, chain)
    return None


def unsure_share(result: Segmentation) -> float:
    """How much of the volume has boundary values between 0.2 and 0.8."""
    first = sum_column(BOUNDARY) + 2
    total = result.measured.total
    bins = total[first : first + BINS]
    return float(bins[round(0.2 * BINS) : round(0.8 * BINS)].sum() / max(bins.sum(), 1e-9))


def unlike_tissue(run: Run, one_neuron: bool) -> str:
    """Why the image is no EM of tissue, or "".

    Only the image can tell `one_neuron` that is a cell body from one that is a photograph.
    """
    image = run.damage.sample_of(run.image) if run.damage else run.image
    sample = middle_sample(image)
    if min(sample.shape[1:]) < 16:
        return ""
    if np.ptp(sample) == 0:
        return "it is blank"
    near, far = (sample[..., n:] - sample[..., :-n] for n in (1, 2))
    step = np.square(near).mean()
    if step > 1.8 * sample.var():
        return "it is noise"
    # A perfectly smooth image changes four times as much, squared, over twice the distance.
    if np.square(far).mean() > 3.6 * step and line_darkness(sample) < 0.2:
        return "it has neither grain nor membranes"
    # EM has grain everywhere, and a picture has a few sharp edges between flat areas. A thick
    # dendrite is flat between its membranes, but its finest detail is still grain.
    finest = np.diff(np.diff(sample, 2, axis=1), 2, axis=2)
    if _kurtosis(near) > (8 if one_neuron else 40) and _kurtosis(finest) > 9:
        return "it is flat but for a few edges"
    return ""


def _kurtosis(values: np.ndarray) -> float:
    squares = np.square(values)
    return float(np.square(squares).mean() / max(squares.mean() ** 2, 1e-12))


def _lower_threshold(result: Segmentation, highest: float, limit: float) -> float | None:
    """The highest that leaves well under the limit of clear membrane inside neurons."""
    for threshold in np.arange(highest, 0.14, -0.05).round(2):
        signs = Signs.of(result.graph, result.history.table_at(threshold))
        if signs.clear_inside < limit / 3:
            return float(threshold)
    return None


def _another_model(cause: str, model: ModelContents) -> QualityWarning:
    bundled = contents_of(None)
    if model is bundled.with_network(general=True):
        return QualityWarning(cause, _OUTLINE, Remedy.OUTLINE_CELLS)
    if model is bundled.with_network(general=False):
        return QualityWarning(
            cause, ("set ", Setting("network"), " to general"), Remedy.USE_GENERAL
        )
    return QualityWarning(
        cause, "use the bundled model, or train on more labels", Remedy.USE_BUNDLED
    )


def _warning_about_blob(
    result: Segmentation, run: Run, options: ChainOptions, share: float, chain: Chain
) -> QualityWarning | None:
    """A second opinion on the volume's middle, if one neuron fills that too.

    A model that sees no membranes makes the same graph of neuropil as of a cell body.
    """
    general, size = contents_of(None).with_network(general=True), run.voxel_size
    box = middle_box(run.image.shape, np.ceil(np.divide(_SAMPLE_NM, np.maximum(size, 4))))
    neurons = result.table()[result.fragments[box]]
    if np.bincount(neurons.ravel()).max() < _FILLS * neurons.size:
        return None
    image = np.ascontiguousarray(run.image[box])
    cause = f"one neuron fills {share:.0%} of a volume that shows many cells"
    # The forest alone is quicker, and good enough to count cells.
    plain = ChainOptions(run=options.run, preset=options.preset, fragments=general.fragments)
    plain = plain.updated({"sure": 0.5})

    def finds_many_cells(image: np.ndarray) -> bool:
        found = chain(Run(image, size), general, plain)
        return Signs.of(found.graph, found.history.table(len(found.history))).largest < _PARTED

    if result.model is not general and finds_many_cells(image):
        return _another_model(cause, result.model)
    # The inside of a thick dendrite falls into many cells too, once it is inverted.
    sample = middle_sample(image)
    unsure = darkness_of_membranes(sample, np.ones(sample.shape, bool), size) < _SURELY_DARK
    if unsure and finds_many_cells(-image):
        cure = ("change ", Setting("membranes"), f", or {_OUTLINE}")
        return QualityWarning(f"{cause} once its contrast is inverted", cure, Remedy.OUTLINE_CELLS)
    return None
