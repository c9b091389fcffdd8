import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier

from napari_emseg.core.forest import (
    checked_forest,
    forest_from_sklearn,
    forest_vote,
    joined_forests,
)


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((400, 5)).astype(np.float32)
    classes = rows[:, 0] * rows[:, 1] + 0.3 * rng.standard_normal(400) > 0
    return RandomForestClassifier(11, min_samples_leaf=3, random_state=0).fit(rows, classes)


def test_votes_equal_scikit_learns_even_on_the_thresholds(fitted):
    on_thresholds = np.repeat(fitted.estimators_[0].tree_.threshold[:, None], 5, axis=1)
    rows = np.r_[np.random.default_rng(1).standard_normal((200, 5)), on_thresholds].astype("f4")
    forest = checked_forest(forest_from_sklearn(fitted)._asdict(), 5)
    votes = [forest_vote(forest, row) for row in rows]
    np.testing.assert_allclose(votes, fitted.predict_proba(rows)[:, 1], atol=1e-6)


def test_joined_forests_average_their_votes(fitted):
    first = forest_from_sklearn(fitted)
    second, row = first._replace(value=first.value / 2), np.ones(5, np.float32)
    both = checked_forest(joined_forests(first, second)._asdict(), 5)
    assert forest_vote(both, row) == pytest.approx(0.75 * forest_vote(first, row))


@pytest.mark.parametrize(
    ("field", "index", "value"),
    [
        ("left", 0, 10**6),
        ("left", 1, 0),
        ("left", 0, 0),
        ("feature", 0, 5),
        ("roots", 0, -1),
        ("value", -1, np.nan),
        ("threshold", -1, 0.0),
    ],
)
def test_trees_that_would_loop_or_read_out_of_bounds_are_refused(fitted, field, index, value):
    arrays = forest_from_sklearn(fitted)._asdict()
    arrays[field][index] = value
    with pytest.raises(ValueError, match="not sound"):
        checked_forest(arrays, 5)
