"""The ranking of a large project's start, kept so that opening it need not survey every neuron.

The file is only a shortcut. If it is absent, damaged or of another release, it is passed over.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np
from safetensors import SafetensorError, safe_open

from napari_emseg.proofread.review.candidates import Survey
from napari_emseg.proofread.review.detector import KINDS
from napari_emseg.proofread.review.queue import ReviewQueue
from napari_emseg.proofread.review.ranking import BY_VOLUME, CANDIDATE, Ranking
from napari_emseg.proofread.state import State
from napari_emseg.proofread.storage import folder
from napari_emseg.release import identity

FEWEST_FRAGMENTS = 100_000
"""With fewer, ranking takes under a second or two."""


def keep_first_ranking(path: Path, state: State) -> None:
    """Rank a project that has no edit yet, and write that into its folder."""
    state.regroup()
    ranking = ReviewQueue(state).ranking
    arrays = {"best": ranking.best.view(np.uint8), "made_by": _maker(), **ranking.survey._asdict()}
    folder.save_tables(path / folder.RANKING, arrays)


def first_ranking(path: Path, state: State) -> Ranking:
    """The one that was kept, or else an empty one. `state` has no edit yet."""
    ranking = Ranking(state, BY_VOLUME)
    if state.voxel_size != state.counted_size:
        return ranking
    with (
        suppress(OSError, ValueError, TypeError, SafetensorError),
        safe_open(path / folder.RANKING, "np") as file,
    ):
        if np.array_equal(file.get_tensor("made_by"), _maker()):
            best = np.array(file.get_tensor("best")).view(CANDIDATE)
            survey = Survey(*(np.array(file.get_tensor(name)) for name in Survey._fields))
            if _fits(best, survey, state):
                ranking.best, ranking.survey = best, survey
    return ranking


def _maker() -> np.ndarray:
    return np.frombuffer(identity().encode(), np.uint8)


def _fits(best: np.ndarray, survey: Survey, state: State) -> bool:
    """The kernels check no index, so this must."""
    fragments, bodies, contacts = (len(table.rows) for table in (state.body, state.ids, state.area))
    blank = Survey.empty().resized(fragments, bodies)
    limits = {"kind": len(KINDS), "body": bodies, "other": bodies, "contact": contacts}
    return (
        best.shape == (bodies, len(KINDS))
        and all(
            (a.shape, a.dtype) == (b.shape, b.dtype) for a, b in zip(survey, blank, strict=True)
        )
        and all(0 <= best[name].min() <= best[name].max() < n for name, n in limits.items())
        and all(np.isfinite(best[name]).all() for name in ("odds", "effect", "worth"))
    )
