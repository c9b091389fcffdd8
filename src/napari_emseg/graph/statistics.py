"""Statistics that merge in constant time: two rows merge by being added.

A row holds a weight (a contact's area, or a region's volume), then for each channel the
weighted sum, the sum of squares, and a histogram of values in [0, 1]. Two more sums follow.
"""

import numpy as np

from napari_emseg.core.kernels import kernel

BOUNDARY, INTENSITY = 0, 1
CHANNELS = 2
BINS = 32
_PER_CHANNEL = 2 + BINS
ROW = 3 + CHANNELS * _PER_CHANNEL
RESCORED_AREA, RESCORED_LOG_ODDS = ROW - 2, ROW - 1
"""Of a contact: the area that the second classifier scored, and that times its log odds."""
MITOCHONDRION = ROW - 1
"""Of a region: its volume times its mean probability of being one."""

SUMMARY_NAMES = ("mean", "deviation", "quartile 1", "quartile 2", "quartile 3", "quartile 4")
SUMMARY = CHANNELS * len(SUMMARY_NAMES)


@kernel(inline="always")
def sum_column(channel: int) -> int:
    """Where a channel's part of a row starts."""
    return 1 + channel * _PER_CHANNEL


@kernel(inline="always")
def add_sample(table: np.ndarray, row: int, channel: int, value: float, weight: float) -> None:
    """Count one value in a channel. The caller adds `weight` to column 0, once for all channels."""
    start = sum_column(channel)
    table[row, start] += weight * value
    table[row, start + 1] += weight * value * value
    table[row, start + 2 + min(max(int(value * BINS), 0), BINS - 1)] += weight


@kernel(inline="always")
def mean(table: np.ndarray, row: int, channel: int) -> float:
    """The mean of one channel of a row."""
    return table[row, sum_column(channel)] / table[row, 0]


@kernel()
def summarise(table: np.ndarray, row: int, out: np.ndarray) -> None:
    """Write a row's `SUMMARY` values, channel by channel. Quartiles interpolate within bins."""
    weight = table[row, 0]
    for channel in range(CHANNELS):
        start, at = sum_column(channel), channel * (SUMMARY // CHANNELS)
        average = mean(table, row, channel)
        out[at] = average
        out[at + 1] = np.sqrt(max(table[row, start + 1] / weight - average * average, 0.0))
        below, quartile = 0.0, 1
        for index in range(BINS):
            inside = table[row, start + 2 + index]
            # The slack keeps rounding from pushing the last quartile past the last bin.
            while quartile <= 4 and below + inside >= weight * (quartile / 4 - 1e-9):
                share = min((weight * quartile / 4 - below) / inside, 1.0)
                out[at + 1 + quartile] = (index + share) / BINS
                quartile += 1
            below += inside
