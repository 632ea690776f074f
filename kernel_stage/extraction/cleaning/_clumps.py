"""Clumps of pixels near the star that no sky, seen through these optics, could have made.

A short run of pixels on a star's first ring can be twice too bright, with no flag. It has little
power beyond the band limit, and within it looks like a close companion. So each clump is set
against point sources here, where every pixel still counts.

The residual r from the model star has the covariance C of the noise, and of speckles, which have
the star's own spectrum and a fitted variance in proportion to the local light. Freeing the columns
A, be they single pixels or a point source's flux and place, lowers r' C^-1 r by b' (A' C^-1 A)^-1
b, for b = A' C^-1 r. The best of either kind is freed, and the rest are judged again. A true source
has the star's shape, so it gains more as a source than as pixels.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy import ndimage
from scipy.linalg import lapack

from kernel_stage.base import Array
from kernel_stage.extraction.finding import robust_sigma
from kernel_stage.optics import ModelStar

_REACH_PX = 8  # further out the star is faint, and `find_spikes` and the band limit suffice
_FINE_REACH = 4 * (_REACH_PX + 3)  # in half pixels: beyond any two of the pixels that are used
_ODD_SIGMA, _ODD_SHARE = 3.5, 0.4  # by which a clump's pixels differ from the noise and the model
_LARGEST = 6  # pixels in a clump
_SPECKLES = (0.04, 0.08, 0.16, 0.32, 0.64)  # of the first ring's light: the likeliest is taken
_FIRST_RING = 0.05  # of the peak
_UNEVEN = 0.03  # of a pixel's light: gains, full wells and cut ramps have terms of their own
_PIXEL_COST, _LEAST_GAIN = 4.0, 20.0  # in chi-square
_MOST_SOURCES = 2  # if more beat every clump, the model is too rough to judge pixels


@dataclass(frozen=True, eq=False)
class _Residual:
    """(k,) pixels' `values`, and the (k, k) inverse of their covariance."""

    values: Array
    precision: Array

    def gain(self, columns: Array) -> float:
        """In chi-square, if these (k, c) columns were free."""
        pulls, inverse = self._pulls(columns)
        along = self.values @ pulls
        return float(along @ inverse @ along)

    def freeing(self, columns: Array) -> "_Residual":
        pulls, inverse = self._pulls(columns)
        return _Residual(self.values, self.precision - pulls @ inverse @ pulls.T)

    def _pulls(self, columns: Array) -> tuple[Array, Array]:
        """C^-1 A, and (A' C^-1 A)^-1."""
        pulls = self.precision @ columns
        return pulls, np.linalg.pinv(columns.T @ pulls, 1e-10, hermitian=True)


def clumps(residual: Array, star: Array, sigma: Array, bad: Array, model: ModelStar) -> Array:
    """The mask of such pixels. All arrays are (size, size).

    `residual` is the image less the fitted `star` and the sky, and `sigma` is its noise. The pixels
    of the mask `bad` are neither judged nor used.
    """
    residual, found = np.where(bad, 0, residual), np.zeros_like(bad)
    radius_px = np.hypot(*(np.indices(bad.shape) - len(bad) // 2))
    sigma = np.hypot(sigma, _unstated_noise(residual, sigma, (radius_px > _REACH_PX) & ~bad))
    least = np.maximum(_ODD_SIGMA * sigma, _ODD_SHARE * star)
    if not (masks := _odd_groups(residual * (np.abs(residual) > least) * (radius_px <= _REACH_PX))):
        return found
    used = (radius_px <= _REACH_PX + 2) & ~bad
    fine = model.at(*[np.arange(-_FINE_REACH, _FINE_REACH + 1) / 2] * 2)
    correlation = _stars_at(2 * np.argwhere(used), fine, used) / fine.max()
    light = ndimage.gaussian_filter(np.maximum(star, ndimage.median_filter(star + residual, 3)), 1)
    light = np.sqrt(light * _FIRST_RING * star.max())  # speckles beat with the star's own field
    speckles = np.outer(light[used], light[used]) * correlation
    noise, is_odd = np.hypot(sigma, _UNEVEN * star)[used], np.any(masks, axis=0)[used]
    rest = _Residual(residual[used], _precision(residual[used], noise, speckles, ~is_odd))
    own = [star, *np.gradient(star), ndimage.laplace(star)]  # its flux, its place and a blur
    rest, pixels = rest.freeing(np.transpose([shape[used] for shape in own])), np.eye(used.sum())
    sources_left = _MOST_SOURCES
    while masks and sources_left >= 0:
        gains = [rest.gain(pixels[:, mask[used]]) - _PIXEL_COST * mask.sum() for mask in masks]
        if max(gains) < _LEAST_GAIN:
            break
        if rest.gain(source := _best_source(rest, fine, used)) > max(gains):
            rest, sources_left = rest.freeing(source), sources_left - 1
        else:
            mask = masks.pop(int(np.argmax(gains)))
            rest, found = rest.freeing(pixels[:, mask[used]]), found | mask
    return found


def _unstated_noise(residual: Array, sigma: Array, is_sky: Array) -> float:
    """The rms that the sky's pixels have beyond `sigma`, as from a fixed pattern."""
    if not is_sky.any():
        return 0.0
    return float(max(robust_sigma(residual[is_sky]) ** 2 - np.median(sigma[is_sky]) ** 2, 0) ** 0.5)


def _odd_groups(odd: Array) -> list[Array]:
    """A mask for each small group of touching pixels that are of one sign in that image."""
    masks = []
    for sign in (1, -1):
        labels, count = ndimage.label(sign * odd > 0, np.ones((3, 3)))
        masks += [labels == label for label in range(1, count + 1)]
    return [mask for mask in masks if mask.sum() <= _LARGEST]


def _stars_at(places: Array, fine: Array, used: Array) -> Array:
    """(k, p) the values on the k `used` pixels of a shape at (p, 2) rows and columns.

    Those count in half pixels, as does the image `fine`, which has the shape about its middle.
    """
    pixels, places = (at[:, 0] * len(fine) + at[:, 1] for at in (2 * np.argwhere(used), places))
    return fine.take(fine.size // 2 + pixels[:, None] - places)


def _precision(values: Array, noise: Array, speckles: Array, is_usual: Array) -> Array:
    """C^-1, with the share of (k, k) `speckles` that is likeliest on the usual pixels."""
    usual = speckles[is_usual].compress(is_usual, axis=1)

    def cost(share: float) -> float:
        root = _root(share**2 * usual, noise[is_usual])
        white = scipy.linalg.solve_triangular(root, values[is_usual], lower=True)
        return float(white @ white + 2 * np.log(root.diagonal()).sum())

    lower, _ = lapack.dpotri(_root(min(_SPECKLES, key=cost) ** 2 * speckles, noise), lower=1)
    return lower + np.tril(lower, -1).T


def _root(speckles: Array, noise: Array) -> Array:
    """The Cholesky factor of their covariance with that (k,) rms added, made in its place."""
    np.einsum("ii->i", speckles)[:] += noise**2
    return scipy.linalg.cholesky(speckles.T, lower=True, overwrite_a=True, check_finite=False)


def _best_source(rest: _Residual, fine: Array, used: Array) -> Array:
    """The (k, 3) columns of the one that would gain most: the star, and its two slopes."""
    places = np.argwhere(used.repeat(2, axis=0).repeat(2, axis=1))
    stars = _stars_at(places, fine, used)
    pulls = rest.precision @ stars
    powers = np.sum(stars * pulls, axis=0)
    best = np.argmax((rest.values @ pulls) ** 2 / powers.clip(1e-6 * powers.max()))
    return np.hstack([_stars_at(places[[best]], s, used) for s in (fine, *np.gradient(fine))])
