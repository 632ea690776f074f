"""How the Fourier phases of a real, continuous pupil move when its wavefront drifts.

The kernel cancels a drift only for the discrete model, to first order and at one wavelength.
What leaks through depends on the static wavefront, which is not known, so it is sampled.
"""

from dataclasses import replace

import numpy as np

from kernel_stage.base import Array
from kernel_stage.optics import _wavefront
from kernel_stage.optics._band import Band
from kernel_stage.optics._cache import Arrays, Cache
from kernel_stage.optics._camera import PUPIL_SAMPLES, Camera
from kernel_stage.optics._fourier import apply_matrix
from kernel_stage.optics._model import Grid, kernel_model
from kernel_stage.optics._pupil import Pupil, raster
from kernel_stage.optics._segment_errors import segment_errors
from kernel_stage.optics._window import Window

_BATCHES, _STATICS, _DRIFTS = 20, 16, 8
_FOLDS = 4
_COLUMNS = 512
_MASK_ERROR_M = 0.006  # the measured offset's error and its rounding together
_NOISE_FLOOR = 2e-5  # of the peak: read noise, for a star bright enough for drift to matter


def drift_response(
    pupil: Pupil, grid: Grid, band: Band, window: Window, static_nm: float, cache: Cache
) -> Arrays:
    """Two (n, r) factors for a drift of 1 nm rms.

    `phases` is of the Fourier phases' covariance, and `leak` of the part that the kernel lets
    through. Column j is nearly the same drift in every band, so that filters can share it.
    """

    def drift_factors(*_key: object) -> Arrays:
        model = kernel_model(pupil, grid, cache)
        camera = Camera(pupil.diameter_m, band, window)
        used = camera.weights > 0
        matrix = camera.transform(model.baselines_m).matrix(used)
        matrix *= camera.weights[used][:, None].astype(np.float32)
        draws = _sample(pupil, camera, matrix, static_nm)
        # White units make the cross-validation act on the directions that a search relies on.
        root = _photon_root(pupil, camera, matrix, model.kernel)
        white = np.linalg.solve(root, model.kernel @ draws.T).T
        leak = model.kernel.T @ root @ _aligned_factor(_cross_validated(white), white)
        return {"leak": leak, "phases": draws[:_COLUMNS].T / np.float32(np.sqrt(_COLUMNS))}

    return cache.get(drift_factors, pupil, grid, band, window, static_nm)


def _sample(pupil: Pupil, camera: Camera, matrix: Array, static_nm: float) -> Array:
    """(draws, n) changes of Fourier phase."""
    rng = np.random.default_rng(0)
    used, shape = camera.weights > 0, (PUPIL_SAMPLES, PUPIL_SAMPLES)
    errors = segment_errors(pupil, PUPIL_SAMPLES) * (raster(pupil, PUPIL_SAMPLES) > 0)
    phases = []
    for _ in range(_BATCHES):
        offset = pupil.mask_offset_m + _MASK_ERROR_M * rng.standard_normal(2)
        actual = raster(replace(pupil, mask_offset_m=tuple(offset)), PUPIL_SAMPLES)
        actual = actual + np.tensordot(rng.standard_normal((_STATICS, len(errors))), errors, 1)
        statics = static_nm * _wavefront.mixed(pupil, PUPIL_SAMPLES, _STATICS, rng)
        drifts = _wavefront.mixed(pupil, PUPIL_SAMPLES, _STATICS * _DRIFTS, rng)
        images, changes = _images(camera, actual, statics, drifts.reshape(_STATICS, -1, *shape))
        before = apply_matrix(images[:, used], matrix)
        change = apply_matrix(changes[:, :, used].reshape(_STATICS * _DRIFTS, -1), matrix)
        phases.append((change / np.repeat(before, _DRIFTS, axis=0)).imag)
    return np.concatenate(phases)


def _photon_root(pupil: Pupil, camera: Camera, matrix: Array, kernel: Array) -> Array:
    """A square factor of the kernel phases' photon covariance, in arbitrary units."""
    used = camera.weights > 0
    image = camera.perfect_images(raster(pupil, PUPIL_SAMPLES))[used] / camera.weights[used]
    rows = (matrix / apply_matrix(image[None], matrix)).imag
    factor = kernel @ (rows.T * np.sqrt(image + _NOISE_FLOOR * image.max()))
    covariance = factor @ factor.T
    return np.linalg.cholesky(covariance / np.diag(covariance).mean() + 1e-6 * np.eye(len(kernel)))


def _cross_validated(draws: Array) -> Array:
    """The covariance with its axes from some draws and their variances from the others.

    A plain sample covariance is too small just where whitening trusts it most: with these sizes,
    by about a quarter along companion signatures.
    """
    covariance = np.zeros((draws.shape[1],) * 2)
    total = draws.T @ draws
    for held_out in np.array_split(draws, _FOLDS):
        _, axes = np.linalg.eigh(total - held_out.T @ held_out)
        covariance += (axes * np.mean((held_out @ axes) ** 2, axis=0)) @ axes.T / _FOLDS
    return covariance


def _aligned_factor(covariance: Array, draws: Array) -> Array:
    """The factor of `covariance` whose columns are nearest to the first draws."""
    root = np.linalg.cholesky(covariance)
    left, _, right = np.linalg.svd(root.T @ draws[: max(_COLUMNS, len(root))].T, False)
    return root @ left @ right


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
