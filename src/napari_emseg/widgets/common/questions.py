"""How a question about two parts looks, and the keys that answer it, in any dock."""

from typing import Any

from napari.utils import DirectLabelColormap

ANSWER_KEYS = {"Yes": "Y", "No": "N", "Skip": "K"}
FIRST, SECOND = "#18c6ff", "#ff9a1f"
"""The two parts of a question or a split. Colour-blind eyes tell blue from orange too."""


def two_parts_look() -> dict[str, Any]:
    """The appearance of a Labels layer that is 1 and 2 on two parts."""
    colours = DirectLabelColormap(color_dict={None: "transparent", 1: FIRST, 2: SECOND})
    return {"colormap": colours, "opacity": 0.4}
