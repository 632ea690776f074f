"""Directions in which a sample scatters beyond its noise."""

import numpy as np

from kernel_stage.base import Array

_MOST_DIRECTIONS = 60


def excess_scatter(whitened: Array) -> tuple[float, Array]:
    """For (count, p) deviations from their own mean, whitened by the covariance of one: their
    variance, and the `mixing` for which `deviations.T @ mixing` is a factor of those directions.

    Pure noise spreads a sample's eigenvalues up to the Marchenko-Pastur edge. Only those beyond it
    are kept, shrunk by what noise adds to them. A higher noise floor is the variance fit's to find.
    """
    samples, size = len(whitened) - 1, whitened.shape[1]
    mixing, squares = _left_singular(whitened)
    values, aspect, strong, bulk = squares / samples, size / samples, 0, 1.0
    most = min(_MOST_DIRECTIONS, samples, size - 1)
    for _ in range(20):
        edge = bulk * (1 + np.sqrt(aspect)) ** 2 * (1 + 4 * max(size, samples) ** (-2 / 3))
        strong = min(int(np.count_nonzero(values > edge)), most)
        if strong == samples and samples > 1:  # all stand out: much of that is a higher floor
            strong = samples // 2
        left = (samples - strong) * (size - strong)
        measured = max(float(values[strong:].sum() * samples / left), 1.0) if left else 1.0
        if abs(measured - bulk) < 1e-3 * bulk:
            break
        bulk = measured
    shrink = np.sqrt(np.clip(1 - bulk * (1 + aspect) / values[:strong], 0, 1) / samples)
    return float(values.sum() / size), mixing[:, :strong] * shrink


def _left_singular(rows: Array) -> tuple[Array, Array]:
    """Vectors and falling squared values, from the smaller product: a third of an SVD's work."""
    is_wide = len(rows) <= rows.shape[1]
    values, vectors = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    values, vectors = values[::-1].clip(1e-300), vectors[:, ::-1]
    return vectors if is_wide else rows @ vectors / np.sqrt(values), values
