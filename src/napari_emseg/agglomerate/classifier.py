"""The forest that scores every edge, and the four ways to choose its examples."""

from collections.abc import Sequence

from napari_emseg.agglomerate.examples import (
    STAGES,
    EdgeExamples,
    LabelledGraph,
    has_both_kinds,
    joined_examples,
    proposed_examples,
    staged_examples,
)
from napari_emseg.core.forest import Forest, forest_from_sklearn
from napari_emseg.core.progress import Progress, as_part
from napari_emseg.core.threads import core_count

STAGE = "Learning which fragments to merge"
_TREES = 64
_MOST_LEAVES = 400
_MOST_EXAMPLES_PER_TREE = 40_000
_ROUNDS = 4  # after the flat one


def learn_forest(
    cases: Sequence[LabelledGraph], way: str, seed: int, progress: Progress
) -> Forest | None:
    """None if the cases do not show both kinds of edge. `way` is a choice of `edge_training`."""
    examples = [staged_examples(case, STAGES if way == "stages" else [0]) for case in cases]
    if not has_both_kinds(examples):
        return None
    forest = train_forest(examples, seed)
    for number in range(_ROUNDS if way in ("lash", "gala") else 0):
        part = as_part(progress, STAGE, number, _ROUNDS)
        proposed = [proposed_examples(case, forest, part) for case in cases]
        examples = proposed if way == "lash" and has_both_kinds(proposed) else examples + proposed
        forest = train_forest(examples, seed)
    return forest


def train_forest(examples: Sequence[EdgeExamples], seed: int) -> Forest:
    """A random forest, limited in size, whose vote is the confidence that a boundary is real."""
    from sklearn.ensemble import RandomForestClassifier  # slow, and it sets environment variables

    features, is_real, weights = joined_examples(examples)
    classifier = RandomForestClassifier(
        _TREES,
        max_depth=20,
        max_leaf_nodes=_MOST_LEAVES,
        min_samples_leaf=3,
        max_samples=min(len(features), _MOST_EXAMPLES_PER_TREE),
        n_jobs=core_count(),
        random_state=seed,
    )
    return forest_from_sklearn(classifier.fit(features, is_real, weights))
