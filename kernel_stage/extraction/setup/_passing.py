"""Light that is not at one place on the sky in every dither: an asteroid, a ghost, a ray's halo.

Each dither's residual from its model star is set against the median of all, at the same sky, as
jwst's outlier detection does. Where it stands out, it takes that median's value, and a variance
that leaves it no weight. A companion is in every dither, and so in the median too.

A passing source's wings are under the noise in each pixel. But together they would be taken for a
companion whose core lies where the dither has no weight, and they reach into the median. So what
stands out is fitted as point sources, whose wings are taken off before the median is made again.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize

from kernel_stage.base import Array
from kernel_stage.extraction.cleaning import Stamp
from kernel_stage.extraction.finding import fill_nearest

_FEWEST = 3  # dithers: two have no majority
_SIGMA = 6.0  # noise reaches it in one stamp of a million
_SHAPE_ERROR = 0.05  # of the local light: what the pixels' gains and the star's place leave
# Of the local residual: what interpolation misses of it, if it is sampled and if it is not.
_SAMPLED_ERROR, _ALIASED_ERROR = 0.15, 1.0
_STILL_LIT = 1.0  # the local mean square score down to which an outlier reaches; noise has 0.5
_MEDIAN_ERROR = 0.1  # of the light that was removed: some of it is in the other dithers too


@dataclass(frozen=True, eq=False)
class _Outlier:
    """What one dither has beyond the steady sky. All three arrays are (size, size).

    Attributes
    ----------
    excess
        Its image less that sky.
    mask
        The pixels in which the excess stands out.
    sources
        The sum of model stars that fits the excess, wings and all.
    """

    excess: Array
    mask: Array
    sources: Array


def without_passing_light(stamps: list[Stamp]) -> list[Stamp]:
    """One visit's stamps, from `fit_places`. One in which nothing passes is returned as it is."""
    if len(stamps) < _FEWEST or len({stamp.image.shape for stamp in stamps}) > 1:
        return stamps
    outliers = _outliers(stamps, [np.zeros_like(stamp.image) for stamp in stamps])
    if any(outlier.mask.any() for outlier in outliers):
        outliers = _outliers(stamps, [outlier.sources for outlier in outliers])
    return [_without(outlier, s, len(stamps)) for outlier, s in zip(outliers, stamps, strict=True)]


def _outliers(stamps: list[Stamp], known: list[Array]) -> list[_Outlier]:
    """Against the median of the stamps' residuals, each less the light that is `known` to pass."""
    stars = [stamp.fit.flux * stamp.model.image(*stamp.fit.centre_px) for stamp in stamps]
    shifts_px = [stamp.fit.centre_px - stamps[0].fit.centre_px for stamp in stamps]
    aligned = [
        _shifted(np.where(stamp.bad, np.nan, stamp.image - star - own) / stamp.fit.flux, -shift_px)
        for stamp, star, own, shift_px in zip(stamps, stars, known, shifts_px, strict=True)
    ]
    # What passes is light, so of an even number the lower middle one is the safer. NaN sorts last.
    counts = np.isfinite(aligned).sum(axis=0)
    middle = np.maximum(counts - 1, 0)[None] // 2
    (steady,) = np.take_along_axis(np.sort(aligned, axis=0), middle, 0)
    steady[counts < _FEWEST] = np.nan
    return [
        _outlier(stamp, star, stamp.fit.flux * _shifted(steady, shift_px))
        for stamp, star, shift_px in zip(stamps, stars, shifts_px, strict=True)
    ]


def _shifted(image: Array, shift_px: Array) -> Array:
    """By (x, y). It is NaN wherever the nearest pixel was."""
    is_unknown = ndimage.shift(np.isnan(image), shift_px[::-1], order=0, cval=True)
    known = fill_nearest(image, np.isnan(image))
    return np.where(is_unknown, np.nan, ndimage.shift(known, shift_px[::-1], mode="nearest"))


def _outlier(stamp: Stamp, star: Array, residual: Array) -> _Outlier:
    """Beyond the model `star` and the steady `residual`, which are (size, size)."""
    excess = np.nan_to_num(stamp.image - star - residual) * ~stamp.bad
    share = _SAMPLED_ERROR if stamp.exposure.instrument.fully_sampled else _ALIASED_ERROR
    errors = _SHAPE_ERROR * star + share * np.abs(np.nan_to_num(residual))
    sigma = np.sqrt(2 * _noise(stamp) + stamp.guess_variance + stamp.ramp_variance)
    scores = excess / (sigma + ndimage.maximum_filter(errors, 3))
    width_px = max(stamp.resolution_px, 2) / 2.4  # of the star's core, rms
    matched = ndimage.gaussian_filter(scores, width_px) * 2 * np.pi**0.5 * width_px
    seeds = matched - np.median(matched) > _SIGMA
    if not seeds.any():
        return _Outlier(excess, seeds, np.zeros_like(excess))
    is_lit = ndimage.gaussian_filter(scores**2, 2 * width_px) > _STILL_LIT
    mask = ndimage.binary_propagation(seeds, mask=is_lit | seeds)
    units = np.array([stamp.model.image(column, row) for row, column in np.argwhere(seeds)])
    fluxes, _ = optimize.nnls(units[:, mask].T, excess[mask])
    return _Outlier(excess, mask, np.tensordot(fluxes, units, 1))


def _noise(stamp: Stamp) -> Array:
    """The (size, size) random variance, which is at least the sky's."""
    noise = stamp.noise.photon + stamp.noise.read
    return np.maximum(noise, np.median(noise[~stamp.bad]))


def _without(outlier: _Outlier, stamp: Stamp, count: int) -> Stamp:
    """The median's error is in all `count` dithers, so it must not average down between them."""
    if not outlier.mask.any():
        return stamp
    light = np.where(outlier.mask, outlier.excess, outlier.sources)
    speckles = _MEDIAN_ERROR * ndimage.maximum_filter(np.abs(light), 3) * stamp.resolution_px
    variance = 2 * _noise(stamp) * outlier.mask + count * speckles**2
    message = "light that the other dithers lack at the same place on the sky was left out."
    return replace(
        stamp,
        frames=stamp.frames - light.astype(np.float32),
        image=stamp.image - light,
        guess_variance=stamp.guess_variance + variance,
        notices=(*stamp.notices, stamp.exposure.notice("passing-light", message)),
    )
