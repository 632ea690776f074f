"""A bright pair in Fourier amplitudes alone, which do not depend on where the image is centred."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

from kernel_stage.base import Array
from kernel_stage.optics._fourier import Transform

_STEP = 0.2  # lambda/D: a fringe at the longest baseline is sampled five times
_INNER = 0.3  # lambda/D


@dataclass(frozen=True, eq=False)
class Pair:
    """The opposite offset fits as well. `explained` is its share of a single star's misfit."""

    offset: Array
    flux: float
    explained: float
    gain_chi2: float

    def amplitudes(self, frequencies: Array) -> Array:
        """Over those of a single star of the same total flux."""
        fringe = np.exp(2j * np.pi * frequencies @ self.offset)
        return np.abs(1 + self.flux * fringe) / (1 + self.flux)


def find_pair(ratios: Array, sigma: Array, frequencies: Array, reach: float) -> Pair:
    """The best pair for amplitudes over a single star's. `reach` is in 1 / frequency's unit.

    The squared ratio is linear in the fringe's cosine, so one product maps every offset.
    """
    resolution = 1 / np.hypot(*frequencies.T).max()
    weights = 1 / np.hypot(2 * np.median(ratios) * sigma, 2 * sigma**2)
    level = weights / np.linalg.norm(weights)
    data = weights * (ratios**2 - 2 * sigma**2)
    varying = data - level * (level @ data)

    def fringe(offset: Array) -> Array:
        column = np.cos(2 * np.pi * frequencies @ offset) * weights
        return column - level * (level @ column)

    def misfit(place: Array) -> float:
        column = fringe(place * resolution)
        return -float(column @ varying / (np.linalg.norm(column) * np.linalg.norm(varying) + 1e-30))

    start = _best_place(varying, weights, frequencies * resolution, reach / resolution)
    best = scipy.optimize.minimize(
        misfit,
        start,
        method="L-BFGS-B",
        bounds=np.c_[start - _STEP, start + _STEP],
        options={"maxiter": 8},
    )
    offset = best.x * resolution
    column = fringe(offset)
    swing = max(column @ varying, 0) / (column @ column + 1e-300)
    mean = level @ (data - swing * weights * np.cos(2 * np.pi * frequencies @ offset))
    depth = np.clip(swing * np.linalg.norm(weights) / max(mean, 1e-300), 0, 1)  # 2 f / (1 + f**2)
    gain_chi2 = float(swing * column @ varying)
    flux = float(depth / (1 + np.sqrt(1 - depth**2)))
    return Pair(offset, flux, gain_chi2 / (varying @ varying + 1e-300), gain_chi2)


def _best_place(varying: Array, weights: Array, frequencies: Array, reach: float) -> Array:
    """On a grid, in lambda/D. A fringe's match and its length are both sums of waves."""
    count = int(reach / _STEP)
    x, y = _STEP * np.arange(count + 1), _STEP * np.arange(-count, count + 1)
    once, twice = Transform(frequencies, x, y), Transform(2 * frequencies, x, y)
    total = weights @ weights
    squares = (total + twice.adjoint(weights**2)) / 2 - once.adjoint(weights**2) ** 2 / total
    scores = once.adjoint(weights * varying) / np.sqrt(squares.clip(1e-12 * total))
    distances = np.hypot(x, y[:, None])
    scores[(distances < _INNER) | (distances > reach)] = -np.inf
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    return np.array([x[column], y[row]])
