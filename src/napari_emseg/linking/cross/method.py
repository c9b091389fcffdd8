"""`3c`: the stream of sections, fed from a stack."""

import itertools

import numpy as np

from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.core.forest import Forest
from napari_emseg.core.progress import Progress
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.linking.cross.streaming import link_stream
from napari_emseg.linking.cross.tracker import Tracker
from napari_emseg.linking.links import Links, collected, history_of
from napari_emseg.linking.stack import Stack

STAGE = "Linking sections"


def cross_classify(
    graph: RegionGraph,
    forest: Forest | None,
    options: AgglomerationOptions,
    progress: Progress,
    stack: Stack,
) -> MergeHistory:
    """A link counts if the share of votes against it is at most the threshold."""
    if "3c" not in stack.found:
        depth, tracker = len(stack.fragments), Tracker(stack.tracker, stack.device)
        seeds = Links.certain(np.column_stack([stack.seed_of, np.arange(graph.node_count)]))
        stream = link_stream(map(stack.section, range(depth)), tracker, stack.cross)
        stack.found["3c"] = collected(
            itertools.chain([(0, seeds)], stream), graph, depth, options, STAGE, progress
        )
    return history_of(graph, stack.found["3c"], options)
