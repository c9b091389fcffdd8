"""Fusion's segments and links with their rewards, and the binary program that HiGHS solves.

The watersheds of a section are nested, so a segment is a set of fragments, and all that is
measured of it is a sum over the region graph.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads `optimize` only when it is used
from scipy import sparse

from napari_emseg.agglomerate.constraints import groups_of
from napari_emseg.core.messages import Setting
from napari_emseg.graph.statistics import BINS, BOUNDARY, sum_column
from napari_emseg.linking.fusion.options import FusionOptions
from napari_emseg.linking.stack import Stack

MORE_TIME = "to do better, raise ", Setting("time_limit")
GOOD_ENOUGH_GAP = 1e-4
_DISPLACEMENT_NM = 300.0
_LEAST_REWARD = 0.03
_HARMLESS_DAM, _DAM_WEIGHT = 0.2, 2.0
_UNIT_AREA_NM2 = 100.0


class Program(NamedTuple):
    """Choose the segments and links of the greatest reward.

    Attributes:
        members: (segment, fragment), 1 where one holds the other. Chosen segments share none.
        ends: (link, 2), a segment and one of the next section. A link needs both chosen, and
            is the only one on that face of each.
    """

    members: sparse.csr_array
    segment_rewards: np.ndarray
    ends: np.ndarray
    link_rewards: np.ndarray

    def only(self, segments: np.ndarray) -> tuple["Program", np.ndarray]:
        """The program within a mask of segments, and which links it keeps."""
        links, members = np.flatnonzero(segments[self.ends].all(axis=1)), self.members[segments]
        part = Program(
            members[:, np.unique(members.indices)],
            self.segment_rewards[segments],
            (np.cumsum(segments) - 1)[self.ends[links]],
            self.link_rewards[links],
        )
        return part, links


class Solution(NamedTuple):
    """Masks of what is chosen. The best reward is at most `gap` above theirs, as a share."""

    segments: np.ndarray
    links: np.ndarray
    gap: float


def solve(program: Program, seconds: float, gap: float = GOOD_ENOUGH_GAP) -> Solution:
    """The best choice that HiGHS finds within the time."""
    count = len(program.segment_rewards)
    rewards = np.r_[program.segment_rewards, program.link_rewards]
    if not count:
        return Solution(np.zeros(0, bool), np.zeros(0, bool), 0.0)
    covers = sparse.hstack(
        [program.members.T, sparse.csr_array((program.members.shape[1], len(program.ends)))]
    )
    constraints = [scipy.optimize.LinearConstraint(covers, ub=1)]
    constraints += [
        scipy.optimize.LinearConstraint(_faces(program, side), ub=0) for side in range(2)
    ]
    result = scipy.optimize.milp(
        -rewards,
        integrality=1,
        bounds=(0, 1),
        constraints=constraints,
        options={"time_limit": seconds, "mip_rel_gap": gap},
    )
    if result.x is None or (result.status and not result.fun):
        return _greedy(program)
    chosen = result.x > 0.5
    return Solution(chosen[:count], chosen[count:], float(result.mip_gap))


def _greedy(program: Program) -> Solution:
    """For when the time gave nothing: the finest segments, and the best links that fit."""
    members, ends = program.members, program.ends
    segments, links = np.zeros(members.shape[0], bool), np.zeros(len(ends), bool)
    covered = np.zeros(members.shape[1], bool)
    for segment in np.argsort(np.diff(members.indptr), kind="stable"):
        held = members.indices[members.indptr[segment] : members.indptr[segment + 1]]
        if not covered[held].any():
            segments[segment] = covered[held] = True
    free = np.stack([segments, segments])
    for link in np.argsort(-program.link_rewards, kind="stable"):
        if free[(0, 1), ends[link]].all():
            links[link], free[(0, 1), ends[link]] = True, False
    return Solution(segments, links, np.inf)


def _faces(program: Program, side: int) -> sparse.sparray:
    """For each segment: the links on one of its faces, less itself."""
    count, links = len(program.segment_rewards), len(program.ends)
    touching = sparse.csr_array(
        (np.ones(links), (program.ends[:, side], np.arange(links))), (count, links)
    )
    return sparse.hstack([-sparse.eye_array(count), touching])


class Candidates(NamedTuple):
    """A `Program` over a whole stack.

    Attributes:
        sections: That of each segment.
        doubts: For each link, the mean boundary value between its segments.
    """

    program: Program
    sections: np.ndarray
    doubts: np.ndarray


def enumerate_candidates(stack: Stack, options: FusionOptions) -> Candidates:
    """Every distinct segment of every watershed, and a link wherever two of them overlap."""
    members, dams = _segments(stack, options)
    sizes, *sums = (members @ row for row in stack.places[1:])
    centres = np.column_stack(sums) / sizes[:, None] * stack.voxel_size[1:]
    # Two cells taken as one have as strong a contour as each alone, so a dam inside must cost.
    unbroken = np.clip(1 - _DAM_WEIGHT * (dams - _HARMLESS_DAM), _LEAST_REWARD, 1)
    strengths = np.maximum(_contour_strengths(stack, members), _LEAST_REWARD) * unbroken
    ends, overlaps, doubts = _overlaps(stack, members)
    first, second = sizes[ends.T]
    moved = np.linalg.norm(np.subtract(*centres[ends.T]), axis=1)
    correlations = overlaps / np.sqrt(first * second)
    likeness = correlations * np.exp(-0.5 * (moved / _DISPLACEMENT_NM) ** 2) * (1 - doubts)
    kept = likeness >= _LEAST_REWARD
    rewards = likeness * (first + second)
    program = Program(members, strengths * sizes, ends[kept], rewards[kept])
    sections = stack.places[0][members.indices[members.indptr[:-1]]].astype(int)
    return Candidates(program, sections, doubts[kept])


def _segments(stack: Stack, options: FusionOptions) -> tuple[sparse.csr_array, np.ndarray]:
    """Which fragments each segment holds, and the height at which it first appears."""
    count = stack.graph.node_count
    heights = np.linspace(0, options.top_height, options.heights + 1)[1:]
    if options.dams == "mean":
        history = stack.flooded(options.top_height)
        tables = [history.table_at(height) for height in heights]
    else:
        within, start = stack.graph.only(stack.in_plane), sum_column(BOUNDARY) + 2
        lowest = ((within.edge_statistics[:, start : start + BINS] > 0).argmax(axis=1) + 0.5) / BINS
        tables = [groups_of(count, within.edges[lowest <= height]) for height in heights]
    levels, dams, earlier = [], [], np.zeros(count)
    for height, table in zip(heights, tables, strict=True):
        counts = np.bincount(table)[table]
        new = np.flatnonzero(counts[1:] > earlier[1:]) + 1
        rows = np.unique(table[new], return_inverse=True)[1]
        shape = (rows.max(initial=-1) + 1, count)
        levels.append(sparse.csr_array((np.ones(len(new)), (rows, new)), shape=shape))
        dams.append(np.full(shape[0], height))
        earlier = counts
    return sparse.vstack(levels, "csr"), np.concatenate(dams)


def _contour_strengths(stack: Stack, members: sparse.csr_array) -> np.ndarray:
    """The mean boundary value around each segment. The volume's faces tell nothing."""
    within, totals = stack.graph.only(stack.in_plane), []
    for column in (sum_column(BOUNDARY), 0):
        contacts = _between(within.edges, within.edge_statistics[:, column], members)
        touched = members @ (contacts + contacts.T)
        totals.append(touched.sum(axis=1) - (touched * members).sum(axis=1))
    return np.divide(totals[0], totals[1], out=np.ones(members.shape[0]), where=totals[1] > 1e-6)


def _overlaps(stack: Stack, members: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of an earlier and a later segment, their shared pixels, and the mean boundary there."""
    across = stack.graph.only(~stack.in_plane)
    edges = np.take_along_axis(across.edges, stack.places[0][across.edges].argsort(axis=1), 1)
    # Both sums ride in one product, so that they keep one pattern.
    both = across.edge_statistics[:, 0] + 1j * across.edge_statistics[:, sum_column(BOUNDARY)]
    shared = (members @ _between(edges, both, members) @ members.T).tocoo()
    pixels = shared.data.real * _UNIT_AREA_NM2 / np.prod(stack.voxel_size[1:])
    doubts = np.clip(shared.data.imag / shared.data.real, 0, 1)
    return np.column_stack([shared.row, shared.col]), pixels, doubts


def _between(edges: np.ndarray, values: np.ndarray, members: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((values, tuple(edges.T)), shape=(members.shape[1],) * 2)
