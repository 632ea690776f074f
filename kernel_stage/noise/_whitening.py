"""Whitening (paper 2.2), for one exposure or for many that share errors.

The joint covariance is block diagonal plus low rank, and is never formed, so its cost grows in
proportion to the number of exposures.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from kernel_stage.base import Array
from kernel_stage.instruments import Effect
from kernel_stage.noise._effects import Errors, combine

_NEAR_NULL = 1e-4  # of the median eigenvalue
_NEGLIGIBLE = 0.01  # of the whitened variance
_MOST_SHARED = 2000


def inverse_root(covariance: Array) -> Array:
    """W with W C W^T = I. Near-null directions are dropped, since any slip would swamp them."""
    values, vectors = np.linalg.eigh(covariance)
    keep = values > _NEAR_NULL * np.median(values)
    return (vectors[:, keep] / np.sqrt(values[keep])).T


@dataclass(frozen=True, eq=False)
class Update:
    """Whitens vectors that were white until noise along a few directions was added."""

    directions: Array  # (m, r), orthonormal
    removed: Array  # (r,): the share of each that is taken away

    @classmethod
    def for_noise(cls, factor: Array) -> "Update":
        """For added noise of covariance `factor @ factor.T`."""
        directions, variances = principal_axes(factor)
        return cls(directions, 1 - 1 / np.sqrt(1 + variances))

    @cached_property
    def _single(self) -> Array:
        return self.directions.astype(np.float32)

    def __call__(self, vectors: Array) -> Array:
        """(..., m) to (..., m)."""
        if not len(self.removed):
            return vectors
        directions = self._single if vectors.dtype == np.float32 else self.directions
        return vectors - (vectors @ directions * self.removed.astype(vectors.dtype)) @ directions.T


def principal_axes(factor: Array) -> tuple[Array, Array]:
    """Directions and variances of a whitened factor's covariance, less the negligible ones."""
    if np.sum(factor**2) < _NEGLIGIBLE:
        return np.zeros((len(factor), 0)), np.zeros(0)
    wide = factor.shape[0] <= factor.shape[1]
    values, vectors = np.linalg.eigh(factor @ factor.T if wide else factor.T @ factor)
    keep = values > max(_NEGLIGIBLE, 1e-13 * values[-1])
    values, vectors = values[keep], vectors[:, keep]
    return (vectors if wide else factor @ (vectors / np.sqrt(values))), values


def joint_whitening(
    science: list[Errors], calibrators: list[Errors], modes: list[int], sizes: list[int]
) -> tuple[list[Array], Update]:
    """Each exposure's own whitening matrix, and the update for all that exposures share.

    Exposure i has the errors `science[i]` less `calibrators[modes[i]]`.
    """
    users = Counter(modes)
    calibrators = list(calibrators)
    for mode, errors in enumerate(calibrators):
        if users[mode] > 1:
            calibrators[mode] = _as_shared(
                errors, science, calibrators, mode, sizes[modes.index(mode)]
            )
    errors_of = [
        combine([(1.0, own), (-1.0, calibrators[mode])])
        for own, mode in zip(science, modes, strict=True)
    ]
    labels = _shared_labels(errors_of)
    parts = [_split(errors, labels) for errors in errors_of]
    roots = [
        inverse_root(own.covariance(size)) for (own, _), size in zip(parts, sizes, strict=True)
    ]
    starts = np.cumsum([0] + [len(root) for root in roots])
    columns = [np.zeros((starts[-1], 0))]
    for key, names in labels.items():
        touched = [i for i, (_, shared) in enumerate(parts) if key in shared]
        blocks = [_whitened(roots[i], parts[i][1][key], names) for i in touched]
        directions, variances = principal_axes(np.vstack(blocks))
        column = np.zeros((starts[-1], len(variances)))
        column[np.concatenate([np.arange(starts[i], starts[i + 1]) for i in touched])] = directions
        columns.append(column * np.sqrt(variances))
    return roots, Update.for_noise(np.hstack(columns))


def _as_shared(
    errors: Errors, science: list[Errors], calibrators: list[Errors], mode: int, size: int
) -> Errors:
    """A calibration that serves several targets: all that is only its own becomes one effect."""
    others = science + calibrators[:mode] + calibrators[mode + 1 :]
    elsewhere = {effect.shared_by for other in others for effect in other.shared}
    own = Errors(errors.private, tuple(e for e in errors.shared if e.shared_by not in elsewhere))
    values, vectors = scipy.linalg.eigh(own.covariance(size))
    common = Effect(vectors * np.sqrt(values.clip(0)), 1.0, ("calibration", mode))
    return Errors(0.0, (common, *(e for e in errors.shared if e.shared_by in elsewhere)))


def _shared_labels(errors_of: list[Errors]) -> dict[Hashable, Array]:
    """For each key, the labels that several exposures have; the strongest, if there are many."""
    by_key: dict[Hashable, list[Effect]] = {}
    for errors in errors_of:
        for effect in errors.shared:
            by_key.setdefault(effect.shared_by, []).append(effect)
    shared = {}
    for key, effects in by_key.items():
        if len(effects) < 2:
            continue
        names = np.concatenate([effect._names for effect in effects])
        labels, index, counts = np.unique(names, return_inverse=True, return_counts=True)
        power = np.concatenate([e.scale**2 * np.sum(e.factor**2, axis=0) for e in effects])
        strength = np.bincount(index, power) * (counts > 1)
        strongest = np.argsort(-strength, kind="stable")[:_MOST_SHARED]
        if strength.any():
            shared[key] = np.sort(labels[strongest[strength[strongest] > 0]])
    return shared


def _split(errors: Errors, labels: dict[Hashable, Array]) -> tuple[Errors, dict[Hashable, Effect]]:
    """An exposure's errors as those that are its alone, and those with these labels."""
    own, shared = [], {}
    for effect in errors.shared:
        common = np.isin(effect._names, labels.get(effect.shared_by, ()))
        if common.all():
            shared[effect.shared_by] = effect
        elif common.any():
            own.append(replace(effect, factor=effect.factor[:, ~common]))
            names = effect._names[common]
            shared[effect.shared_by] = replace(
                effect, factor=effect.factor[:, common], labels=names
            )
        else:
            own.append(effect)
    return Errors(errors.private, tuple(own)), shared


def _whitened(root: Array, effect: Effect, labels: Array) -> Array:
    block = np.zeros((len(root), len(labels)))
    block[:, np.searchsorted(labels, effect._names)] = effect.scale * (root @ effect.factor)
    return block
