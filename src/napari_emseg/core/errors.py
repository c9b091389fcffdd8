"""The errors and the warning that users meet."""


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the cure."""


class Cancelled(Exception):
    """Raise this from a `progress` callback to cancel the job."""


class StopTraining(Exception):
    """Raise this from `progress` while a network trains, to go on with the best one so far."""


class InputWarning(UserWarning):
    """The input was usable, after a guess or a conversion that the user should know of."""


def one_line(error: BaseException) -> str:
    """A library's error as a short phrase that fits in our own message."""
    return " ".join(str(error).split())[:200] or type(error).__name__
