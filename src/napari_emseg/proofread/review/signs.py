"""What the error detector reads of each candidate. All of it comes from the project's tables."""

import numpy as np

from napari_emseg.proofread.contacts import GAP
from napari_emseg.proofread.review.candidates import (
    LEAST_PROBABILITY,
    NeighbourPairs,
    Survey,
    TreeLinks,
    own_probabilities,
)
from napari_emseg.proofread.review.spanning import REACHES_NM
from napari_emseg.proofread.state import State

Signs = dict[str, np.ndarray]

_TYPICAL_NM3 = 1e7
_WIDE_CONTACT = 0.4  # of a cross-section: two ends that meet so look like one neurite, cut across


def faces_reached(boxes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(boxes, 6): whether each reaches each face of the volume."""
    return np.hstack([boxes[:, :3] <= 1, boxes[:, 3:] >= np.subtract(shape, 1)])


def signs_of_false_splits(state: State, survey: Survey, pairs: NeighbourPairs) -> Signs:
    """For each pair, the signs that the two are one neuron."""
    network, spacing = state.network, np.array(state.voxel_size)
    first = network.body_size[pairs.body] <= network.body_size[pairs.other]
    both = np.where(first, [pairs.body, pairs.other], [pairs.other, pairs.body])
    volumes, boxes = network.body_size[both] * spacing.prod(), network.body_box[both]
    area = pairs.area * state.area_unit
    small, large = np.log(volumes / _TYPICAL_NM3)
    faces = [faces_reached(box, state.fragments.shape).sum(axis=1) for box in boxes]
    point = network.point[pairs.contact]
    ends = np.array([_end_at(state, *one, point) for one in zip(boxes, volumes, strict=True)])
    shared = boxes[..., 3:].min(axis=0) - boxes[..., :3].max(axis=0)
    extent = (boxes[..., 3:] - boxes[..., :3]).min(axis=0)
    fragments = network.ends[pairs.contact].T
    fragments = np.where(network.body[fragments[0]] == both[0], fragments, fragments[::-1])
    same = -log_odds(pairs.boundary_probability)
    return {
        "classifier": same,
        "classifier, by size": same * small / 4,
        "classifier on the fragments": -log_odds(pairs.own_boundary_probability),
        "classifier on the best contact": -log_odds(pairs.shown_boundary_probability),
        "smaller size": small,
        "larger size": large,
        "width": np.log(area / volumes[0] ** (2 / 3)),
        "share of the surface": np.sqrt(pairs.area / np.maximum(survey.surface[both[0]], 1)),
        "lead of the smaller's best rival": -log_odds(survey.likeliest[both[0]]) - same,
        "lead of the larger's best rival": -log_odds(survey.likeliest[both[1]]) - same,
        "smaller is an orphan": faces[0] == 0,
        "smaller leaves by one face": faces[0] == 1,
        "larger leaves by one face at most": faces[1] <= 1,
        "open ends": (ends > 0).sum(axis=0),
        "ends face each other": (ends.min(axis=0) > 0) & (area > _WIDE_CONTACT * ends.max(axis=0)),
        "side by side": np.clip(shared / extent, 0, 1).min(axis=1),
        "smaller's thickness": _thickness(state, survey, both[0]),
        "larger's thickness": _thickness(state, survey, both[1]),
        "smaller's walls": log_odds(survey.walled[both[0]]),
        "larger's walls": log_odds(survey.walled[both[1]]),
        "loosely held by the smaller": survey.loose[fragments[0]],
        "loosely held by the larger": survey.loose[fragments[1]],
        **_signs_of_a_joint(state, pairs.contact, fragments, survey.stretch[fragments], area),
    }


def signs_of_false_merges(state: State, survey: Survey, links: TreeLinks) -> Signs:
    """For each link, the signs that it joins two neurons."""
    network, spacing, contact = state.network, np.array(state.voxel_size), links.contact
    volumes, area = links.sizes.T * spacing.prod(), links.area * state.area_unit
    small, large = np.log(volumes / _TYPICAL_NM3)
    later = links.fragments.max(axis=1)
    basin = (state.basins.start <= later) & (later < state.basins.stop)
    surface, stretches = links.surface + links.area, links.stretches.swapaxes(0, 1)
    has_rival, middle = links.rival >= 0, stretches[0, :, -1, 1:4]
    to_link, to_rival = (
        (network.point[at] + 0.5) * spacing - middle for at in (contact, links.rival)
    )
    rivals = network.body[network.ends[links.rival]].sum(axis=1) - links.body
    rival = network.body_size[np.where(has_rival, rivals, links.body)] * spacing.prod()
    return {
        "classifier": log_odds(network.boundary_probability[contact]),
        "membrane across the cut": log_odds(links.boundary_probability),
        "smaller size": small,
        "larger size": large,
        "smaller's fragments": np.log(links.members),
        "width of the bridge": np.log(area / volumes[0] ** (2 / 3)),
        "link's share of the cut": network.area[contact] / links.area,
        "cut's share of the surface": np.sqrt(links.area / surface),
        "thickness": _thickness(state, survey, links.body),
        "smaller's thickness": np.log(volumes[0] / (surface * state.area_unit) / 30),
        "smaller's walls": log_odds(links.walled),
        "walls": log_odds(survey.walled[links.body]),
        "loosely held": survey.loose[links.fragments[:, 1]],
        "smaller would be an orphan": links.faces[:, 0] == 0,
        "both would leave by two faces": links.faces.min(axis=1) >= 2,
        "parts a basin from its fragment": basin & (links.sizes[:, 0] == network.size[later]),
        "has a rival": has_rival,
        "membrane to the rival": log_odds(links.rival_probability),
        "best contact with the rival": log_odds(
            np.where(has_rival, own_probabilities(network, np.maximum(links.rival, 0)), 1)
        ),
        "rival's share of the surface": np.sqrt(links.rival_area / surface),
        "rival's size": has_rival * np.log(rival / _TYPICAL_NM3),
        "rival lies opposite": has_rival * -_cosines(to_link, to_rival),
        **_signs_of_a_joint(state, contact, links.fragments.T, stretches, area),
    }


def _signs_of_a_joint(
    state: State,
    contacts: np.ndarray,
    fragments: np.ndarray,
    stretches: np.ndarray,
    area: np.ndarray,
) -> Signs:
    """Direction and calibre of the two stretches that meet at each contact, the smaller first."""
    spacing = np.array(state.voxel_size)
    sizes = np.log(state.size.rows[fragments] * spacing.prod() / _TYPICAL_NM3)
    signs = {"smaller's fragment": sizes[0], "larger's fragment": sizes[1]}
    signs["thick sections"] = np.full(len(contacts), spacing.max() > 2 * spacing.min())
    for reach, nm in enumerate(REACHES_NM):
        volume, spread = np.maximum(stretches[:, :, reach, 0], 1), stretches[:, :, reach, 4] + 1
        back = stretches[:, :, reach, 1:4] - (state.point.rows[contacts] + 0.5) * spacing
        calibre = np.log(volume / spread)
        # A stretch that ends at the contact lies all to one side of it.
        ending = np.log(np.linalg.norm(back, axis=2) / spread + 0.3)
        found = {
            "straightness": -_cosines(*back),
            "smaller ends": ending[0],
            "larger ends": ending[1],
            "smaller's calibre": calibre[0],
            "step in calibre": np.abs(calibre[1] - calibre[0]),
            "contact to the thinner calibre": np.log(area) - calibre.min(axis=0),
        }
        signs |= {f"{name}, over {nm:g} nm": sign for name, sign in found.items()}
    return signs


def _cosines(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(axis=1) / (np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1) + 1)


def _thickness(state: State, survey: Survey, bodies: np.ndarray) -> np.ndarray:
    """The log of volume over surface, which is low for sheets, such as glia."""
    volumes = state.network.body_size[bodies] * np.prod(state.voxel_size)
    nm = volumes / ((survey.surface[bodies] + 1) * state.area_unit)
    return np.log(np.clip(nm, 5, 200) / 30)


def log_odds(probability: np.ndarray) -> np.ndarray:
    """Finite even for 0 and 1."""
    probability = np.clip(probability, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
    return np.log(probability / (1 - probability))


def _end_at(state: State, boxes: np.ndarray, volumes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The cross-section of each long body that stops at its point, in mid-volume; else 0."""
    spacing, rows = np.array(state.voxel_size), np.arange(len(boxes))
    lengths = (boxes[:, 3:] - boxes[:, :3]) * spacing
    axis = lengths.argmax(axis=1)
    start, end, at = boxes[rows, axis], boxes[rows, 3 + axis], points[rows, axis]
    girth = np.sqrt(volumes / lengths[rows, axis])
    near = girth / spacing[axis] / 2
    at_start = (start > 1) & (start - GAP - 1 <= at) & (at <= start + near)
    last = np.take(state.fragments.shape, axis) - 1
    at_end = (end < last) & (end - near <= at) & (at <= end + GAP)
    return girth**2 * ((lengths[rows, axis] > 1.5 * girth) & (at_start | at_end))
