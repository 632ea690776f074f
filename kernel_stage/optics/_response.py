"""How the Fourier phases of a real, continuous pupil move when its wavefront drifts.

The kernel cancels a drift only for the discrete model, to first order and at one wavelength.
What leaks through depends on the static wavefront, which is not known, so it is sampled.
"""

from dataclasses import replace

import numpy as np

from kernel_stage._types import Array
from kernel_stage.optics import _wavefront
from kernel_stage.optics._band import Band
from kernel_stage.optics._cache import Arrays, Cache
from kernel_stage.optics._camera import PUPIL_SAMPLES, Camera
from kernel_stage.optics._fourier import apply_matrix
from kernel_stage.optics._model import Grid, kernel_model
from kernel_stage.optics._pupil import Pupil, raster
from kernel_stage.optics._window import Window

_BATCHES, _STATICS, _DRIFTS = 12, 16, 8
_MASK_ERROR_M = 0.006  # the measured offset's error and its rounding together


def drift_response(
    pupil: Pupil, grid: Grid, band: Band, window: Window, static_nm: float, cache: Cache
) -> Array:
    """An (n, draws) factor of the Fourier phases' covariance for a drift of 1 nm rms.

    Column j is the same drift in every band, so that filters can share it.
    """
    baselines_m = kernel_model(pupil, grid, cache).baselines_m

    def drift_factor(*_key: object) -> Arrays:
        return {"factor": _sample(pupil, baselines_m, band, window, static_nm)}

    return cache.get(drift_factor, pupil, grid, band, window, static_nm)["factor"]


def _sample(
    pupil: Pupil, baselines_m: Array, band: Band, window: Window, static_nm: float
) -> Array:
    rng = np.random.default_rng(0)
    camera = Camera(pupil.diameter_m, band, window)
    used = camera.weights > 0
    matrix = camera.transform(baselines_m).matrix(used)
    matrix *= camera.weights[used][:, None].astype(np.float32)
    shape = (PUPIL_SAMPLES, PUPIL_SAMPLES)
    phases = []
    for _ in range(_BATCHES):
        offset = pupil.mask_offset_m + _MASK_ERROR_M * rng.standard_normal(2)
        actual = raster(replace(pupil, mask_offset_m=tuple(offset)), PUPIL_SAMPLES)
        statics = static_nm * _wavefront.mixed(pupil, PUPIL_SAMPLES, _STATICS, rng)
        drifts = _wavefront.mixed(pupil, PUPIL_SAMPLES, _STATICS * _DRIFTS, rng)
        images, changes = _images(camera, actual, statics, drifts.reshape(_STATICS, -1, *shape))
        before = apply_matrix(images[:, used], matrix)
        change = apply_matrix(changes[:, :, used].reshape(_STATICS * _DRIFTS, -1), matrix)
        phases.append((change / np.repeat(before, _DRIFTS, axis=0)).imag)
    stacked = np.concatenate(phases)
    return np.ascontiguousarray(stacked.T / np.float32(np.sqrt(len(stacked))))


def _images(camera: Camera, pupil: Array, statics_nm: Array, drifts: Array) -> tuple[Array, Array]:
    """The image through each static wavefront, and its derivative along each of its drifts."""
    images, changes = [], []
    for wavelength_m, weight in camera.colours():
        rad_per_nm = 2e-9 * np.pi / wavelength_m
        field = pupil.astype(np.float32) * np.exp(1j * rad_per_nm * statics_nm)
        amplitude = camera.focus(field, wavelength_m)
        change = camera.focus(field[:, None] * drifts, wavelength_m)
        images.append(weight * np.abs(amplitude) ** 2)
        changes.append(-2 * weight * rad_per_nm * (amplitude.conj()[:, None] * change).imag)
    return np.sum(images, axis=0), np.sum(changes, axis=0)
