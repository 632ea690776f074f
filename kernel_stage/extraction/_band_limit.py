"""Bad pixels, found and filled through the frequencies that no optics can pass."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from kernel_stage.base import Array
from kernel_stage.extraction._robust import robust_sigma
from kernel_stage.optics import ModelStar

_GUARD = 0.01  # cycles per pixel beyond the support, for a filter's blue tail and a turned pupil
_RAMP = 0.07  # a soft edge keeps the filter local
_HOT_SIGMA = 6.0
_NONLINEARITY = 0.005  # of a pixel's value: detector effects that also break the band limit
_MIN_STOPPED = 0.01  # of all frequencies: with fewer the filter tells nothing
_MIN_GAIN_ERROR = 3e-4  # a very bright star leaks up to half of this through the filter
_MEDIAN_CHI2 = 0.4549
_MAX_SOLVED = 600
_MAX_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Fill:
    """Bad pixels as a linear map of the others, so that the Jacobian can follow it."""

    pixels: Array  # (b,) flat indices
    weights: Array  # (b, all pixels), zero on the bad ones
    error: Array  # (b, b) factor of the covariance of what the band limit cannot tell

    def apply(self, residuals: Array) -> Array:
        """Filled copies of (..., rows, columns) residuals from the model, zero on bad pixels."""
        flat = residuals.reshape(*residuals.shape[:-2], -1).copy()
        flat[..., self.pixels] = flat @ self.weights.T.astype(flat.dtype)
        return flat.reshape(residuals.shape)


@dataclass(frozen=True, eq=False)
class BandLimit:
    """The filter that keeps only what lies outside the pupil's support."""

    model: ModelStar

    def fill(self, bad: Array, noise: Array, spread: Array) -> Fill:
        """The fill that puts least power outside the support.

        `spread` says how far each pixel may be from the model star. As a prior it holds a clump
        of bad pixels, or an undersampled image, to the model where the band limit says nothing.
        """
        rows, columns = np.nonzero(bad)
        nearest = np.argsort(np.hypot(rows - len(bad) // 2, columns - len(bad) // 2), kind="stable")
        rows, columns = rows[nearest[:_MAX_SOLVED]], columns[nearest[:_MAX_SOLVED]]
        pixels = np.ravel_multi_index((rows, columns), bad.shape)
        axis, period = np.arange(len(bad)), len(self._kernel)
        dy, dx = (rows[:, None] - axis) % period, (columns[:, None] - axis) % period
        coupling = self._kernel[dy[:, :, None], dx[:, None, :]].reshape(len(pixels), bad.size)
        prior = (noise[rows, columns] / spread[rows, columns]) ** 2 + 1e-6
        inverse = np.linalg.inv(coupling[:, pixels] + np.diag(prior))
        error = inverse * prior * spread[rows, columns]
        return Fill(pixels, -inverse @ (coupling * ~bad.ravel()), error)

    def refutes(
        self, residual: Array, bad: Array, absent: Array, noise: Array, spread: Array
    ) -> Array:
        """The `bad` pixels whose values are far from both the model and what the others predict."""
        known = np.nan_to_num(residual)
        fill = self.fill(bad & ~absent, noise, spread + np.abs(known))
        miss = np.abs(known - fill.apply(np.where(bad, 0, residual)))
        return (miss > 0.5 * np.abs(known) + spread) & (np.abs(known) > 2 * spread)

    def hot_pixels(
        self, residual: Array, bad: Array, absent: Array, noise: Array, spread: Array, light: Array
    ) -> Array:
        """Unflagged pixels that put significant power outside the support."""
        hot = np.zeros_like(bad)
        if self._kernel[0, 0] < _MIN_STOPPED:
            return hot
        # A residual cut off by an edge is not band-limited, so beyond edges it counts as noise.
        inside = ndimage.binary_erosion(~absent)
        variance = noise**2 + (_NONLINEARITY * light) ** 2 + ~inside * (2 * spread) ** 2
        sigma = np.sqrt(self._filtered(variance, fft.rfft2(self._kernel**2)).clip(1e-300))

        def filled_without(pixels: Array) -> Array:
            return self.fill(pixels & ~absent, noise, spread).apply(np.where(pixels, 0, residual))

        for _ in range(_MAX_ROUNDS):
            masked = bad | hot
            score = self._filtered(filled_without(masked), self._stop) / sigma
            score = np.abs(score) * ~masked / max(1, robust_sigma(score[~masked]))
            # One hot pixel rings into its neighbours, so only the top of each patch is taken.
            power = score * sigma * (score > _HOT_SIGMA)
            worst = (power > 0) & (power == ndimage.maximum_filter(power, 11))
            worst &= score > 0.1 * score.max()
            if not worst.any():
                break
            hot |= worst
        if not hot.any():
            return hot
        # Some were only the far ringing of a worse one.
        change = np.abs(np.nan_to_num(residual) - filled_without(bad | hot))
        return hot & (change * self._kernel[0, 0] > _HOT_SIGMA / 2 * sigma)

    def gain_error(self, filled: Array, light: Array, noise: Array, absent: Array) -> float:
        """The pixels' rms relative error that the power outside the support shows; else 0."""
        if self._kernel[0, 0] < _MIN_STOPPED:
            return 0.0
        squared = fft.rfft2(self._kernel**2)
        # An edge would leak a bright star's wings out of the support, so they are faded first.
        y, x = (np.flatnonzero(~absent.all(axis=axis)) for axis in (1, 0))
        taper = np.zeros(filled.shape)
        taper[np.ix_(y, x)] = np.outer(np.hanning(len(y) + 2)[1:-1], np.hanning(len(x) + 2)[1:-1])
        power = self._filtered(taper * filled, self._stop) ** 2
        expected, per_error = (
            self._filtered((taper * values) ** 2, squared).clip(1e-300) for values in (noise, light)
        )
        power, expected, per_error = (v[taper > 0.1] for v in (power, expected, per_error))
        # Where the star is faint the same power tells whether the stated noise is too low.
        faint = per_error < np.median(per_error)
        stated, level, error = expected, 1.0, 1e-5
        for _ in range(8):
            weight = per_error / (expected + error * per_error) ** 2
            error = max(float(np.sum(weight * (power - expected)) / np.sum(weight * per_error)), 0)
            ratio = np.median((power / (expected + error * per_error))[faint]) / _MEDIAN_CHI2
            level = max(1.0, level * float(ratio))
            expected = level * stated
        # Only the stopped share of the pixels is independent.
        null_sigma = np.sqrt(2 / np.sum((per_error / expected) ** 2) / self._kernel[0, 0])
        return (
            float(np.sqrt(error))
            if error > max(_HOT_SIGMA * null_sigma, _MIN_GAIN_ERROR**2)
            else 0.0
        )

    def _filtered(self, image: Array, spectrum: Array) -> Array:
        shape = self._kernel.shape
        return fft.irfft2(fft.rfft2(image, shape) * spectrum, shape)[: len(image), : len(image)]

    @cached_property
    def _stop(self) -> Array:
        return fft.rfft2(self._kernel).real

    @cached_property
    def _kernel(self) -> Array:
        period = fft.next_fast_len(self.model.size + 40)
        frequencies = np.stack(np.meshgrid(*[fft.fftfreq(period)] * 2), axis=-1)
        passed = np.abs(self.model.transfer(frequencies)) + self.model.alias(frequencies) > 0
        margin = int((_GUARD + _RAMP) * period) + 2
        beyond = ndimage.distance_transform_edt(~np.pad(passed, margin, "wrap")) / period
        ramp = np.clip((beyond[margin:-margin, margin:-margin] - _GUARD) / _RAMP, 0, 1)
        return fft.ifft2(np.sin(np.pi / 2 * ramp) ** 2).real
