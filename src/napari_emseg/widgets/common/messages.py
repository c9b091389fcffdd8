"""Errors and notices, which are written for the command line, in the words of the window."""

import re
from collections.abc import Mapping

from napari_emseg.widgets.common.option_words import label_of

_FLAG = re.compile(r"(?<= )--([a-z\d-]+)")


def with_own_cure(message: str, cures: Mapping[str, str]) -> str:
    """A "cause; cure" whose cure can be followed in a place that lacks some options.

    Args:
        cures: By flag, the cure to give instead. "{}" in it is the old one, from that flag on.
    """
    cause, semicolon, cure = message.rpartition("; ")
    flag = _FLAG.search(cure)
    if flag is None or flag[0] not in cures:
        return message
    return cause + semicolon + cures[flag[0]].format(cure[flag.start() :])


def for_the_window(message: str) -> str:
    """A message as a sentence, with each command-line flag under its name in the dock."""
    named = _FLAG.sub(lambda flag: f"“{label_of(flag[1].replace('-', '_'))}”", message)
    return named[0].upper() + named[1:] + "."
