"""Comparing the integrations of a cube, to find hits, passing bad pixels and spoilt frames.

Each frame is fitted as the median frame M, scaled, shifted and blurred. With S = M less its sky,

    frame = M + t0 S + t1 S_x + t2 S_y + t3 S_xx + t4 S_yy + t5 S_xy + t6,

where subscripts are derivatives. The seven images are the `basis` and the t are a frame's `terms`:
t0 is a relative change of flux, t1 and t2 are a shift in pixels, t3 to t5 are a blur in square
pixels, and t6 is a change of sky. A pixel far from its frame's fit is a hit, and takes the fit's
value. A frame whose terms or misfit are far from the others' is left out.

A pixel that half of the frames lack is `dead`. The fit uses only the others, which are `live`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from kernel_stage.base import Array
from kernel_stage.extraction.finding import MAD_TO_SIGMA, fill_nearest, finite_median, robust_sigma

_HIT_SIGMA = 6.0  # noise reaches it once in 100,000 frames; a weaker hit vanishes in the mean
_ENOUGH_FOR_SCATTER = 8  # with fewer frames, chance makes some pixels look far too quiet
_SHAPE_CHANGE = 0.02  # of the local brightness: what shifts and blurs leave unexplained
_LEAST_USABLE = 0.8  # of the best frame's pixels: a frame with fewer would be mostly repair
_MAX_SHIFT_PX = 1.5  # further than this, a frame is not the median plus its derivatives
_LEAST_BLUR_PX2 = 1.5e-3  # half of a second moment; the usual jitter gives a tenth of it
_CHUNK = 32  # frames fitted at once: they then stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Integrations:
    """The frames that were kept, with hits and passing bad pixels repaired.

    Attributes
    ----------
    frames : (kept, size, size) float32 array
        In the image unit; NaN only where `coverage` is 0.
    kept : (kept,) int array
        Their indices in the exposure.
    coverage : (size, size) array
        For each pixel, the share of those frames that measured it.
    scatter : (size, size) array or None
        The robust variance of one frame about its fit; None if there are too few frames.
    hits : int
        The number of unflagged hits that were repaired.
    wander_px : float
        The rms shift of the frames from their median.
    """

    frames: Array
    kept: Array
    coverage: Array
    scatter: Array | None
    hits: int
    wander_px: float = 0.0


@dataclass(frozen=True, eq=False)
class _FrameFit:
    """The fit of every frame to the median frame.

    Attributes
    ----------
    median : (live,) array
        M.
    basis, terms : (7, live) and (frames, 7) arrays
        As in the module's formula.
    misfit : (frames, live) array
        The absolute residual in standard deviations; zero where a frame lacks the pixel.
    scatter : (size, size) array or None
        As in `Integrations`.
    """

    median: Array
    basis: Array
    terms: Array
    misfit: Array
    scatter: Array | None


def clean_integrations(frames: Array, variance: Array | None) -> Integrations:
    """Repair the hits in a cube, and leave out its spoilt frames.

    Parameters
    ----------
    frames : (integrations, size, size) float32 array
        In the image unit; NaN where unusable.
    variance : (size, size) array or None
        The stated variance of one frame. Without it, the frames' own scatter is used.
    """
    missing = np.isnan(frames)
    kept = _usable_frames(frames, missing, variance)
    if len(kept) < len(frames):
        frames, missing = frames[kept], missing[kept]
    dead = _count(missing, axis=0) >= len(kept) / 2
    if len(kept) == 1:
        return Integrations(frames, kept, 1.0 - dead, None, 0)

    values, missing = (_live(cube, dead) for cube in (frames, missing))
    fit = _fit_frames(values, missing, _median_frame(frames, dead), dead, variance)
    hit = fit.misfit > _HIT_SIGMA
    good = _good_frames(fit.terms, fit.misfit, hit)
    replaced = hit[good] | missing[good]
    values = _repaired(values[good], replaced, fit.terms[good], fit)
    coverage = np.zeros(dead.shape)
    coverage[~dead] = np.maximum(1 - _count(replaced, axis=0) / len(values), 1 / len(values))
    return Integrations(
        frames=_framed(values, dead),
        kept=kept[good],
        coverage=coverage,
        scatter=fit.scatter,
        hits=int(np.count_nonzero(hit[good])),
        wander_px=float(np.sqrt(np.mean(fit.terms[:, 1] ** 2 + fit.terms[:, 2] ** 2))),
    )


def _usable_frames(frames: Array, missing: Array, variance: Array | None) -> Array:
    """The indices of the frames that have enough pixels, less the blurred one if two are left."""
    usable = frames[0].size - _count(missing.reshape(len(frames), -1), axis=1)
    kept = np.flatnonzero(usable > _LEAST_USABLE * usable.max())
    return kept[_steady_of_two(frames[kept], variance)] if len(kept) == 2 else kept


def _median_frame(frames: Array, dead: Array) -> Array:
    # Of two frames the lower is the one without the hit.
    median = finite_median(frames) if len(frames) > 2 else np.fmin(*frames)
    return fill_nearest(median, dead)


def _fit_frames(
    values: Array, missing: Array, median: Array, dead: Array, variance: Array | None
) -> _FrameFit:
    """Fit (frames, live pixels) `values` as the (size, size) `median` and its changes."""
    basis = _changes(median)[:, ~dead]
    residual = values - median[~dead]
    residual[missing] = 0
    shape_error = _SHAPE_CHANGE * _envelope(median)[~dead]
    noise = _first_noise(residual, None if variance is None else variance[~dead])
    terms = _fit(residual, basis, noise + shape_error)
    residual -= terms @ basis
    misfit = np.abs(residual, out=residual)

    scatter = None
    if len(values) >= _ENOUGH_FOR_SCATTER:
        scatter = np.zeros(dead.shape)
        scatter[~dead] = (MAD_TO_SIGMA * finite_median(misfit)) ** 2
        smooth = np.sqrt(ndimage.uniform_filter(scatter, 3).clip(0))[~dead]
        noise = np.maximum(smooth if variance is None else noise, np.sqrt(scatter[~dead]))
    misfit /= (np.hypot(noise, shape_error) + 1e-30).astype(np.float32)
    misfit[missing] = 0
    return _FrameFit(median[~dead], basis, terms, misfit, scatter)


def _repaired(values: Array, replaced: Array, terms: Array, fit: _FrameFit) -> Array:
    """Set the `replaced` values to their frame's fit, in place, and level the frames' skies."""
    at_frame, at_pixel = np.divmod(np.flatnonzero(replaced), replaced.shape[1])
    change = np.einsum("ik,ki->i", terms[at_frame], fit.basis[:, at_pixel])
    values[at_frame, at_pixel] = fit.median[at_pixel] + change
    values -= terms[:, -1:]
    return values


def _steady_of_two(frames: Array, variance: Array | None) -> Array:
    """Two frames have no majority. But a slip only widens a star, so the sharper one is good."""
    dead = np.isnan(frames[0] + frames[1])
    mean, change = fill_nearest(frames.mean(axis=0), dead), np.diff(frames[:, ~dead], axis=0)
    noise = 2**0.5 * _first_noise(change, None if variance is None else variance[~dead])
    basis, sigma = _changes(mean)[:, ~dead], noise + _SHAPE_CHANGE * _envelope(mean)[~dead]
    wider_px2 = _fit(change, basis, sigma)[0, 3:5].sum()
    scaled = basis / (sigma + 1e-30).astype(float)
    error_px2 = np.linalg.pinv(scaled @ scaled.T)[3:5, 3:5].sum() ** 0.5
    limit_px2 = _HIT_SIGMA * max(error_px2, _LEAST_BLUR_PX2)
    return ~(np.array([-wider_px2, wider_px2]) > limit_px2)


def _envelope(image: Array) -> Array:
    """The star's local brightness."""
    return ndimage.maximum_filter(np.abs(image - np.median(image)), 3)


def _count(mask: Array, axis: int) -> Array:
    """Several times faster than `count_nonzero` along an axis."""
    return mask.view(np.uint8).sum(axis=axis, dtype=np.int32)


def _live(cube: Array, dead: Array) -> Array:
    """(frames, pixels) without the dead ones."""
    flat = cube.reshape(len(cube), -1)
    return flat.compress(~dead.ravel(), axis=1) if dead.any() else flat


def _framed(values: Array, dead: Array) -> Array:
    """The reverse of `_live`, with NaN in the dead pixels."""
    if dead.any():
        values = values.take(np.cumsum(~dead) - 1, axis=1)
        values[:, dead.ravel()] = np.nan
    return values.reshape(-1, *dead.shape)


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
        for limit in (100, 20, 5):  # sigma: wide at first, so that a real change can be followed
            left = block - fitted @ basis
            np.minimum(left, limit * noise, out=left)
            fitted += np.maximum(left, -limit * noise, out=left) @ solver
    return terms


def _good_frames(terms: Array, scaled: Array, hit: Array) -> Array:
    """Frames whose flux, position and shape are those of the rest."""
    if len(terms) < 3:
        return np.ones(len(terms), bool)
    clipped = np.minimum(scaled, _HIT_SIGMA)
    misfit = np.einsum("ij,ij->i", clipped, clipped) / hit.shape[1]
    hit_share = _count(hit, axis=1) / hit.shape[1]
    # The floors keep a very steady cube from losing frames to harmless changes.
    spread = max(robust_sigma(misfit), 0.05 * float(np.median(misfit)), 0.01)
    good = (
        (misfit < np.median(misfit) + _HIT_SIGMA * spread)
        & (hit_share < 0.02 + 2 * np.median(hit_share))
        & (np.abs(terms[:, 0]) < max(0.2, _HIT_SIGMA * robust_sigma(terms[:, 0])))
        & (np.hypot(terms[:, 1], terms[:, 2]) < _MAX_SHIFT_PX)
        & np.all([_is_usual(blur) for blur in terms[:, 3:6].T], axis=0)
    )
    # With no majority there is no telling which frames are the spoilt ones.
    return good if good.mean() > 0.5 else np.ones(len(terms), bool)


def _is_usual(blurs_px2: Array) -> Array:
    """A slip of the guiding for part of an integration widens the star, and mimics a close pair."""
    limit = _HIT_SIGMA * max(robust_sigma(blurs_px2), _LEAST_BLUR_PX2)
    return np.abs(blurs_px2 - np.median(blurs_px2)) < limit
