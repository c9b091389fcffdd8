"""The combined neurons' ids, statuses and notes."""

from collections import defaultdict
from collections.abc import Collection, Iterator

import numpy as np

from napari_emseg.proofread.combining.copies import Copies, Entry
from napari_emseg.proofread.combining.parts import Parts
from napari_emseg.proofread.edits.edit import DONE, UNSURE


class Shares:
    """How many voxels each body of each copy has in each combined neuron."""

    def __init__(self, copies: Copies, parts: Parts, neuron: np.ndarray) -> None:
        self._copies, self._sizes, self._tables = copies, np.bincount(neuron, parts.sizes), []
        for bodies in parts.bodies:
            known = bodies > 0
            keys, key = np.unique(
                (bodies.astype(np.int64) << 32 | neuron)[known], return_inverse=True
            )
            self._tables.append(
                (keys >> 32, keys & 0xFFFFFFFF, np.bincount(key, parts.sizes[known]))
            )

    def ids(self) -> tuple[np.ndarray, int]:
        """Each neuron takes the id of the body that is most like it, unless a likelier one has.

        Returns:
            The ids, and how many neurons of the copies had to give theirs up to another.
        """
        offers = []
        for copy, (body, neuron, shared) in zip(self._copies, self._tables, strict=True):
            union = copy.state.network.body_size[body] + self._sizes[neuron] - shared
            known = np.full(len(body), len(copy.edits))  # of equals, the later copy's id is kept
            offers.append((neuron, copy.state.ids.rows[body], shared / union, known))
        neuron, offered, likeness, known = map(np.concatenate, zip(*offers, strict=True))
        order = np.lexsort((neuron, offered, -known, -likeness))
        ids, taken, outbid = [0] * len(self._sizes), {0}, set()
        for at, offer in zip(neuron[order].tolist(), offered[order].tolist(), strict=True):
            if not ids[at] and at not in outbid:
                if offer in taken:  # a lesser likeness would give it some other neuron's id
                    outbid.add(at)
                else:
                    ids[at] = offer
                    taken.add(offer)
        used = np.unique(np.concatenate([copy.state.ids.rows for copy in self._copies]))
        for at, fresh in zip(np.flatnonzero(self._sizes), _unused(used), strict=False):
            ids[at] = ids[at] or fresh
        return np.array(ids, np.uint64), len(outbid)

    def heir(self, index: int, body: int) -> int:
        """The neuron that has most of a copy's body, or 0 if others have painted over all of it."""
        bodies, neuron, shared = self._tables[index]
        rows = slice(*np.searchsorted(bodies, [body, body + 1]))
        return int(neuron[rows][shared[rows].argmax()]) if len(shared[rows]) else 0


def _unused(used: np.ndarray) -> Iterator[int]:
    yield from range(int(used[-1]) + 1, 2**64)
    taken = set(used.tolist())
    yield from (number for number in range(1, 2**64) if number not in taken)


def entries_of(
    copies: Copies, shares: Shares, disputed: Collection[int], key: str
) -> tuple[dict[int, list[Entry]], list[int]]:
    """Each neuron's status and note, and the neurons that the copies' statuses leave unsure.

    An entry keeps the key of its edit. One made from several gets a new one, from `key`.
    """
    heirs, held = {}, defaultdict(list)
    for index, copy in sorted(enumerate(copies), key=lambda one: len(one[1].edits)):
        for entry, body in copy.entries.items():
            if copies.still_held(entry.key, entry):
                heirs[entry] = shares.heir(index, body)
    for entry, neuron in heirs.items():
        held[neuron].append(entry)
    found, unsure = {}, []
    for neuron in sorted(held):
        own = f"{key} {neuron}"
        ordered = sorted(held[neuron], key=lambda one: (copies.edits[one.key].time, one))
        texts, statuses = (
            list({one.value: one for one in ordered if one.field == field and one.value}.values())
            for field in ("text", "status")
        )
        # A neuron that is done is locked, and no answer could then change it.
        if len(statuses) > 1 or (neuron in disputed and statuses and statuses[0].value == DONE):
            marks = (f"{copies.author_of(one.key)} marked it {one.value}" for one in statuses)
            texts.append(Entry(own, "text", ", ".join(marks)))
            statuses = [Entry(own, "status", UNSURE)]
            unsure.append(neuron)
        if len(texts) > 1:
            texts = [Entry(own, "text", "; ".join(one.value for one in texts))]
        found[neuron] = [*statuses, *texts]
    return found, unsure
