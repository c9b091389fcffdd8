"""`mean`, `standard` and `delayed`: the greedy loop, with a score and a policy each."""

from pkgutil import resolve_name

from napari_emseg.agglomerate.greedy import Policy, Rule, merge_greedily
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.core.forest import Forest
from napari_emseg.core.progress import Progress
from napari_emseg.graph.region_graph import RegionGraph


def greedy(
    graph: RegionGraph, forest: Forest | None, options: AgglomerationOptions, progress: Progress
) -> MergeHistory:
    """Merge by the rule of `options.method`."""
    return merge_greedily(graph, *rule_of(forest, options), progress)


def rule_of(forest: Forest | None, options: AgglomerationOptions) -> Rule:
    """That of `options.method`, which must declare one."""
    return resolve_name(METHODS[str(options.method)].rule)(forest, options)


def mean(forest: Forest | None, options: AgglomerationOptions) -> Rule:
    """Merge across the lowest mean boundary value first."""
    return standard(None, options)


def standard(forest: Forest | None, options: AgglomerationOptions) -> Rule:
    """Merge across the boundary that the classifier believes in least."""
    assert options.threshold is not None
    return Rule(forest, Policy.STANDARD, options.threshold)


def delayed(forest: Forest | None, options: AgglomerationOptions) -> Rule:
    """As `standard`, but no edge comes up sooner because a merge has lowered its score."""
    policy = Policy.DELAYED_LAZILY if options.updates == "lazy" else Policy.DELAYED
    return standard(forest, options)._replace(policy=policy)
