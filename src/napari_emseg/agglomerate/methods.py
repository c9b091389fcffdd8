"""The agglomeration methods by name. A new one is a function, and a line in `METHODS`."""

from pkgutil import resolve_name
from typing import NamedTuple

from napari_emseg.core.options import Options


class Method(NamedTuple):
    """What a method declares. Code is named as "module:name", and is imported on first use.

    Attributes:
        function: It is called as `agglomerate` is, and must honour the graph's `apart`.
        learned: It needs the model's edge classifier.
        replayable: One run to threshold 1 holds the result for every threshold.
        usual_threshold: What held-out fly tissue favours. Tuning on little data stays near it.
        summary: How it merges, for the help.
        heeds: Those of `AgglomerationOptions` that have an effect on it, beyond the threshold.
        rule: A function from the forest and the options to its greedy `Rule`. With one, it goes
            by levels, and never has the statistics of a large graph in one place.
        first_phase: For one that only starts greedily, a function from the graph, the forest and
            the options to that phase's graph and `Rule`. With it, the dock can show its queues.
        options, training_options: Its own classes of `Options`, for `segment` and for `train`.
        voxels: Its `VoxelMethod`, if it looks at more than the graph. `function` then takes
            what that has prepared as a last argument, and honours `together` too.
        by_section: Its fragments must each lie in one section.
        stored_as: The name, in a model file, of what its `VoxelMethod` learns.
        follower: A function that follows one fragment through what was prepared, for `follow`.
    """

    function: str
    learned: bool
    replayable: bool
    usual_threshold: float
    summary: str = ""
    heeds: tuple[str, ...] = ("sure",)
    rule: str = ""
    first_phase: str = ""
    options: str = ""
    training_options: str = ""
    voxels: str = ""
    by_section: bool = False
    stored_as: str = ""
    follower: str = ""


_HERE, _LINKING = "napari_emseg.agglomerate", "napari_emseg.linking"
METHODS = {
    "mean": Method(
        f"{_HERE}.policies:greedy",
        learned=False,
        replayable=True,
        usual_threshold=0.55,
        summary="by mean membrane strength",
        heeds=(),
        rule=f"{_HERE}.policies:mean",
    ),
    "standard": Method(
        f"{_HERE}.policies:greedy",
        learned=True,
        replayable=True,
        usual_threshold=0.55,
        summary="by a learned classifier",
        rule=f"{_HERE}.policies:standard",
    ),
    "delayed": Method(
        f"{_HERE}.policies:greedy",
        learned=True,
        replayable=False,
        usual_threshold=0.55,
        summary="with decisions on freshly merged bodies put off",
        heeds=("sure", "updates"),
        rule=f"{_HERE}.policies:delayed",
    ),
    "context": Method(
        f"{_HERE}.context:context",
        learned=True,
        replayable=False,
        usual_threshold=0.5,
        summary="with mitochondria left for last",
        heeds=("sure", "updates", "mitochondrion_level", "overlap"),
        first_phase=f"{_HERE}.context:first_phase",
    ),
    "multicut": Method(
        f"{_HERE}.multicut:multicut",
        learned=True,
        replayable=False,
        usual_threshold=0.65,
        summary="all at once",
    ),
    "celis": Method(
        f"{_HERE}.celis.method:celis",
        learned=False,
        replayable=True,
        usual_threshold=0.4,
        summary="by a learned energy of shapes",
        heeds=("sure", "updates"),
        options=f"{_HERE}.celis.options:CelisOptions",
        training_options=f"{_HERE}.celis.options:EnergyOptions",
        voxels=f"{_HERE}.celis.method:Celis",
        stored_as="celis",
    ),
    "fusion": Method(
        f"{_LINKING}.fusion.method:fusion",
        learned=False,
        replayable=True,
        usual_threshold=0.5,
        summary="by choosing among outlines in thick sections",
        heeds=("veto",),
        options=f"{_LINKING}.fusion.options:FusionOptions",
        voxels=f"{_LINKING}.fusion.method:Fusion",
        by_section=True,
    ),
    "3c": Method(
        f"{_LINKING}.cross.method:cross_classify",
        learned=False,
        replayable=True,
        usual_threshold=0.8,
        summary="by tracking profiles through thick sections",
        heeds=("veto",),
        options=f"{_LINKING}.cross.options:CrossOptions",
        training_options=f"{_LINKING}.cross.options:TrackerOptions",
        voxels=f"{_LINKING}.cross.declaration:CrossClassification",
        by_section=True,
        stored_as="tracker",
        follower=f"{_LINKING}.cross.following:follow_from",
    ),
}
LINKERS = [name for name, method in METHODS.items() if method.by_section]
PAIRWISE = [name for name, method in METHODS.items() if not method.voxels]
BY_LEVELS = [name for name, method in METHODS.items() if method.rule]


def methods_that_heed(option: str) -> tuple[str, list[str]]:
    """The `only_with` of an option that methods share."""
    return "method", [name for name, method in METHODS.items() if option in method.heeds]


def own_options(*, training: bool = False) -> list[type[Options]]:
    """The classes of options that the methods bring."""
    named = (m.training_options if training else m.options for m in METHODS.values())
    return [resolve_name(name) for name in named if name]
