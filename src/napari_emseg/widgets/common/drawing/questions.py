"""How a question about two parts looks, and the keys that answer it, in any dock."""

import time
from typing import Any

from napari.utils import DirectLabelColormap

ANSWER_KEYS = {"Yes": "Y", "No": "N", "Skip": "K"}
FIRST, SECOND = "#18c6ff", "#ff9a1f"
"""The two parts of a question or a split. Colour-blind eyes tell blue from orange too."""
PRE, POST = "#ff4545", "#2ff3d0"
"""The two sites of a synapse: red and turquoise, as connectomics usually has them."""


def two_parts_look() -> dict[str, Any]:
    """The appearance of a Labels layer that is 1 and 2 on two parts."""
    colours = DirectLabelColormap(color_dict={None: "transparent", 1: FIRST, 2: SECOND})
    return {"colormap": colours, "opacity": 0.4}


class Glance:
    """Tells an answer from a key that is held, bounces, or was pressed ahead of its question.

    A remote desktop sends a held key as many presses, so each that is refused starts the wait anew.
    """

    SECONDS = 0.25

    def __init__(self) -> None:
        self._since = 0.0

    def begin(self) -> None:
        """A question has just been put on screen."""
        self._since = time.monotonic()

    def taken(self) -> bool:
        """Whether an answer that comes now can be one to that question."""
        since, self._since = self._since, time.monotonic()
        return self._since - since >= self.SECONDS
