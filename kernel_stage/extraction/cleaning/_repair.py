"""Telling bad pixels from good ones, filling them, and fitting the star through them.

`repair` takes these steps, each of which has a fit of the star to work with:

1. Spikes, which are sharper than any star, are bad if the band limit confirms it.
2. The band limit finds weaker hot pixels, unless the core is uneven as a whole. Near the
   star, `clumps` finds runs of them, which lie within the band limit.
3. The star is fitted again, through the fill of all bad pixels.
4. The scatter of the pixels' gains and the errors of cut ramps are estimated. A cut pixel that
   then says less than the model is bad too.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from kernel_stage.base import Array
from kernel_stage.extraction.cleaning._band_limit import BandLimit, Fill
from kernel_stage.extraction.cleaning._clumps import clumps
from kernel_stage.extraction.cleaning._ramps import CutRamps
from kernel_stage.extraction.cleaning._star_fit import StarFit, fit_star
from kernel_stage.extraction.finding import fill_nearest, find_spikes, median_3x3, neighbour_median

MODEL_ERROR = 0.3  # how far a real star may be from the unaberrated one, pixel by pixel
# A bright pixel that is off by less than this share is uneven, not bad. It must exceed the 15% that
# brighter-fatter takes from a peak; above it, a pixel says less than the model does.
_MOST_UNEVEN = 0.25
_NONLINEARITY = 0.005  # of a pixel's value: detector effects that also break the band limit
_CORE_LEVEL, _MOST_CORE_PX = 0.1, 40  # of the peak; the cap keeps a mask's fringes out of the core
_UNEVEN_SIGMA = 2.5  # rms over the core: a clean one, with few independent pixels, stays below it
_MOST_HOT_IN_CORE = 3  # more are likelier to be the ringing of an uneven core
_BRIGHTER_FATTER_SIGMA = 5.0  # a weaker brighter-fatter effect does not disturb the search
# Of the core's misfit: brighter-fatter explains 0.99 of its own power, and under 0.6 of a pixel's.
_BRIGHTER_FATTER_SHARE = 0.85
# Where filled pixels hold over this share of the light, fill and fit are repeated until they agree.
_REFIT_SHARE = 0.02
_MOST_REFITS = 12


@dataclass(frozen=True, eq=False)
class Repair:
    """A stamp's bad pixels, its star, and the errors that its file does not state.

    Attributes
    ----------
    bad : (size, size) bool array
        The pixels that were flagged or found bad, or lie off the frame.
    fill : Fill
        Their values as a linear map of the others.
    fit : StarFit
        The star and the sky.
    guess_variance : (size, size) array
        The variance of the bad pixels that the fill leaves to the model; zero elsewhere.
    ramp_error : (size, size) array
        The likeliest error of good pixels whose ramps were cut, in the image unit.
    ramp_variance : (size, size) array
        The variance of good pixels beyond their stated noise: see `Stamp`.
    gain_error : float
        The rms relative error of the pixels' gains; 0 if none shows.
    """

    bad: Array
    fill: Fill
    fit: StarFit
    guess_variance: Array
    ramp_error: Array
    ramp_variance: Array
    gain_error: float


@dataclass(frozen=True, eq=False)
class RawStamp:
    """A mean frame before its repair. All arrays are (size, size).

    Attributes
    ----------
    image : array
        With its sky, in the image unit. Flagged pixels may be NaN.
    flagged, off_frame : bool arrays
        The pixels that are known to be bad, and those of them that lie off the frame.
    variance : array
        Of photon and read noise.
    flat : array
        The flat field's relative standard deviation.
    smeared : array
        The variance that another tool's shift has spread from the flagged pixels.
    limit : BandLimit
        The band limit, with the model star.
    resolution_px : float
        lambda/D.
    sharpness : float
        Of a star, as `find_spikes` takes it.
    is_of_library : bool
        No detector took it. An empirical PSF's wings are rough, but its pixels are all good.
    """

    image: Array
    flagged: Array
    off_frame: Array
    variance: Array
    flat: Array
    smeared: Array
    limit: BandLimit
    resolution_px: float
    sharpness: float
    is_of_library: bool

    @cached_property
    def border(self) -> Array:
        """The pixels off the frame, and the last ones on it or on the stamp."""
        return ~ndimage.binary_erosion(~self.off_frame)

    @cached_property
    def sigma(self) -> Array:
        """Each pixel's standard deviation from all of those causes, in the image unit."""
        variance = fill_nearest(self.variance + (self.flat * self.image) ** 2, self.flagged)
        # A hot pixel's own variance would hide it.
        return np.sqrt(np.minimum(variance, 10 * neighbour_median(variance)) + self.smeared)


@dataclass(frozen=True, eq=False)
class _StarEstimate:
    """The star as fitted so far, and what follows from it. Arrays are (size, size).

    Attributes
    ----------
    raw : RawStamp
        The data.
    fit : StarFit
        The star and the sky.
    light : array
        The model's or the image's, whichever is brighter.
    spread : array
        How far each pixel may be from the model, in the image unit.
    residual : array
        The image less the star and the sky.
    """

    raw: RawStamp
    fit: StarFit
    light: Array
    spread: Array
    residual: Array

    @classmethod
    def of(cls, raw: RawStamp, filled: Array, bad: Array) -> "_StarEstimate":
        fit = fit_star(filled, ~bad, raw.limit.model, raw.resolution_px)
        light = np.maximum(fit.star, median_3x3(filled - fit.sky))
        spread = MODEL_ERROR * ndimage.maximum_filter(light, 3) + 0.5 * raw.sigma
        return cls(raw, fit, light, spread, raw.image - fit.star - fit.sky)

    def fill(self, bad: Array) -> Fill:
        return self.raw.limit.fill(bad & ~self.raw.off_frame, self.raw.sigma, self.spread)

    def filled_residual(self, bad: Array) -> Array:
        raw, known = self.raw, np.where(bad, 0, self.residual)
        return raw.limit.filled(known, bad & ~raw.off_frame, raw.sigma, self.spread)

    def refitted(self, bad: Array) -> "_StarEstimate":
        """The estimate fitted again through the fill of the `bad` pixels."""
        estimate = self
        for _ in range(_MOST_REFITS):
            last = estimate.fit
            estimate = self.of(self.raw, last.star + last.sky + estimate.filled_residual(bad), bad)
            change = np.abs(estimate.fit.star - last.star).max()
            matters = last.star[bad & ~self.raw.off_frame].sum() > _REFIT_SHARE * last.flux
            if not matters or change < 1e-3 * last.star.max():
                break
        return estimate

    @cached_property
    def core(self) -> Array:
        """The mask of the star's brightest pixels."""
        brightest = np.sort(self.light, axis=None)[-_MOST_CORE_PX:]
        return self.light >= max(_CORE_LEVEL * brightest[-1], brightest[0])

    def gain_error(self, masked: Array) -> float:
        """In flight the pixels' gains scatter several times more than VAR_FLAT says."""
        raw, filled = self.raw, self.filled_residual(masked)
        sigma = np.sqrt(fill_nearest(raw.variance, masked) + raw.smeared)
        # The model is free of noise, but it lacks any bright companion.
        light = np.where(self.light > 3 * self.fit.star + 10 * sigma, self.light, self.fit.star)
        return raw.limit.gain_error(filled, light + self.fit.sky, sigma, raw.off_frame)

    def variance(self, gain_error: float) -> Array:
        """Each pixel's variance. What an edge cuts off is not band-limited, and counts as noise."""
        beyond = self.raw.border * (2 * self.spread) ** 2
        return self.raw.sigma**2 + (gain_error * (self.light + self.fit.sky)) ** 2 + beyond

    def misfit(self, masked: Array, gain_error: float) -> Array:
        """What no optics could have drawn in the core, in standard deviations."""
        limit = self.raw.limit
        sigma = limit.outside_sigma(self.variance(gain_error))
        return (limit.outside(self.filled_residual(masked)) / sigma)[self.core & ~masked]

    def without_brighter_fatter(self, masked: Array) -> "_StarEstimate | None":
        """The estimate less the charge pushed out of bright pixels, if that is the core's misfit.

        The pattern is the Laplacian of the squared star, with a fitted strength.
        """
        pushed = ndimage.laplace(self.fit.star**2)
        seen, unit = (
            estimate.misfit(masked, 0) for estimate in (self, replace(self, residual=pushed))
        )
        strength = max(float(seen @ unit), 0) / float(unit @ unit + 1e-300)
        explained, excess = strength * (seen @ unit), float(seen @ seen - len(seen))
        if explained < max(_BRIGHTER_FATTER_SHARE * excess, _BRIGHTER_FATTER_SIGMA**2):
            return None
        return replace(self, residual=self.residual - strength * pushed)

    def hot(self, masked: Array) -> Array:
        """The mask of hot pixels beside those that are `masked`."""
        variance = self.variance(0) + (_NONLINEARITY * self.light) ** 2
        return self.raw.limit.hot_pixels(self.residual, masked, variance, self.filled_residual)


@dataclass(frozen=True, eq=False)
class _HotPixelSearch:
    """What the search for hot pixels found.

    Attributes
    ----------
    hot : (size, size) bool array
        The unflagged bad pixels.
    ramps : CutRamps
        The cut ramps, with the whole core if that is uneven.
    distorted : (size, size) bool array
        The pixels that say nothing of the flat field.
    """

    hot: Array
    ramps: CutRamps
    distorted: Array


def repair(raw: RawStamp, cut_share: Array, averaged: int, read: Array) -> Repair:
    """Find a stamp's bad pixels, and fit its star through their fill.

    Parameters
    ----------
    raw : RawStamp
        The mean frame.
    cut_share : (size, size) array
        The share of the frames in which each pixel's ramp is flagged as cut short.
    averaged : int
        The number of integrations in one frame.
    read : (size, size) array
        The read variance, which rises where groups were lost.
    """
    spikes = _spikes(raw)
    bad = raw.flagged | spikes
    rough = np.where(bad, neighbour_median(fill_nearest(raw.image, bad)), raw.image)
    estimate = _StarEstimate.of(raw, rough, bad)
    if spikes.any():  # a lone speckle is sharp too, but the band limit predicts it
        confirmed = raw.limit.outliers(
            estimate.residual, bad, raw.off_frame, raw.sigma, estimate.spread
        )
        bad = raw.flagged | (spikes & confirmed)
    ramps = CutRamps.from_flags(
        cut_share * ~bad, averaged, estimate.light, fill_nearest(read, raw.flagged)
    )
    search = _search_hot_pixels(estimate, bad, ramps)
    bad = bad | search.hot
    if not raw.is_of_library:
        bad = bad | clumps(estimate.residual, estimate.fit.star, raw.sigma, bad, raw.limit.model)
    if bad.any() or spikes.any():
        estimate = estimate.refitted(bad)
    gain, error, variance = _gain_and_ramp_errors(estimate, bad, search)
    lost = (cut_share > 0) & (variance > (_MOST_UNEVEN * estimate.light) ** 2 + raw.sigma**2)
    if lost.any():
        bad = bad | lost
        estimate = estimate.refitted(bad)
        gain, error, variance = _gain_and_ramp_errors(estimate, bad, search)
    fill = estimate.fill(bad)
    guess_variance = np.where(bad, estimate.spread**2, 0)
    guess_variance.flat[fill.pixels] = 0
    return Repair(
        bad=bad,
        fill=fill,
        fit=estimate.fit,
        guess_variance=guess_variance,
        ramp_error=error,
        ramp_variance=np.where(bad, 0, variance + raw.smeared),
        gain_error=gain,
    )


def _spikes(raw: RawStamp) -> Array:
    filled = fill_nearest(raw.image, raw.flagged)
    sky = np.percentile(raw.image[~raw.flagged], 20)
    noise = raw.sigma + 0.1 * (np.median(filled) - sky)
    return find_spikes(filled - sky, noise, raw.sharpness) & ~raw.flagged


def _search_hot_pixels(estimate: _StarEstimate, bad: Array, ramps: CutRamps) -> _HotPixelSearch:
    """Look for unflagged bad pixels, but not in a core that is wrong as a whole.

    Several small errors side by side ring like other pixels than their own, and filling those only
    moves the ringing outwards.
    """
    core, nothing = estimate.core & ~bad, np.zeros_like(bad)
    if not estimate.raw.limit.has_stop_band:
        return _HotPixelSearch(nothing, ramps, nothing)
    masked = bad | ramps.suspects(estimate.light * ~bad, estimate.raw.sigma)
    hot = estimate.hot(masked)
    even = _is_even(estimate, masked, hot, 0)
    if even and not hot.any():
        return _HotPixelSearch(hot, ramps, nothing)
    outer = estimate.hot(masked | core)
    # The error budget has its own term for brighter-fatter, which a calibrator partly cancels.
    corrected = estimate.without_brighter_fatter(masked)
    corrected = corrected or estimate.without_brighter_fatter(masked | outer)
    if corrected:
        return _HotPixelSearch(corrected.hot(masked | core), ramps, core)
    gain = 0 if even else estimate.gain_error(masked | core | outer)
    if _is_even(estimate, masked, hot, gain, outer):
        return _HotPixelSearch(hot, ramps, nothing)
    return _HotPixelSearch(outer, ramps.including(core), core)


def _is_even(
    estimate: _StarEstimate,
    masked: Array,
    hot: Array,
    gain_error: float,
    outer: Array | None = None,
) -> bool:
    """Whether a few `hot` pixels, beside those found without the core, account for the core."""
    if np.count_nonzero(hot if outer is None else hot & ~outer) > _MOST_HOT_IN_CORE:
        return False
    return _rms(estimate.misfit(masked | hot, gain_error)) < _UNEVEN_SIGMA


def _rms(values: Array) -> float:
    return float(np.sqrt(values @ values / max(len(values), 1)))


def _gain_and_ramp_errors(
    estimate: _StarEstimate, bad: Array, search: _HotPixelSearch
) -> tuple[float, Array, Array]:
    """The relative error that all pixels show; the error of cut ones, and its variance."""
    light = estimate.light * ~bad
    suspects = search.ramps.suspects(light, estimate.raw.sigma)
    gain = estimate.gain_error(bad | suspects | search.distorted)
    if not search.ramps.share.any():
        return gain, np.zeros_like(light), np.zeros_like(light)
    residual = np.where(bad, 0, estimate.residual)
    fill = estimate.fill(bad | suspects if suspects.any() else suspects)
    return gain, *search.ramps.errors(light, residual, estimate.variance(gain), suspects, fill)
