"""The principal modes of an ensemble of changes, in groups whose variances may differ."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
import scipy.linalg
from scipy import ndimage

from kernel_stage.base import Array

FOLDS = 4
CORE = -1  # the group of the modes that lie in the star's core
# In lambda/D, where each zone ends. The core holds the first bright ring and all inside it.
_ZONES = (2.2, 4.0, 6.0, 8.0, 10.0)
_FAR = 12.0  # lambda/D: all that lies beyond counts as this far
_EDGES = (0, 8, 24, 64, 140, 300, None)  # of the bands, in modes
_ALIGNED = 64  # modes: further out, two filters' speckles no longer overlap


@dataclass(frozen=True, eq=False)
class Modes:
    """Of one part of a change, for 1 nm rms, the most visible first."""

    factor: Array  # (n, r), with each mode contiguous
    groups: Array  # (r,): `CORE`; or a zone, or a band of modes that show about equally well
    any_kind: Array  # (r,) >= 1: each variance's factor that covers other telescopes' drifts too
    alignment: Array  # (leading, c): column j of the product is nearly one drift in every band

    @cached_property
    def grouped(self) -> dict[int, Array]:
        """Each group's columns."""
        return {int(g): self.factor.T[self.groups == g].T for g in np.unique(self.groups)}


@dataclass(frozen=True, eq=False)
class Noise:
    """Of the real or of the imaginary parts, in arbitrary units."""

    root: Array  # a triangular factor of its covariance
    inverse: Array
    inward: Array  # (n, n): its mean in a whitened change is how far inside `_FAR` that lies

    @classmethod
    def of(cls, factor: Array, radii: Array) -> "Noise":
        """From its (n, points) factor, and each point's distance from the star in lambda/D."""
        root = noise_root(factor, 1e-3)
        inverse = scipy.linalg.lapack.dtrtri(root, lower=1)[0].astype(np.float32)
        near = radii < _FAR
        seen = inverse @ (factor[:, near] * np.sqrt(_FAR - radii[near])).astype(np.float32)
        return cls(root, inverse, seen @ seen.T)


def noise_root(factor: Array, ridge: float) -> Array:
    """A triangular factor of that covariance."""
    covariance = (factor @ factor.T).astype(float)
    return np.linalg.cholesky(covariance + ridge * np.diag(np.diag(covariance)))


def alignment(amplitudes: Array) -> Array:
    """The (r, c) orthonormal rows that are nearest to c draws' amplitudes in r modes."""
    left, _, right = np.linalg.svd(amplitudes.T, False)
    return left @ right


def principal_modes(
    draws: Array,
    noise: Noise,
    weights: tuple[Array, Array] | None = None,
    most: int | None = None,
    grouping: Literal["bands", "core", "zones"] = "core",
) -> tuple[Modes, Array]:
    """The modes, cross-validated rank by rank; and each draw's amplitude in those not rotated.

    `weights` are the draws' in the telescope's own mixture, and in a broad one. The `grouping`
    is by how well modes show; by that, with the core's apart; or by their distance from the star.
    A product of two wavefronts needs the last, since its profile is that of their spectra.
    """
    weights = weights or (np.full(len(draws), 1 / len(draws)),) * 2
    white = scipy.linalg.blas.strmm(1, noise.inverse, draws.T, lower=1).T
    weighted, split = white * np.sqrt(weights[0])[:, None], len(white) // (FOLDS + 1)
    (values, axes), trained = _principal(weighted, split, most)
    held_out = (white[:split] @ trained) ** 2
    own, other = (w[:split] @ held_out / w[:split].sum() for w in weights)
    variances = values * np.maximum(ndimage.median_filter(own / values, 15, mode="nearest"), 1)
    any_kind = np.maximum(ndimage.median_filter(other / (own + 1e-300), 5, mode="nearest"), 1)
    count = None if grouping == "bands" else _ALIGNED
    amplitudes = white @ (axes / np.sqrt(values))[:, :count].astype(np.float32)
    columns, aligned = axes * np.sqrt(variances), amplitudes[: 3 * _ALIGNED // 2, :_ALIGNED].copy()
    groups = np.zeros(len(values), int)
    for band, own in enumerate(slice(*ends) for ends in pairwise(_EDGES)):
        groups[own] = band
        if grouping != "bands" and groups[own].size:
            # A rotation keeps the covariance, and this one gives each mode a distance of its own.
            inward, turn = np.linalg.eigh(axes[:, own].T @ noise.inward @ axes[:, own])
            columns[:, own], any_kind[own] = columns[:, own] @ turn, any_kind[own] @ turn**2
            zones = np.digitize(_FAR - inward, _ZONES) + CORE
            groups[own] = np.where((zones == CORE) | (grouping == "zones"), zones, band)
            if aligned[:, own].size:
                aligned[:, own] = aligned[:, own] @ turn
    factor = scipy.linalg.blas.dtrmm(1, noise.root, columns, lower=1).astype(np.float32)
    return Modes(factor, groups, any_kind, alignment(aligned)), amplitudes


def _principal(draws: Array, split: int, most: int | None) -> tuple[tuple[Array, Array], Array]:
    """Falling variances and their axes; and the axes without the first `split` draws."""

    def falling(products: Array) -> tuple[Array, Array]:
        values, axes = scipy.linalg.eigh(products, driver="evd", check_finite=False)
        return values[::-1][:most].clip(1e-12 * values[-1] + 1e-60), axes[:, ::-1][:, :most]

    if most is not None and most < len(draws) - split < draws.shape[1]:  # the smaller side serves
        products = draws @ draws.T
        (values, mixing), (theirs, other) = falling(products), falling(products[split:, split:])
        axes = draws.T @ mixing / np.sqrt(values)
        return (values, axes), draws[split:].T @ other / np.sqrt(theirs)
    training = draws[split:].T @ draws[split:]
    return falling(training + draws[:split].T @ draws[:split]), falling(training)[1]
