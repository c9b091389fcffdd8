"""How long a job's stage will still take, from the pace of its reports."""

import time
from collections import deque

from napari_emseg.core.progress import Report

_LEAST_WATCHED_S, _MEMORY_S = 2.0, 300.0
_UNITS = ((86_400, "days"), (3600, "h"), (60, "min"))


class TimeLeft:
    """It starts again with each stage."""

    def __init__(self) -> None:
        self._stage = ""
        self._seen: deque[tuple[float, float]] = deque()

    def after(self, report: Report) -> str:
        """Such as "about 3 min left", or "" while there is too little to go by."""
        now, seen = time.monotonic(), self._seen
        if not report.message:  # whose fraction means nothing
            if report.stage != self._stage or (seen and report.fraction < seen[-1][1]):
                self._stage = report.stage
                seen.clear()
            if not seen or report.fraction > seen[-1][1]:
                seen.append((now, report.fraction))
        # The first step is a poor guide, as it may have had to load or to compile.
        while len(seen) > 2 and (seen[0][1] == 0 or now - seen[1][0] > _MEMORY_S):
            seen.popleft()
        if len(seen) < 2 or seen[-1][1] >= 1 or seen[-1][0] - seen[0][0] < _LEAST_WATCHED_S:
            return ""
        (start, first), (end, last) = seen[0], seen[-1]
        return f"about {_worded((end - start) * (1 - last) / (last - first))} left"


def _worded(seconds: float) -> str:
    for length, unit in _UNITS:
        if seconds >= 1.5 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(5 * round(seconds / 5), 5)} s"
