"""A mean over folds, crops or seeds, with its 95% interval by Student's t."""

from typing import NamedTuple

import numpy as np
from scipy import stats


class Interval(NamedTuple):
    """It prints as `0.52 ± 0.04`, and takes a format such as `+.3f`."""

    mean: float
    margin: float

    @property
    def low(self):
        return self.mean - self.margin

    @property
    def high(self):
        return self.mean + self.margin

    def __format__(self, spec):
        spec = spec or ".2f"
        return f"{self.mean:{spec}} ± {self.margin:{spec.lstrip('+')}}"

    def __str__(self):
        return format(self)


def interval(values):
    """Of one value for each fold. Given (folds, seeds), each fold's seeds are averaged first:
    they share its tissue, and so are no further evidence about other tissue.
    """
    values = np.asarray(values, float)
    if len(values) < 2:
        raise ValueError("an interval needs two values or more")
    folds = values.reshape(len(values), -1).mean(axis=1)
    return Interval(folds.mean(), stats.t.ppf(0.975, len(folds) - 1) * stats.sem(folds))


def difference(values, others):
    """Of `values` minus `others`, which were measured on the same folds in the same order."""
    return interval(np.subtract(values, others))
