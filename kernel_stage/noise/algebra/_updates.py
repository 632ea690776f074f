"""Whitening anew after noise of low rank is added, such as what several exposures share.

The joint covariance of many exposures is never formed, so the cost grows as their number does.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from kernel_stage.base import Array
from kernel_stage.noise.algebra._whitening import inverted, through

NEGLIGIBLE = 0.01  # of the whitened variance
_STRONG = 2e3  # of the same: in single precision, a weaker column leaves errors under 1e-3


Update = Callable[[Array], Array]  # of (k, m) or (m,) vectors, in their precision or its own


@dataclass(frozen=True, eq=False)
class LowRank:
    """Takes vectors v to v - v D^T M D, for the (r, m) `directions` D.

    `shrink` holds the diagonal of M; or two lower triangles A and B, and M is A^T B.
    """

    directions: Array
    shrink: tuple[Array, ...]

    @classmethod
    def symmetric(cls, rows: Array) -> "LowRank":
        """For added noise `rows.T @ rows` of any strength. Other directions stay as they were."""
        directions, variances = principal_axes(rows.astype(float, copy=False))
        return cls(directions, (1 - 1 / np.sqrt(1 + variances),))

    @classmethod
    def triangular(cls, rows: Array) -> "LowRank":
        """A cheaper one, for many mild rows: Andrews' (1968, AIAA Journal 6, 1165)."""
        root = _root_with_identity(rows @ rows.T)
        larger = root + np.eye(len(rows), dtype=rows.dtype, order="F")
        return cls(rows, (inverted(root), inverted(larger)))

    def __call__(self, vectors: Array) -> Array:
        own = self._single if vectors.dtype == np.float32 else self
        along = vectors.astype(own.directions.dtype, copy=False) @ own.directions.T
        if len(own.shrink) == 1:
            along *= own.shrink[0]
        else:
            rows = through(own.shrink[0], np.atleast_2d(along))
            along = through(own.shrink[1], rows, True).reshape(along.shape)
        return vectors - along @ own.directions

    @cached_property
    def _single(self) -> "LowRank":
        directions, *shrink = (
            array.astype(np.float32, copy=False) for array in (self.directions, *self.shrink)
        )
        return LowRank(directions, tuple(shrink))


@dataclass(frozen=True, eq=False)
class _FullRank:
    """The inverse Cholesky factor of the whole covariance, which is cheaper for a few blocks."""

    inverse: Array

    def __call__(self, vectors: Array) -> Array:
        inverse = self._single if vectors.dtype == np.float32 else self.inverse
        white = through(inverse, np.array(vectors, inverse.dtype, ndmin=2))
        return white.reshape(vectors.shape).astype(vectors.dtype, copy=False)

    @cached_property
    def _single(self) -> Array:
        return self.inverse.astype(np.float32, copy=False)


@dataclass(frozen=True, eq=False)
class _Within:
    """An update of some blocks, which a source in another filter leaves at zero."""

    update: Update
    span: slice

    def __call__(self, vectors: Array) -> Array:
        own = vectors[..., self.span]
        if not own.any():
            return vectors
        if own.shape == vectors.shape:
            return self.update(vectors)
        result = vectors.copy()
        result[..., self.span] = self.update(own)
        return result


def _root_with_identity(products: Array) -> Array:
    np.einsum("ii->i", products)[:] += 1
    return scipy.linalg.cholesky(products.T, lower=True, overwrite_a=True, check_finite=False)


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
    rows = np.zeros((len(first), starts[-1]), first.dtype)
    for index, block in blocks.items():
        rows[:, starts[index] : starts[index + 1]] = block
    return rows


def shared_updates(groups: list[Array]) -> list[Update]:
    """For added noise, as groups of (r, m) rows that each touch few blocks if they can."""
    groups = [rows for rows in groups if _powers(rows).sum() > NEGLIGIBLE]
    if not groups:
        return []
    apart = sum(_low_rank_cost(len(rows), _span(rows)) for rows in groups)
    together = _span(np.array([rows.any(axis=0) for rows in groups]))
    if (together.stop - together.start) ** 2 < apart:
        groups = [np.vstack(groups)]
    updates: list[Update] = []
    for rows in groups:
        updates += _for_rows(updated(rows, updates))
    return updates


def _for_rows(rows: Array) -> list[Update]:
    span, is_strong = _span(rows), _powers(rows) > _STRONG
    mild, added = rows[~is_strong if is_strong.any() else slice(None), span], list[Update]()
    if mild.shape[1] ** 2 < _low_rank_cost(len(mild), span):
        added.append(_FullRank(inverted(_root_with_identity(mild.T @ mild))))
    elif len(mild):
        added.append(LowRank.triangular(mild))
    if is_strong.any():
        added.append(LowRank.symmetric(updated(rows[is_strong, span].astype(float), added)))
    return [_Within(update, span) for update in added]


def _powers(rows: Array) -> Array:
    return np.einsum("rm,rm->r", rows, rows)


def _span(rows: Array) -> slice:
    used = np.flatnonzero(rows.any(axis=0))
    return slice(int(used[0]), int(used[-1]) + 1)


def _low_rank_cost(rank: int, span: slice) -> int:
    """In operations for each vector."""
    return int(4 * rank * (span.stop - span.start) + 2 * rank**2)
