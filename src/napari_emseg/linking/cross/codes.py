"""Random words over four letters, which turn any number of objects into a few classifications."""

import numpy as np

LETTERS = 4
NEW, NONE = LETTERS, LETTERS + 1
"""The network's other classes: a cell that the source does not show, and no cell."""
BLANK = LETTERS
"""In the source, a pixel with no letter."""
NOBODY, NEWCOMER = 0, -1
"""What a pixel decodes to, if not to an object's number."""


def random_words(count: int, rng: np.random.Generator) -> np.ndarray:
    """(place, object): distinct words of the least length for objects from 1, and blanks."""
    length = max(((count - 1).bit_length() + 1) // 2, 1)
    numbers = rng.choice(LETTERS**length, count, replace=False)
    letters = numbers // LETTERS ** np.arange(length)[:, None] % LETTERS
    return np.pad(letters, ((0, 0), (1, 0)), constant_values=BLANK).astype(np.uint8)


def decode(letters: np.ndarray, classes: np.ndarray, words: np.ndarray) -> np.ndarray:
    """Each pixel's object, or `NOBODY` or `NEWCOMER` where all places agree on that.

    Args:
        letters, classes: (place, y, x): the likeliest letter, and the likeliest of all classes.
    """
    powers = LETTERS ** np.arange(len(words))
    owners = np.full(
        LETTERS ** len(words), NEWCOMER
    )  # a word of no object's is no evidence for one
    owners[powers @ words[:, 1:]] = np.arange(1, words.shape[1])
    found = owners[np.tensordot(powers, letters, 1)]
    found[(classes == NEW).all(axis=0)] = NEWCOMER
    found[(classes == NONE).all(axis=0)] = NOBODY
    return found
