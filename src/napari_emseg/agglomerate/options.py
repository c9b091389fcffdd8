"""Options of agglomeration, and of learning which edges to dissolve."""

from dataclasses import dataclass

from napari_emseg.agglomerate.methods import METHODS, methods_that_heed
from napari_emseg.core.options import Options, option
from napari_emseg.graph.local.groups import AUGMENTATIONS, GROUPS


@dataclass(frozen=True, kw_only=True)
class AgglomerationOptions(Options):
    """How fragments are merged into neurons. What is left unset is taken from the model."""

    method: str | None = option(
        None,
        "How to choose merges: "
        + "; ".join(f"{method.summary} ({name})".strip() for name, method in METHODS.items())
        + ".",
        choices={name: name + " (links sections)" * m.by_section for name, m in METHODS.items()},
        caption="Merging method",
    )
    threshold: float | None = option(
        None, "Boundaries that score this or less are dissolved. Higher merges more.", limits=(0, 1)
    )
    sure: float = option(
        0.2,
        "An edge whose first score is this near to 0 or 1 skips the slower second classifier. "
        "Lower it to check more edges, or set 0.5 to check none.",
        limits=(0, 0.5),
        caption="Skip recheck near 0 or 1",
        only_with=methods_that_heed("sure"),
    )
    updates: str = option(
        "lazy",
        "For delayed: score a changed edge when it next comes up (lazy), or after every merge as "
        "in the paper's Algorithm 2 (eager), which makes more edges wait.",
        choices={"lazy": "Lazy: as they come up", "eager": "Eager: at once (the paper's)"},
        caption="Rescore edges",
        only_with=methods_that_heed("updates"),
    )
    mitochondrion_level: float = option(
        0.5,
        "For context: a fragment with a higher mean probability is one.",
        limits=(0, 1),
        caption="Min. mitochondrion probability",
        only_with=methods_that_heed("mitochondrion_level"),
    )
    overlap: float = option(
        0.3,
        "For context: the least share of a mitochondrion's surface that must touch a neuron.",
        limits=(0, 1),
        caption="Min. contact with its neuron",
        only_with=methods_that_heed("overlap"),
    )
    veto: float | None = option(
        None,
        "For the section linkers: no link joins two bodies whose whole contact has a higher mean "
        "boundary value. By default the model's threshold for mean; the papers have 1.",
        limits=(0, 1),
        caption="Max. membrane across a link",
        only_with=methods_that_heed("veto"),
    )


@dataclass(frozen=True, kw_only=True)
class EdgeOptions(Options):
    """How merging is learnt: a forest for every edge, and a second classifier for doubtful ones."""

    edge_features: str = option(
        "statistics,rivals,boundary,image,size,growth,angles,rays",
        "What the second edge classifier sees. With none, the forest decides alone.",
        choices=tuple(GROUPS),
        several=True,
        caption="Edge features",
    )
    edge_classifier: str = option(
        "mlp",
        "The second edge classifier: a dropout network, or boosted trees.",
        choices={"mlp": "Neural network", "boosting": "Boosted trees"},
        caption="Second edge classifier",
    )
    augment: str = option(
        "swap,isometry,jitter",
        "How copies of the second classifier's examples are varied.",
        choices=AUGMENTATIONS,
        several=True,
        caption="Augmentation",
    )
    copies: int = option(
        1,
        "Varied copies of each of the second classifier's examples.",
        limits=(0, 100),
        caption="Augmented copies",
    )
    edge_training: str = option(
        "stages",
        "The forest's examples: the fragments' edges (flat); also those of coarser true graphs "
        "(stages); or those that merging proposes, in its last round (lash) or all (gala).",
        choices={
            "stages": "Of fragments and larger pieces",
            "flat": "Of fragments only",
            "lash": "Proposed in the last round (LASH)",
            "gala": "Proposed in all rounds (GALA)",
        },
        caption="Training edges",
    )
