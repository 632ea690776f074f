"""Scatter that a sample shows beyond what its covariance predicts."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from kernel_stage.base import Array

_SIGNIFICANCE = 1e-3
_MOST_DIRECTIONS = 60


@dataclass(frozen=True, eq=False)
class Excess:
    """The sample's covariance is about `bulk` times the predicted one, plus that of the factor
    `deviations.T @ mixing`."""

    ratio: float  # the total variance, measured over predicted
    bulk: float
    bulk_is_significant: bool
    mixing: Array


def excess_scatter(whitened: Array) -> Excess:
    """Judge (count, p) deviations from their own mean, whitened by the covariance of one.

    Pure noise spreads a sample's eigenvalues up to the Marchenko-Pastur edge. Only those beyond it
    are kept, shrunk by what noise adds to them, so the estimate is sound with few samples too.
    """
    samples, size = len(whitened) - 1, whitened.shape[1]
    values, mixing = _spectrum(whitened, samples)
    aspect, strong, bulk = size / samples, 0, 1.0
    most = min(_MOST_DIRECTIONS, samples, size - 1)
    for _ in range(20):
        edge = bulk * (1 + np.sqrt(aspect)) ** 2 * (1 + 4 * max(size, samples) ** (-2 / 3))
        strong = min(int(np.count_nonzero(values > edge)), most)
        if strong == samples and samples > 1:  # all stand out: much of that is a higher floor
            strong = samples // 2
        left = (samples - strong) * (size - strong)
        measured = float(values[strong:].sum() * samples / left) if left else 1.0
        if abs(max(measured, 1) - bulk) < 1e-3 * bulk:
            break
        bulk = max(measured, 1.0)
    significant = left > 0 and special.chdtrc(left, left * measured) < _SIGNIFICANCE
    shrink = np.sqrt(np.clip(1 - bulk * (1 + aspect) / values[:strong], 0, 1) / samples)
    return Excess(
        float(values.sum() / size), measured, bool(significant), mixing[:, :strong] * shrink
    )


def _spectrum(whitened: Array, samples: int) -> tuple[Array, Array]:
    """Falling eigenvalues of the sample covariance, and the unit mixture of samples behind each."""
    count, size = whitened.shape
    if count <= size:
        values, mixing = np.linalg.eigh(whitened @ whitened.T)
    else:
        values, vectors = np.linalg.eigh(whitened.T @ whitened)
        mixing = whitened @ vectors / np.sqrt(values.clip(1e-300))
    return values[::-1].clip(0) / samples, mixing[:, ::-1]
