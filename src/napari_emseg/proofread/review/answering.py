"""The edit that an answer makes."""

import numpy as np
from scipy.special import expit, logit

from napari_emseg.proofread.edits import gestures
from napari_emseg.proofread.edits.columns import ANSWER, table
from napari_emseg.proofread.edits.edit import Edit
from napari_emseg.proofread.review.queue import Question
from napari_emseg.proofread.state import State
from napari_emseg.proofread.voxels import checked_voxels, fragments_at


def edit_for(state: State, question: Question, same: bool, current: bool) -> Edit:
    """The merge, split or confirmation. `current`: nothing has changed since it was asked."""
    (a, b), conflict = question.points, question._conflict
    fragments = fragments_at(state, checked_voxels(state, [a, b]))
    first, second = state.body.rows[fragments]
    edit = gestures.decision(state, a, b, same=same)
    if first != second and same:
        edit = gestures.merge(state, a, b) or edit
    elif first != second:
        if current and conflict and conflict.erased:
            edit = gestures.erase(state, first)
    elif same:
        settled = sorted(set(question._across) - state.settled) if current else []
        edit = edit.replace(settled=np.array(settled, np.int64))
    elif current:  # then the parts are just those that were shown
        leaving = min(question._parts, key=lambda part: state.size.rows[part].sum())
        edit = gestures.parted(state, edit.replace(action="split"), first, leaving)
    else:
        edit = gestures.split(state, [a], [b])
    # The detector learns only from its own questions.
    if (first == second) == (question.kind == "split") and conflict is None:
        outcome = {"kind": first == second, "was_error": (first == second) != same}
        answer = table(ANSWER, log_odds=question._odds, fragments=fragments, **outcome)
        edit = edit.replace(answers=answer)
    return edit


def edit_for_choice(
    state: State, question: Question, chosen: Question | None, current: bool
) -> Edit:
    """A Yes to the `chosen` candidate, or a No to all of them. Either counts as one answer."""
    edit = edit_for(state, chosen or question, chosen is not None, current)
    if chosen is None:
        # Other edits may have joined some since, and a choice of none is no order to cut those.
        noes = [gestures.decision(state, *one.points, same=False) for one in question.alternatives]
        decisions = [edit.decisions, *(no.decisions for no in noes if len(no.neurons) == 2)]
        edit = edit.replace(decisions=np.concatenate(decisions))
    if question.alternatives:  # what is learnt is whether any of them was right
        missed = np.prod(expit([-one._odds for one in question.candidates]))
        edit.answers["log_odds"] = -logit(missed)
    return edit
