"""Options of the k-means dictionary, and of the `wide` boundary method."""

from dataclasses import dataclass

from napari_emseg.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class DictionaryOptions(Options):
    """The dictionary of patches, which is learnt from raw EM alone."""

    centres: int = option(
        3072,
        "Centres, rounded up to whole sets of turned copies. The paper has 19,968.",
        limits=(1, 40_000),
        caption="Centres, with copies",
    )
    patch: int = option(
        8,
        "A patch's width in voxels, made even. Thick sections get flatter ones.",
        limits=(2, 12),
        caption="Patch width, voxels",
    )
    rounds: int = option(20, "Rounds of k-means.", limits=(1, 1000), caption="Rounds of k-means")
    samples: int | None = option(
        None,
        "Patches drawn afresh for each round, up to all there are. auto is 2,000 a set of centres.",
        limits=(100, 2**31 - 1),
        caption="Patches in each round",
    )


@dataclass(frozen=True, kw_only=True)
class WideOptions(DictionaryOptions):
    """The dictionary, the pooling layer and the classifier of wide."""

    pooled: int = option(
        768,
        "Classes of the pooling layer; 0 leaves it out. The paper has 9,984.",
        limits=(0, 12_000),
        caption="Pooled features",
    )
    selected: int = option(
        2000,
        "Features that a pooling class depends on. The paper has 10,000.",
        limits=(1, 20_000),
        caption="Inputs to each of those",
    )
    window: int = option(
        8,
        "The classifier's window in voxels, made even. The paper has 16.",
        limits=(2, 16),
        caption="Field of view, voxels",
    )
    margin: int = option(
        2,
        "Voxels beside a boundary whose edges have no weight in training.",
        limits=(0, 2),
        caption="Ignored rim, voxels",
    )
    membrane_faces: int = option(
        1,
        "Where two labels touch, the faces of voxels that are taught as membrane. The paper has 2.",
        limits=(1, 2),
        caption="Membrane width",
    )
    dropout: float = option(
        0.0,
        "The share of features that approximate dropout leaves out. The paper tries 0.5.",
        limits=(0, 0.9),
        caption="Dropout share",
    )
    penalties: str = option(
        "given",
        "Use the penalties as given, or search around them on held-out labels, as the paper does.",
        choices={"given": "As set below", "search": "Search for the best"},
    )
    l1: float = option(
        0.1,
        "The L1 penalty, in edges' worth of loss.",
        limits=(0, 10_000),
        caption="L1: fewer weights",
    )
    l2: float = option(
        1000.0,
        "The L2 penalty, in edges' worth of loss.",
        limits=(0, 1_000_000),
        caption="L2: smaller weights",
    )
    iterations: int | None = option(
        None,
        "Iterations of L-BFGS, in place of the clock, so that a seed repeats its result.",
        limits=(1, 100_000),
        caption="Iterations, not minutes",
    )
