"""`fusion`: the program, solved in a window that slides through the stack."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.voxel_method import Scene
from napari_emseg.core.forest import Forest
from napari_emseg.core.messages import Kind, Message
from napari_emseg.core.progress import Progress, Report, unwatched
from napari_emseg.core.volume import VoxelSize
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.linking.fusion.options import FusionOptions
from napari_emseg.linking.fusion.program import (
    GOOD_ENOUGH_GAP,
    MORE_TIME,
    enumerate_candidates,
    solve,
)
from napari_emseg.linking.links import Links, collected, history_of
from napari_emseg.linking.stack import Linker, Stack

STAGE = "Fusing sections"


@dataclass(eq=False)
class FusionStack(Stack):
    """With the options of `fusion`."""

    options: FusionOptions


class Fusion(Linker):
    """It learns nothing."""

    # It weighs whole outlines against each other, and one that is cut off weighs less.
    halo_nm = (320, 640, 640)
    more_time = MORE_TIME

    def prepare(self, scene: Scene, progress: Progress) -> FusionStack:
        volumes, own = scene.volumes, self.options.of(FusionOptions)
        return FusionStack(volumes.fragments, scene.graph, volumes.voxel_size, own)

    def block_grid(self, size: VoxelSize, halo: Sequence[int]) -> Sequence[int]:
        return min(self.options.of(FusionOptions).stride, 2 * halo[0]), 1, 1


def fusion(
    graph: RegionGraph,
    forest: Forest | None,
    options: AgglomerationOptions,
    progress: Progress,
    stack: FusionStack,
) -> MergeHistory:
    """A chosen link counts if the mean boundary value across it is at most the threshold."""
    if stack.links is None:
        stream, depth = _windows(stack, progress), len(stack.fragments)
        stack.links = collected(stream, graph, depth, options, STAGE, progress)
    return history_of(graph, stack.links, options)


def _windows(stack: FusionStack, progress: Progress) -> Iterator[tuple[int, Links]]:
    """Each window starts from a settled section."""
    whole, sections, doubts = enumerate_candidates(stack, stack.options)
    members, depth, size = whole.members, len(stack.fragments), stack.options.fusion_window
    leaders = members.indices[members.indptr[:-1]]
    chosen, settled, gap, variables = np.zeros(len(sections), bool), -1, 0.0, 0
    while settled < depth - 1:
        stop = max(settled, 0) + size
        inside = (chosen & (sections == settled)) | ((sections > settled) & (sections < stop))
        program, links = whole.only(inside)
        solution = solve(program, stack.options.time_limit)
        gap, variables = max(gap, solution.gap), max(variables, inside.sum() + len(links))
        last = depth - 1 if stop >= depth else stop - size + stack.options.stride
        new = np.flatnonzero(inside)[solution.segments]
        new = new[(sections[new] > settled) & (sections[new] <= last)]
        chosen[new], settled, held = True, last, members[new].tocoo()
        possible = chosen[whole.ends[links, 0]] & np.isin(whole.ends[links, 1], new)
        links, taken = links[possible], solution.links[possible]
        if stack.options.branching == "yes":
            taken = _with_branches(whole.ends[links], doubts[links], taken)
        links = links[taken]
        within = Links.certain(np.column_stack([leaders[new[held.row]], held.col]))
        yield last, Links.joined([within, Links(leaders[whole.ends[links]], doubts[links])])
    nearness = f"is within {gap:.2%} of the optimum" if gap < np.inf else "had to choose greedily"
    notice = f"fusion {nearness}, with up to {variables:,} variables at once"
    if gap > GOOD_ENOUGH_GAP:
        progress(Report(STAGE, 1.0, Message(notice, MORE_TIME, Kind.OUT_OF_TIME)))
    elif progress is not unwatched:  # good news is no warning
        progress(Report(STAGE, 1.0, Message(notice)))


def _with_branches(ends: np.ndarray, doubts: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """`taken`, and for each face of a segment that it leaves free, the least doubtful link."""
    order, result = np.argsort(doubts, kind="stable"), taken.copy()
    for segments in ends.T:
        free = order[~np.isin(segments[order], segments[taken])]
        result[free[np.unique(segments[free], return_index=True)[1]]] = True
    return result
