"""Fusion's binary program, and its solution by HiGHS."""

from typing import NamedTuple

import numpy as np
import scipy  # which loads `optimize` only when it is used
from scipy import sparse

from napari_emseg.core.messages import Setting

MORE_TIME = "to do better, raise ", Setting("time_limit")
GOOD_ENOUGH_GAP = 1e-4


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
