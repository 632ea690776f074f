"""Whitening (paper 2.2): matrices W with W C W^T = I."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from kernel_stage.base import Array

_NEAR_NULL = 1e-4  # of the median eigenvalue
# Of the noise that an unwindowed pixel has. Whitening undoes the window's taper down to this, and
# magnifies any error of a signature as much.
WINDOW_FLOOR = 0.03
_PREDICTED = 0.25  # of that floor. Independent baselines stay above it, unless pixels are missing.


def inverse_root(covariance: Array) -> Array:
    """W as an array. Near-null directions are dropped, since any slip would swamp them."""
    values, vectors = np.linalg.eigh(covariance)
    keep = values > _NEAR_NULL * np.median(values)
    return (vectors[:, keep] / np.sqrt(values[keep])).T


def square_factor(covariance: Array, least: float | None = None) -> Array:
    """F with F F^T = C, for a covariance of any rank, but for variances below the `least`."""
    scale = np.sqrt(np.diag(covariance)) + 1e-300 if least is None else np.ones(len(covariance))
    scaled = covariance / scale / scale[:, None] if least is None else covariance
    factor, order, rank, _ = lapack.dpstrf(scaled.T, least or 1e-12, 1)
    return np.tril(factor[:, :rank])[np.argsort(order)] * scale[:, None]


@dataclass(frozen=True, eq=False)
class Root:
    """W for the real and then the imaginary parts of n baselines. `@` takes it as that matrix.

    It is the inverse of a Cholesky factor, less any parts that the others predict to well within
    their floor. That drops near-null directions as `inverse_root` does, for a thirtieth of the
    work. The real parts come first, so an imaginary change needs only the last block.
    """

    scale: Array  # (n,)
    real_rows: Array
    imaginary_rows: Array
    first: Array  # W is [[first, 0], [mixed, last]] on those rows, in single precision
    mixed: Array
    last: Array

    __array_ufunc__ = None  # so that `array @ root` comes here

    @classmethod
    def of(cls, floor: Array, rows: Array, real: Array, mixed: Array, imaginary: Array) -> "Root":
        """From a covariance's blocks on those baselines, in units of the floor."""
        first, real_rows = _pivoted(real.T)
        first = inverted(first)
        below = through(first, mixed.T.take(real_rows, axis=1))
        last, imaginary_rows = _pivoted(blas.dsyrk(-1, below.T, 1, imaginary.T, 1, lower=1))
        last, below = inverted(last), through(first, below[imaginary_rows], True)
        blocks = first, blas.dtrmm(-1, last, below.T, 1, lower=1, trans_a=1, overwrite_b=1).T, last
        single = (np.asfortranarray(block, np.float32) for block in blocks)
        return cls(floor**-0.5, rows[real_rows], rows[imaginary_rows], *single)

    def __len__(self) -> int:
        return len(self.first) + len(self.last)

    def whiten(self, real: Array, imaginary: Array) -> Array:
        """(k, n) parts to (k, m), in single precision."""
        top, even, odd = self._parts(real, imaginary)
        even += odd
        return np.concatenate([top, even], axis=1)

    def whiten_conjugates(self, changes: Array) -> tuple[Array, Array]:
        """Of complex (k, n) changes and of their conjugates, for half the work."""
        top, even, odd = self._parts(changes.real, changes.imag)
        return np.hstack([top, even + odd]), np.hstack([top, even - odd])

    def __matmul__(self, columns: Array) -> Array:
        white = self.whiten(*np.split(np.atleast_2d(columns.T), 2, axis=1))
        return white.T.reshape(len(self), *columns.shape[1:]).astype(columns.dtype, copy=False)

    def __rmatmul__(self, rows: Array) -> Array:
        top, rest = np.split(np.array(rows, np.float32, ndmin=2), [len(self.first)], axis=1)
        filters = np.zeros((len(top), 2, len(self.scale)))
        filters[:, 0, self.real_rows] = rest @ self.mixed + through(self.first, top, True)
        filters[:, 1, self.imaginary_rows] = through(self.last, rest, True)
        return (filters * self.scale).reshape(*rows.shape[:-1], -1)

    def _parts(self, real: Array, imaginary: Array) -> tuple[Array, Array, Array]:
        real = self._taken(real, self.real_rows)
        even = real @ self.mixed.T
        odd = through(self.last, self._taken(imaginary, self.imaginary_rows))
        return through(self.first, real), even, odd

    def _taken(self, parts: Array, rows: Array) -> Array:
        taken = np.ascontiguousarray(parts, np.float32).take(rows, axis=1)
        taken *= self.scale[rows].astype(np.float32)
        return taken


def _pivoted(covariance: Array) -> tuple[Array, Array]:
    """The factor of the rows that those before do not predict, and which they are."""
    factor, failure = lapack.dpotrf(covariance, lower=1)
    if not failure and factor.diagonal().min() ** 2 >= _PREDICTED:
        return factor, np.arange(len(factor))
    factor, order, rank, _ = lapack.dpstrf(covariance, _PREDICTED, 1)
    return np.asfortranarray(factor[:rank, :rank]), order[:rank] - 1


def inverted(triangle: Array) -> Array:
    """A lower triangle's inverse, in its place. Products with it are faster than solving."""
    return lapack.get_lapack_funcs("trtri", (triangle,))(triangle, lower=1, overwrite_c=1)[0]


def through(triangle: Array, rows: Array, transposed: bool = False) -> Array:
    """A lower triangle, or its transpose, times each of (k, n) rows, which it may overwrite."""
    multiply = blas.get_blas_funcs("trmm", (triangle,))
    return multiply(1, triangle, rows.T, lower=1, trans_a=transposed, overwrite_b=1).T
