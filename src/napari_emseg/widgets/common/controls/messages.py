"""Errors and notices in the words of the window."""

import dataclasses
from collections.abc import Mapping

from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Message, Setting
from napari_emseg.core.options import caption_of, caption_of_choice


def for_the_window(said: Message | BaseException, cures: Mapping[str, str] | None = None) -> str:
    """A sentence, in which each option goes by its caption.

    Args:
        cures: For a place that lacks some options: by their names, the cure to give instead.
    """
    if isinstance(said, BaseException):
        unforeseen = Message(str(said) or type(said).__name__)
        said = said.message if isinstance(said, InputError) else unforeseen
    for option in said.options:
        if cures and option.name in cures:
            said = dataclasses.replace(said, cure=cures[option.name])
    line = said.worded(_as_label)
    return f"{line[0].upper()}{line[1:]}."


def _as_label(setting: Setting) -> str:
    label = caption_of(setting.name)
    if setting.value is None or setting.value is True:
        return f"“{label}”"
    return f"“{label}: {caption_of_choice(setting.name, setting.value)}”"
