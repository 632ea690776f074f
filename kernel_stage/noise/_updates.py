"""Whitening anew after noise of low rank is added, such as what several exposures share.

The joint covariance is never formed, so its cost grows in proportion to the number of exposures.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from kernel_stage.base import Array
from kernel_stage.noise._whitening import inverted, through

NEGLIGIBLE = 0.01  # of the whitened variance
_STRONG = 2e3  # of the same: in single precision, a weaker column leaves errors under 1e-3


@dataclass(frozen=True, eq=False)
class Update:
    """Takes the `span` of vectors v to v - v D^T M D, for the `directions` D.

    `shrink` holds the diagonal of M; or two lower triangles A and B, and M is A^T B.
    """

    directions: Array  # (r, span)
    shrink: tuple[Array, ...]
    span: tuple[int, int | None] = (0, None)

    @classmethod
    def symmetric(cls, rows: Array) -> "Update":
        """For added noise `rows.T @ rows` of any strength. Other directions stay as they were."""
        directions, variances = principal_axes(rows.astype(float, copy=False))
        return cls(directions, (1 - 1 / np.sqrt(1 + variances),))

    @classmethod
    def triangular(cls, rows: Array) -> "Update":
        """A cheaper one, for many mild rows: Andrews' (1968, AIAA Journal 6, 1165)."""
        products, identity = rows @ rows.T, np.eye(len(rows), dtype=rows.dtype)
        products += identity
        root = scipy.linalg.cholesky(products.T, lower=True, overwrite_a=True, check_finite=False)
        return cls(rows, (inverted(root.copy("F")), inverted(root + identity.T)))

    def __call__(self, vectors: Array) -> Array:
        """(k, m) or (m,), in their own precision or in the update's if that is lower."""
        if not self.directions.size:
            return vectors
        own, span = self._single if vectors.dtype == np.float32 else self, slice(*self.span)
        along = vectors[..., span].astype(own.directions.dtype, copy=False) @ own.directions.T
        if len(own.shrink) == 1:
            along *= own.shrink[0]
        else:
            rows = through(own.shrink[0], along.reshape(-1, along.shape[-1]))
            along = through(own.shrink[1], rows, True).reshape(along.shape)
        result = vectors.copy()
        result[..., span] -= along @ own.directions
        return result

    @cached_property
    def _single(self) -> "Update":
        directions, *shrink = (
            array.astype(np.float32, copy=False) for array in (self.directions, *self.shrink)
        )
        return Update(directions, tuple(shrink), self.span)


def updated(vectors: Array, updates: Iterable[Update]) -> Array:
    """Through each in turn."""
    for update in updates:
        vectors = update(vectors)
    return vectors


def principal_axes(rows: Array) -> tuple[Array, Array]:
    """Directions and variances of the covariance `rows.T @ rows`, less the negligible ones."""
    if np.sum(rows**2) < NEGLIGIBLE:
        return rows[:0], np.zeros(0)
    many = rows.shape[0] >= rows.shape[1]
    values, vectors = scipy.linalg.eigh(
        rows.T @ rows if many else rows @ rows.T, driver="evd", check_finite=False
    )
    keep = values > max(NEGLIGIBLE, 500 * np.finfo(rows.dtype).eps * values[-1])
    values, vectors = values[keep], vectors[:, keep].T
    return (vectors if many else (vectors / np.sqrt(values)[:, None]) @ rows), values


def spread(blocks: dict[int, Array], starts: Sequence[int]) -> Array:
    """Some blocks' (r, own size) rows, as (r, m) ones over all the blocks between `starts`."""
    first = next(iter(blocks.values()))
    rows = np.zeros((len(first), starts[-1] - starts[0]), first.dtype)
    for index, block in blocks.items():
        rows[:, starts[index] - starts[0] : starts[index + 1] - starts[0]] = block
    return rows


def with_shared(updates: list[Update], rows: Array) -> list[Update]:
    """Those, and the ones for more noise: (r, m) rows, as they were before the `updates`."""
    rows = rows[np.einsum("rm,rm->r", rows, rows) > NEGLIGIBLE / max(len(rows), 1)]
    if not len(rows):
        return updates
    rows = updated(rows, updates)
    is_strong = np.einsum("rm,rm->r", rows, rows) > _STRONG
    used = np.flatnonzero(rows.any(axis=0))
    span = int(used[0]), int(used[-1]) + 1
    rows, added = rows[:, slice(*span)], []
    if not is_strong.all():
        added.append(Update.triangular(rows[~is_strong]))
    if is_strong.any():
        added.append(Update.symmetric(updated(rows[is_strong].astype(float), added)))
    return [*updates, *(replace(update, span=span) for update in added)]
