"""The errors and the warning that users meet."""

import warnings

from napari_emseg.core.messages import Kind, Message, Setting, Text


class InputError(ValueError):
    """Bad input. It reads as one line that names the cause and the cure."""

    def __init__(self, cause: Text, cure: Text = "", kind: Kind = Kind.REFUSAL) -> None:
        super().__init__(cause, cure, kind)
        self.message = Message(cause, cure, kind)

    def __str__(self) -> str:
        return str(self.message)


class Cancelled(Exception):
    """Raise this from a `progress` callback to cancel the job."""


class StopTraining(Exception):
    """Raise this from `progress` while a network trains, to go on with the best one so far."""


class InputWarning(UserWarning):
    """The input was usable, after a guess or a conversion that the user should know of."""

    def __init__(self, message: Message) -> None:
        super().__init__(message)
        self.message = message


def warn(message: Message) -> None:
    """Give an `InputWarning`, even if the same one has been given about another input."""
    # With no registry, Python cannot take it for a repeat.
    warnings.warn_explicit(InputWarning(message), InputWarning, "napari_emseg", 0)


def one_line(error: BaseException) -> str:
    """A library's error as a short phrase that fits in our own message."""
    return " ".join(str(error).split())[:200] or type(error).__name__


def absent(what: object) -> InputError:
    """The error for an input that is not there."""
    return InputError(f"{what} does not exist", "check the name")


def damaged_model(error: BaseException) -> InputError:
    """The error for a part of a model that is found unsound on its first use."""
    return InputError(f"the model is damaged ({one_line(error)})", "copy it again")


def later_release(model: object, part: str) -> InputError:
    """The error for a part of a model that this release does not know."""
    return InputError(f"{model} uses {part!r}, which this release lacks", "upgrade napari-emseg")


def no_edge_classifier(method: str, option: str) -> InputError:
    """The error for a `method` that needs one, which was chosen by `option`."""
    cause = f"this model has no edge classifier, which {method} needs"
    return InputError(cause, ("use ", Setting(option, "mean")))
