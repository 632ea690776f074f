"""A bright star well off the stamp, or off the frame, whose diffraction spike crosses it.

A spike is a chain of beads, each of which looks like a star. But the pupil alone fixes where they
lie. So the model star m_c is matched with the stamp's residual r, beside a level of sky, for every
place c about the stamp:

    flux(c) = sum w r m_c / sum w m_c^2,    gain(c) = flux(c) sum w r m_c.

The gain is in chi-square. The weights w fall where the stamp is bright, so that neither a source
nor a star's speckles can lead the match. A nebula can match a far star's halo, but not its beads.
So at the best place the flux and gain are taken again, with r and m_c less their local means.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage, signal

from kernel_stage.base import Array
from kernel_stage.extraction.cleaning._repair import MODEL_ERROR
from kernel_stage.extraction.cleaning._stamp import Stamp
from kernel_stage.extraction.finding import vertex

_REACH = 2  # widths of the stamp, or 60 lambda/D: further out a band has smeared the beads
_LEAST_GAIN = 100.0  # a bead of a weaker spike stays under 3 sigma
_SMOOTH = 2.0  # lambda/D: the sigma of those means, which is wider than a bead
_MOST = 3
_EXPLAINED = 0.6 / _MOST  # of the chi-square beyond the noise's; a lone spike explains over 0.6


def spikes(stamp: Stamp, residual: Array) -> Array:
    """The (size, size) light of such stars, which for most stamps is zero.

    `residual` is the stamp's image less all the stars that are known.
    """
    light = np.zeros_like(residual)
    for _ in range(_MOST):
        if (more := _far_star(stamp, residual - light)) is None:
            break
        light += more
    return light


def _far_star(stamp: Stamp, residual: Array) -> Array | None:
    """The light of the one that gains most, if it explains much of the residual's fine detail."""
    noise = stamp.noise.photon + stamp.noise.read
    light = np.abs(residual) + stamp.fit.star
    light = ndimage.maximum_filter(light, round(3 * stamp.resolution_px))
    weights = ~stamp.bad / (noise + (MODEL_ERROR * light) ** 2)
    smooth = partial(ndimage.gaussian_filter, sigma=_SMOOTH * stamp.resolution_px)
    total = smooth(weights).clip(np.finfo(float).tiny)
    detail = residual - smooth(weights * residual) / total
    excess = np.sum(weights * (detail**2 - noise))
    if excess < _LEAST_GAIN:
        return None
    star = _best_matched(stamp, residual, weights)
    beads = star - smooth(weights * star) / total
    overlap = np.sum(weights * beads * detail).clip(0)
    flux = overlap / np.sum(weights * beads**2)
    return flux * star if flux * overlap > max(_LEAST_GAIN, _EXPLAINED * excess) else None


def _best_matched(stamp: Stamp, residual: Array, weights: Array) -> Array:
    """The (size, size) light of a star of unit flux, at the best place off the stamp."""
    size = len(residual)
    model = replace(stamp.model, size=_REACH * size + size // 2)
    wide = model.at(*[np.arange(-model.size, model.size + 1)] * 2)
    gains = _gains(wide, residual - np.average(residual, weights=weights), weights)
    places_px = np.arange(len(gains)) - _REACH * size + size // 2
    is_beside = (places_px < 0) | (places_px >= size)
    allowed = (gains * (is_beside | is_beside[:, None]))[1:-1, 1:-1]
    row, column = np.add(np.unravel_index(allowed.argmax(), allowed.shape), 1)
    x_px = places_px[column] + vertex(gains[row, column - 1 : column + 2])
    y_px = places_px[row] + vertex(gains[row - 1 : row + 2, column])
    return model.at(np.arange(size) - x_px, np.arange(size) - y_px)


def _gains(star: Array, residual: Array, weights: Array) -> Array:
    """The map of gain, for every place at which that wide star covers the residual.

    A perfect star is symmetric, so its correlation is a convolution.
    """
    overlap, power, level = (
        signal.fftconvolve(shape, image, "valid")
        for shape, image in ((star, weights * residual), (star**2, weights), (star, weights))
    )
    power -= level**2 / weights.sum()
    return overlap.clip(0) ** 2 / power.clip(1e-12 * power.max())
