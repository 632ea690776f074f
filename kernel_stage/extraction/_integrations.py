"""Comparing the integrations of a cube: hits, passing bad pixels and spoilt frames."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from kernel_stage.base import Array
from kernel_stage.extraction._robust import fill_nearest, finite_median, robust_sigma

_HIT_SIGMA = 6.0
_ENOUGH_FOR_SCATTER = 8
_SHAPE_CHANGE = 0.02  # of the local brightness: what shifts and blurs leave unexplained
_MAX_SHIFT_PX = 1.5
_CHUNK = 256


@dataclass(frozen=True, eq=False)
class Integrations:
    """The frames that were kept, with hits and passing bad pixels repaired."""

    frames: Array  # NaN only where `coverage` is 0
    kept: Array  # their indices in the exposure
    coverage: Array  # for each pixel, the share of those frames that measured it
    scatter: Array | None  # robust variance of one frame, where there are enough frames
    hits: int


def compare(frames: Array, variance: Array | None) -> Integrations:
    """Fit each frame as the median frame scaled, shifted and blurred, and judge what is left."""
    count, shape = len(frames), frames.shape[1:]
    valid = ~np.isnan(frames)
    usable = valid.sum(axis=(1, 2))
    kept = np.flatnonzero(usable > 0.8 * usable.max())
    frames, valid = (frames, valid) if len(kept) == count else (frames[kept], valid[kept])
    dead = valid.mean(axis=0) <= 0.5
    if len(kept) == 1:
        return Integrations(frames, kept, 1.0 - dead, None, 0)

    # Of two frames the lower is the one without the hit.
    median = finite_median(frames) if len(kept) > 2 else np.fmin(*frames)
    median = fill_nearest(median, dead)
    basis = _changes(median)[:, ~dead]
    residual = np.where(valid, frames - median, np.float32(0))[:, ~dead]
    valid = valid[:, ~dead]
    envelope = ndimage.maximum_filter(np.abs(median - np.median(median)), 3)[~dead]
    noise = _first_noise(residual, None if variance is None else variance[~dead])
    terms = _fit(residual, basis, noise + _SHAPE_CHANGE * envelope)
    residual -= terms @ basis

    scatter = None
    if len(kept) >= _ENOUGH_FOR_SCATTER:
        scatter = np.zeros(shape)
        scatter[~dead] = (1.4826 * finite_median(np.abs(residual))) ** 2
        smooth = np.sqrt(ndimage.uniform_filter(scatter, 3).clip(0))[~dead]
        noise = np.maximum(smooth if variance is None else noise, np.sqrt(scatter[~dead]))
    residual /= (np.hypot(noise, _SHAPE_CHANGE * envelope) + 1e-30).astype(np.float32)
    hit = valid & (np.abs(residual) > _HIT_SIGMA)
    good = _good_frames(terms, residual, hit, valid)

    repaired = np.full((good.sum(), *shape), np.nan, np.float32)
    replace = (hit | ~valid)[good]
    values = frames[good][:, ~dead]
    at_frame, at_pixel = np.nonzero(replace)
    change = np.einsum("ik,ki->i", terms[good][at_frame], basis[:, at_pixel])
    values[at_frame, at_pixel] = median[~dead][at_pixel] + change
    repaired[:, ~dead] = values - terms[good, -1:]  # the sky may vary too
    coverage = np.zeros(shape)
    coverage[~dead] = np.maximum(1 - replace.mean(axis=0), 1 / len(repaired))
    return Integrations(repaired, kept[good], coverage, scatter, int(hit[good].sum()))


def _changes(image: Array) -> Array:
    """The star, its first and second derivatives, and a constant."""
    star = image - np.median(image)
    u = 2j * np.pi * fft.rfftfreq(image.shape[1])[None, :]
    v = 2j * np.pi * fft.fftfreq(image.shape[0])[:, None]
    spectrum = fft.rfft2(star)
    slopes = [fft.irfft2(spectrum * d, image.shape) for d in (u, v, u * u, v * v, u * v)]
    return np.array([star, *slopes, np.ones_like(star)], np.float32)


def _first_noise(residual: Array, variance: Array | None) -> Array:
    if variance is None:
        return np.full(residual.shape[1], 1.5 * robust_sigma(residual[:16]))
    return np.sqrt(np.nan_to_num(variance, nan=np.nanmedian(variance)).clip(0))


def _fit(residual: Array, basis: Array, noise: Array) -> Array:
    """Least squares for all frames at once, with clipped residuals so that hits do not pull."""
    noise = (noise + 1e-6 * noise.max() + 1e-30).astype(np.float32)
    solver = (np.linalg.pinv((basis / noise).astype(float)) / noise[:, None]).astype(np.float32)
    terms = np.zeros((len(residual), len(basis)), np.float32)
    for start in range(0, len(residual), _CHUNK):
        block, fitted = residual[start : start + _CHUNK], terms[start : start + _CHUNK]
        for limit in (100, 20, 5):
            fitted += np.clip(block - fitted @ basis, -limit * noise, limit * noise) @ solver
    return terms


def _good_frames(terms: Array, scaled: Array, hit: Array, valid: Array) -> Array:
    """Frames whose flux, position and shape are those of the rest."""
    if len(terms) < 3:
        return np.ones(len(terms), bool)
    misfit = np.where(valid, np.minimum(scaled**2, _HIT_SIGMA**2), 0).mean(axis=1)
    spread = max(robust_sigma(misfit), 0.05 * float(np.median(misfit)), 0.01)
    good = (
        (misfit < np.median(misfit) + _HIT_SIGMA * spread)
        & (hit.mean(axis=1) < 0.02 + 2 * np.median(hit.mean(axis=1)))
        & (np.abs(terms[:, 0]) < max(0.2, _HIT_SIGMA * robust_sigma(terms[:, 0])))
        & (np.hypot(terms[:, 1], terms[:, 2]) < _MAX_SHIFT_PX)
    )
    # With no majority there is no telling which frames are the spoilt ones.
    return good if good.mean() > 0.5 else np.ones(len(terms), bool)
