"""The variances of groups of columns that make a data vector likeliest."""

import numpy as np
import scipy.linalg
from scipy.linalg import blas, get_lapack_funcs

from kernel_stage.base import Array
from kernel_stage.noise._whitening import inverted

# A column's variance over the noise's. A weaker one is measured, but hides nothing from the others.
_WEAK = 0.01
_SINGLE = 2e4  # the same, given all others: below it, single precision errs by a few thousandths


class BandFit:
    """For (n,) data with the (n, n) noise, which is overwritten, and arrays of (n, r) columns.

    `groups` number each array's columns from 0, in rising order.
    """

    def __init__(
        self, data: Array, noise: Array, columns: list[Array], groups: list[Array]
    ) -> None:
        root = scipy.linalg.cholesky(noise.T, lower=True, overwrite_a=True, check_finite=False)
        rows = np.concatenate([c.T for c in columns], dtype=np.float32)
        white = blas.strsm(1, root.astype(np.float32), rows.T, lower=1, overwrite_b=1).T
        self._lengths = np.sqrt(np.einsum("rn,rn->r", white, white), dtype=float) + 1e-30
        white /= self._lengths.astype(np.float32)[:, None]
        self._white, self._cosines = white, white @ white.T
        self._data = scipy.linalg.solve_triangular(root, data, lower=True, check_finite=False)
        self.counts = [own[-1] + 1 for own in groups]
        starts = np.cumsum([0, *self.counts])
        self._members = np.concatenate(
            [own + start for own, start in zip(groups, starts, strict=False)]
        )

    def posterior(self, variances: Array) -> tuple[Array, Array]:
        """Each column's squared mean amplitude, and the share of its variance that data remove."""
        powers = variances[self._members] * self._lengths**2
        is_strong = (powers > _WEAK) | (powers == powers.max())
        strong, weak = np.flatnonzero(is_strong), np.flatnonzero(~is_strong)
        inverse, spreads, cosines = self._inverse_root(strong, powers[strong] + 1e-30)
        pull = self._white @ self._data.astype(inverse.dtype)
        mean, known = np.empty(len(powers)), np.empty(len(powers))
        mean[strong] = amplitudes = inverse.T @ (inverse @ pull[strong])
        known[strong] = 1 - spreads / (powers[strong] + 1e-30)
        overlaps = cosines.take(weak, axis=1)
        mean[weak] = powers[weak] * (pull[weak] - amplitudes @ overlaps)
        multiply = blas.get_blas_funcs("trmm", (inverse,))
        hidden = multiply(1, inverse, overlaps.T, side=1, lower=1, trans_a=1, overwrite_b=1)
        known[weak] = powers[weak] * (1 - np.einsum("wr,wr->w", hidden, hidden))
        return (mean / self._lengths) ** 2, np.maximum(known, 0)

    def _inverse_root(self, strong: Array, powers: Array) -> tuple[Array, Array, Array]:
        """Of these columns' posterior precision; their posterior variances; and their cosines."""
        cosines = self._cosines[strong]
        matrix = cosines.take(strong, axis=1)
        np.einsum("ii->i", matrix)[:] += 1 / powers
        factorise = get_lapack_funcs("potrf", (matrix,))
        root, failure = factorise(matrix.T, lower=1, overwrite_a=1)
        if not failure:
            inverse = inverted(root)
            spreads = np.einsum("ij,ij->j", inverse, inverse)
            if matrix.dtype == float or spreads.max() < _SINGLE:
                return inverse, spreads, cosines
        if matrix.dtype == float:
            raise np.linalg.LinAlgError("the drift's posterior is not positive definite")
        self._white = self._white.astype(float)
        self._cosines = self._white @ self._white.T
        return self._inverse_root(strong, powers)

    def summed(self, values: Array) -> Array:
        """Over each group."""
        return np.bincount(self._members, values)

    def of_each(self, variances: Array) -> list[Array]:
        """The groups' variances, for each array of columns."""
        return np.split(variances, np.cumsum(self.counts)[:-1])
