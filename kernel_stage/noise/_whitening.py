"""Whitening (paper 2.2), for one exposure or for many that share errors.

The joint covariance is block diagonal plus low rank, and is never formed, so its cost grows in
proportion to the number of exposures.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from kernel_stage.base import Array
from kernel_stage.instruments import Effect
from kernel_stage.noise._effects import Errors, combine

_NEAR_NULL = 1e-4  # of the median eigenvalue
_NEGLIGIBLE = 0.01  # of the whitened variance
_MOST_SHARED = 2000  # labels of one key; the weaker ones count as independent
# Of the noise that an unwindowed pixel has. Whitening undoes the window's taper down to this, and
# magnifies any error of a signature as much.
WINDOW_FLOOR = 0.03

Root = Callable[[Array], Array]


def pivoted_root(covariance: Array, floor: Array) -> Array:
    """W with W C W^T = I, less the rows that the others predict to within their `floor` variance.

    It drops the near-null directions as `inverse_root` does, for a tenth of the work.
    """
    scale = 1 / np.sqrt(floor)
    scaled = covariance * scale
    scaled *= scale[:, None]
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(scaled.T, 1.0, 1, overwrite_a=True)
    inverse, _ = scipy.linalg.lapack.dtrtri(factor[:rank, :rank], lower=1)
    kept = order[:rank] - 1
    columns = np.zeros((len(floor), rank))
    columns[kept] = np.triu(inverse.T) * scale[kept, None]
    return columns.T


def square_factor(covariance: Array) -> Array:
    """F with F F^T = C, for a covariance of any rank."""
    scale = np.sqrt(np.diag(covariance)) + 1e-300
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(
        covariance / scale / scale[:, None], 1e-12, 1
    )
    return np.tril(factor[:, :rank])[np.argsort(order)] * scale[:, None]


def inverse_root(covariance: Array) -> Array:
    """W with W C W^T = I. Near-null directions are dropped, since any slip would swamp them."""
    values, vectors = np.linalg.eigh(covariance)
    keep = values > _NEAR_NULL * np.median(values)
    return (vectors[:, keep] / np.sqrt(values[keep])).T


@dataclass(frozen=True, eq=False)
class Update:
    """Whitens vectors that were white until noise was added: v to v - v @ left @ right."""

    left: Array  # (m, r)
    right: Array | None  # (r, m); None for the identity

    @classmethod
    def for_noise(cls, factor: Array, symmetric: bool = True) -> "Update":
        """For added noise of covariance `factor @ factor.T`.

        A symmetric update leaves other directions as they were; one that need not be is cheaper.
        """
        size, rank = factor.shape
        if symmetric or not rank:
            directions, variances = principal_axes(factor)
            return cls(directions * (1 - 1 / np.sqrt(1 + variances)), directions.T)
        if 2 * rank > size:
            root = np.linalg.cholesky(np.eye(size) + factor @ factor.T)
            return cls(np.eye(size) - scipy.linalg.lapack.dtrtri(root, lower=1)[0].T, None)
        # Andrews' square-root update (1968, AIAA Journal 6, 1165).
        root = np.linalg.cholesky(np.eye(rank) + factor.T @ factor)
        left = scipy.linalg.solve_triangular(root, factor.T, lower=True).T
        return cls(left, scipy.linalg.solve_triangular(root + np.eye(rank), factor.T, lower=True))

    @cached_property
    def _single(self) -> "Update":
        right = None if self.right is None else self.right.astype(np.float32)
        return Update(self.left.astype(np.float32), right)

    def __call__(self, vectors: Array) -> Array:
        """(..., m) to (..., m)."""
        if not self.left.size:
            return vectors
        own = self._single if vectors.dtype == np.float32 else self
        return vectors - (
            vectors @ own.left if own.right is None else vectors @ own.left @ own.right
        )

    def transposed(self, vectors: Array) -> Array:
        """Takes a filter on the whitened vectors to one on those before."""
        return vectors - (vectors if self.right is None else vectors @ self.right.T) @ self.left.T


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
    science: list[Errors],
    calibrators: list[Errors],
    modes: list[int],
    sizes: list[int],
    rooters: list[Root] | None = None,
) -> tuple[list[Array], Update]:
    """Each exposure's own whitening matrix, and the update for all that exposures share.

    Exposure i has the errors `science[i]` less `calibrators[modes[i]]`. `rooters` take each one's
    covariance to its whitening matrix, in place of `inverse_root`.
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
        root(own.covariance(size))
        for root, (own, _), size in zip(
            rooters or [inverse_root] * len(sizes), parts, sizes, strict=True
        )
    ]
    starts = np.cumsum([0] + [len(root) for root in roots])
    columns = [np.zeros((starts[-1], 0))]
    for key, names in labels.items():
        touched = [i for i, (_, shared) in enumerate(parts) if key in shared]
        blocks = [_whitened(roots[i], parts[i][1][key], names) for i in touched]
        directions = np.vstack(blocks)
        directions = directions[:, np.sum(directions**2, axis=0) > _NEGLIGIBLE / len(names)]
        column = np.zeros((starts[-1], directions.shape[1]))
        column[np.concatenate([np.arange(starts[i], starts[i + 1]) for i in touched])] = directions
        columns.append(column)
    return roots, Update.for_noise(np.hstack(columns), symmetric=False)


def _as_shared(
    errors: Errors, science: list[Errors], calibrators: list[Errors], mode: int, size: int
) -> Errors:
    """A calibration that serves several targets: all that is only its own becomes one effect."""
    others = science + calibrators[:mode] + calibrators[mode + 1 :]
    elsewhere = {effect.shared_by for other in others for effect in other.shared}
    own = Errors(errors.private, tuple(e for e in errors.shared if e.shared_by not in elsewhere))
    common = Effect(square_factor(own.covariance(size)), 1.0, ("calibration", mode))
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
