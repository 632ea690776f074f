"""A bright pair in Fourier amplitudes alone, which do not depend on where the image is centred."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

from kernel_stage.base import Array

_STEP = 0.2  # lambda/D: a fringe at the longest baseline is sampled five times
_INNER = 0.3  # lambda/D
_CHUNK = 128  # offsets at a time, which then stay in the processor's cache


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

    def fringes(offsets: Array) -> Array:
        turns = offsets @ (2 * np.pi * frequencies.T).astype(offsets.dtype)
        columns = np.cos(turns) * weights.astype(offsets.dtype)
        own = level.astype(offsets.dtype)
        columns -= np.outer(columns @ own, own)
        return columns

    def scores(offsets: Array) -> Array:
        columns = fringes(offsets)
        lengths = np.sqrt(np.einsum("kn,kn->k", columns, columns))
        return columns @ varying.astype(offsets.dtype) / (lengths + 1e-30)

    count = int(reach / (_STEP * resolution))
    grid = _STEP * np.mgrid[0 : count + 1, -count : count + 1].reshape(2, -1).T
    grid = grid[(np.hypot(*grid.T) >= _INNER) & (np.hypot(*grid.T) <= reach / resolution)]
    chunks = np.array_split((grid * resolution).astype(np.float32), 1 + len(grid) // _CHUNK)
    start = grid[np.concatenate([scores(chunk) for chunk in chunks]).argmax()]
    best = scipy.optimize.minimize(
        lambda place: -scores(place[None] * resolution)[0] / (np.linalg.norm(varying) + 1e-30),
        start,
        method="L-BFGS-B",
        bounds=np.c_[start - _STEP, start + _STEP],
        options={"maxiter": 8},
    )
    offset = best.x * resolution
    column = fringes(offset[None])[0]
    swing = max(column @ varying, 0) / (column @ column + 1e-300)
    mean = level @ (data - swing * weights * np.cos(2 * np.pi * frequencies @ offset))
    depth = np.clip(swing * np.linalg.norm(weights) / max(mean, 1e-300), 0, 1)  # 2 f / (1 + f**2)
    gain_chi2 = float(swing * column @ varying)
    flux = float(depth / (1 + np.sqrt(1 - depth**2)))
    return Pair(offset, flux, gain_chi2 / (varying @ varying + 1e-300), gain_chi2)
