"""Logistic regression on a bank's features. From few strokes, it errs elsewhere than trees."""

import numpy as np
from scipy import optimize, special
from threadpoolctl import threadpool_limits

from napari_emseg.core.kernels import kernel

_STEPS, _WEIGHT_OF_A_PLACE = 60, 0.3
_RUN = 2048  # voxels whose sums stay in the processor's cache


def fitted(
    features: np.ndarray, classes: np.ndarray, tissue: np.ndarray, places: int
) -> np.ndarray:
    """(class, feature + 1) float32 weights, with the bias last. Each class counts equally.

    Args:
        tissue: (feature, voxel) of any class, which gives each feature's usual spread.
        places: How many separate ones were painted. Fewer are trusted less.
    """
    mean, spread = tissue.mean(axis=1), tissue.std(axis=1) + 1
    rows = np.vstack([(features - mean[:, None]) / spread[:, None], np.ones(len(classes))])
    rows, counts = rows.astype(np.float32), np.bincount(classes)
    wanted = np.eye(len(counts), dtype=np.float32)[:, classes]
    weights = np.float32(_WEIGHT_OF_A_PLACE * places / len(counts) / counts[classes])
    shrunk = np.append(np.ones(len(mean)), 0)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        matrix = flat.reshape(len(counts), -1)
        logs = special.log_softmax(matrix.astype(np.float32) @ rows, axis=0)
        slope = (weights * (np.exp(logs) - wanted)) @ rows.T + shrunk * matrix
        total = np.sum(shrunk * matrix**2) / 2 - np.sum(weights * wanted * logs, dtype=float)
        return total, slope.ravel()

    with threadpool_limits(1, "blas"):  # so that the count of cores changes nothing
        start = np.zeros(len(counts) * len(rows))
        found = optimize.minimize(
            loss, start, method="L-BFGS-B", jac=True, options={"maxiter": _STEPS}
        ).x.reshape(len(counts), -1)
    slopes = found[:, :-1] / spread
    return np.column_stack([slopes, found[:, -1] - slopes @ mean]).astype(np.float32)


def add_logits(weights: np.ndarray, features: np.ndarray, logits: np.ndarray) -> None:
    """Add those of (feature, ...) int16 to contiguous (class, ...) float32."""
    rows = np.ascontiguousarray(features).reshape(len(features), -1)
    assert weights.shape == (len(logits), len(rows) + 1)
    _add(weights, rows, logits.reshape(len(logits), rows.shape[1]))


@kernel()
def _add(weights: np.ndarray, features: np.ndarray, logits: np.ndarray) -> None:
    for start in range(0, features.shape[1], _RUN):
        for k in range(len(logits)):
            sums = logits[k, start : start + _RUN]
            sums += weights[k, -1]
            for f in range(len(features)):
                weight, values = weights[k, f], features[f, start:]
                for i in range(len(sums)):
                    sums[i] += weight * np.float32(values[i])
