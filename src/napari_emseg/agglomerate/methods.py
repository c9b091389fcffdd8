"""The agglomeration methods by name. A new one is a function, and a line in `METHODS`."""

from typing import NamedTuple


class Method(NamedTuple):
    """`function` is imported on first use, and is called as `agglomerate` is. It must honour
    the graph's `apart`.

    Attributes:
        learned: It needs the model's edge classifier.
        replayable: One run to threshold 1 holds the result for every threshold.
        usual_threshold: What held-out fly tissue favours. Tuning on little data stays near it.
        tuned: If not, it takes the threshold of `delayed`.
        shapes: It needs a `Landscape`, which it takes as a last argument, and it honours the
            graph's `together` too.
    """

    function: str
    learned: bool
    replayable: bool
    usual_threshold: float
    tuned: bool = True
    shapes: bool = False


_POLICIES = "napari_emseg.agglomerate.policies"
METHODS = {
    "mean": Method(f"{_POLICIES}:mean", learned=False, replayable=True, usual_threshold=0.55),
    "standard": Method(
        f"{_POLICIES}:standard", learned=True, replayable=True, usual_threshold=0.55
    ),
    "delayed": Method(f"{_POLICIES}:delayed", learned=True, replayable=False, usual_threshold=0.35),
    # Training volumes come with no mitochondria, and its first phase is `delayed`.
    "context": Method(
        "napari_emseg.agglomerate.context:context",
        learned=True,
        replayable=False,
        usual_threshold=0.35,
        tuned=False,
    ),
    "multicut": Method(
        "napari_emseg.agglomerate.multicut:multicut",
        learned=True,
        replayable=False,
        usual_threshold=0.65,
    ),
    "celis": Method(
        "napari_emseg.agglomerate.celis.method:celis",
        learned=False,
        replayable=True,
        usual_threshold=0.4,
        shapes=True,
    ),
}
PAIRWISE = {name: method for name, method in METHODS.items() if not method.shapes}
