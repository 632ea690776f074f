"""Fourier and kernel phases of a stamp, and their Jacobian."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernel_stage.base import Array
from kernel_stage.extraction._setup import Setup
from kernel_stage.extraction._stamp import Stamp
from kernel_stage.optics import Geometry, ModelStar, Transform, apply_matrix, find_shift, recentred

_CHUNK = 512


@dataclass(frozen=True, eq=False)
class View:
    """A stamp's pixel grid as a setup sees it: enough to measure any image on that grid."""

    setup: Setup
    geometry: Geometry
    centre_px: Array
    size: int

    @cached_property
    def model(self) -> ModelStar:
        """The unaberrated star of the fitted pupil."""
        pupil, band = self.setup.pupil_fit.pupil, self.setup.instrument.band
        return ModelStar(pupil, band, self.geometry.pixel_to_pupil_mas, self.size)

    @cached_property
    def frequencies_px(self) -> Array:
        """(n, 2) cycles per pixel."""
        wavelength_m = self.setup.instrument.band.mean_m
        return self.geometry.frequencies_px(self.setup.model.baselines_m, wavelength_m)

    @property
    def offsets_px(self) -> tuple[Array, Array]:
        """The columns and the rows, counted from the star."""
        return np.arange(self.size) - self.centre_px[0], np.arange(self.size) - self.centre_px[1]

    def weights(self, dx_px: float = 0, dy_px: float = 0, zoom: float = 1) -> Array:
        """The window, which follows the star; or the window moved or enlarged."""
        x, y = self.offsets_px
        distance_mas = self.geometry.distance_mas(x[None, :] - dx_px, y[:, None] - dy_px)
        return self.setup.window(distance_mas / zoom)

    def transform(self, zoom: float = 1) -> Transform:
        """The transform about the star, at frequencies lowered by `zoom`."""
        return Transform(self.frequencies_px / zoom, *self.offsets_px)

    def model_visibilities(self, offsets_px: Array) -> Array:
        """Windowed visibilities of unit model stars at (k, 2) offsets from the centre."""
        images = np.array([self.model.image(*(self.centre_px + offset)) for offset in offsets_px])
        return self.transform()(self.weights() * images)


@dataclass(frozen=True, eq=False)
class Phases:
    """What one exposure measures."""

    view: View
    visibilities: Array  # (n,), of the mean of the centred integrations
    kernel_phases: Array  # (p,), less the model star's
    model_kernel_phases: Array  # (p,): zero but for aliasing and the window's sampling
    frame_kernel_phases: Array  # (integrations, p), raw
    frame_deviations: Array  # (integrations, p): from the mean, to first order, so never wrapped


@dataclass(frozen=True, eq=False)
class Jacobian:
    """Kernel phases' response to the pixels where `used` is true, through fill and window."""

    used: Array
    direct: Array  # (p, pixels): to the stamp after its bad pixels are filled
    measured: Array  # (p, pixels): to the pixels as they were read; zero on the bad ones


def extract(stamp: Stamp, setup: Setup) -> tuple[Phases, Jacobian]:
    """The phases of every integration and of their mean, and the mean's Jacobian."""
    geometry = stamp.geometry.with_pupil_turned(setup.pupil_fit.turn_deg)
    view = View(setup, geometry, stamp.fit.centre_px, len(stamp.image))
    weights, transform, kernel = view.weights(), view.transform(), setup.model.kernel
    used = weights > 0
    matrix = transform.matrix(used)
    matrix *= weights[used][:, None].astype(np.float32)
    mean = transform(weights * stamp.image)
    visibilities, per_frame, deviations = _integrations(stamp, view, mean, matrix, used)
    model_phases = kernel @ np.angle(transform(weights * view.model.image(*view.centre_px)))
    kernel_phases = kernel @ np.angle(visibilities) - model_phases
    phases = Phases(view, visibilities, kernel_phases, model_phases, per_frame, deviations)
    return phases, _jacobian(stamp, kernel, matrix, visibilities, used)


def _integrations(
    stamp: Stamp, view: View, mean: Array, matrix: Array, used: Array
) -> tuple[Array, Array, Array]:
    """Each frame is centred before the mean: a lopsided wander would mimic a close companion."""
    kernel = view.setup.model.kernel
    if len(stamp.frames) == 1:
        return mean, (kernel @ np.angle(mean))[None], np.zeros((1, len(kernel)))
    frequencies, amplitude = view.frequencies_px, np.abs(mean)
    reference = mean.astype(np.complex64)
    ratios = np.empty((len(stamp.frames), len(mean)), np.complex64)
    for start in range(0, len(ratios), _CHUNK):
        # Only the differences from the mean go through single precision.
        pixels = stamp.frames[start : start + _CHUNK, used] - stamp.image[used].astype(np.float32)
        block = 1 + apply_matrix(pixels, matrix) / reference
        shifts = find_shift(block, frequencies, amplitude**2, rounds=3)
        ratios[start : start + _CHUNK] = recentred(block, frequencies, shifts)
    average = ratios.mean(axis=0, dtype=complex)
    ratios /= average.astype(np.complex64)
    visibilities, single = mean * average, kernel.T.astype(np.float32)
    per_frame = kernel @ np.angle(visibilities) + np.angle(ratios) @ single
    return visibilities, per_frame, np.ascontiguousarray(ratios.imag) @ single


def _jacobian(
    stamp: Stamp, kernel: Array, matrix: Array, visibilities: Array, used: Array
) -> Jacobian:
    """d(phase) = Im(dV / V), so each pixel's row of the transform gives its column here."""
    scale = np.abs(visibilities).max()
    inverse = (scale / visibilities).astype(np.complex64)
    phase_rows = matrix.real * inverse.imag + matrix.imag * inverse.real
    direct = (kernel / scale).astype(np.float32) @ phase_rows.T
    column = np.cumsum(used.ravel()) - 1
    # The fill is local, so what it takes from beyond the window goes to pixels of no weight.
    inside = used.ravel()[stamp.fill.pixels]
    weights = stamp.fill.weights[inside][:, used.ravel()].astype(np.float32)
    measured = direct + direct[:, column[stamp.fill.pixels[inside]]] @ weights
    measured[:, stamp.bad[used]] = 0
    return Jacobian(used, direct, measured)
