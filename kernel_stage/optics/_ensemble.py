"""How the visibilities of a real, continuous pupil move when its wavefront drifts.

Beyond first order the answer depends on the static wavefront, which is not known, so it is sampled.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from kernel_stage.base import Array
from kernel_stage.optics import _wavefront
from kernel_stage.optics._camera import PUPIL_SAMPLES, Camera
from kernel_stage.optics._fourier import apply_matrix
from kernel_stage.optics._pupil import Pupil, raster
from kernel_stage.optics._segment_errors import segment_errors
from kernel_stage.optics._wavefront import Stability

# Some four draws for each mode: fewer cost depth, and more only cost time.
_BATCHES, _STATICS, _DRIFTS = 22, 16, 8
_SQUARED = 96  # draws of each kind
_BLEMISHES = (
    0.005  # rms: with the outlines' errors, about the power of the hinge on JWST's upper strut
)
SPECTRAL_SLOPE = 0.15  # moves the mean wavelength by a fortieth of the band; data raise it
_DRAWN = 0.44  # the share of segment motions, which serves the mixtures of any telescope
_MASK_ERROR_M = 0.006  # the measured offset's error and its rounding together
_COARSE = 3  # every third sample of a drift is enough to tell its rms


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Drifts of 1 nm rms, each on a random static wavefront."""

    changes: Array  # (draws, n): the relative change of each visibility
    first_order: Array  # (draws, n): that of each phase, were the pupil nominal and unaberrated
    coloured: Array  # (draws, n): the change of that with the star's colour
    of_segments: Array  # (draws,): whether the drift is a motion of segments
    drifts: Array  # (draws, samples), weighted so that each has unit length
    aberrated: Array  # (n,): the mean visibility through the static wavefronts

    def weights(self, segment_share: float) -> Array:
        """Of each draw, in the mixture that has this share of segment motions."""
        count = np.count_nonzero(self.of_segments)
        if not count:
            return np.full(len(self.changes), 1 / len(self.changes))
        smooth = (1 - segment_share) / (len(self.changes) - count)
        return np.where(self.of_segments, segment_share / count, smooth)


def sample(
    pupil: Pupil, camera: Camera, matrix: Array, perfect: Array, static_nm: float
) -> Ensemble:
    """`matrix` takes the camera's windowed pixels to visibilities, such as the `perfect` ones."""
    rng = np.random.default_rng(0)
    used, shape = camera.weights > 0, (PUPIL_SAMPLES, PUPIL_SAMPLES)
    nominal = raster(pupil, PUPIL_SAMPLES)
    errors = segment_errors(pupil, PUPIL_SAMPLES) * (nominal > 0)
    coarse = nominal[1::_COARSE, 1::_COARSE]
    weight = np.sqrt(coarse / coarse.sum()).astype(np.float32)
    changes, firsts, kinds, wavefronts, means = [], [], [], [], []
    odd = np.ascontiguousarray((matrix / perfect).imag)
    for _ in range(_BATCHES):
        offset = pupil.mask_offset_m + _MASK_ERROR_M * rng.standard_normal(2)
        actual = raster(replace(pupil, mask_offset_m=tuple(offset)), PUPIL_SAMPLES)
        actual = actual + np.tensordot(rng.standard_normal((_STATICS, len(errors))), errors, 1)
        actual = actual + nominal * _blemishes(nominal, rng)
        statics, _ = _wavefront.mixed(pupil, PUPIL_SAMPLES, _STATICS, Stability.segment_share, rng)
        drifts, of_segments = _wavefront.mixed(
            pupil, PUPIL_SAMPLES, _STATICS * _DRIFTS, _DRAWN, rng
        )
        grouped = drifts.reshape(_STATICS, -1, *shape)
        images, slopes = _images(camera, actual, np.float32(static_nm) * statics, grouped)
        before = apply_matrix(images[:, used], matrix)
        change = apply_matrix(slopes[:, :, used].reshape(_STATICS * _DRIFTS, -1), matrix)
        changes.append(change / np.repeat(before, _DRIFTS, axis=0))
        firsts.append(_first_order(camera, nominal, drifts)[:, :, used] @ odd)
        kinds.append(of_segments)
        wavefronts.append((drifts[:, 1::_COARSE, 1::_COARSE] * weight)[:, coarse > 0])
        means.append(before.mean(axis=0))
    first_order, coloured = np.concatenate(firsts, axis=1)
    coloured -= first_order * _colour_change(camera, nominal, matrix, perfect)
    return Ensemble(
        np.concatenate(changes),
        first_order,
        coloured,
        np.concatenate(kinds),
        np.vstack(wavefronts),
        np.mean(means, 0),
    )


def _blemishes(pupil: Array, rng: np.random.Generator) -> Array:
    """Errors of transmission, for the hinges, fittings and dust that no outline holds."""
    noise = rng.standard_normal((_STATICS, *pupil.shape), np.float32)
    smooth = ndimage.gaussian_filter(noise, (0, 1, 1))
    return smooth * (_BLEMISHES / smooth.std())


def second_order(pupil: Pupil, camera: Camera, matrix: Array) -> Array:
    """(draws, n) changes of a perfect star's visibilities, per nm**2 of drift.

    A tilt event is large on a few segments, which makes its square far larger than a spread one's.
    """
    rng, used = np.random.default_rng(1), camera.weights > 0
    drifts = [_wavefront.mixed(pupil, PUPIL_SAMPLES, _SQUARED, Stability.segment_share, rng)[0]]
    for moving in (1, 2, 4) if len(pupil.openings) > 2 else ():
        drifts.append(_wavefront.segment_motions(pupil, PUPIL_SAMPLES, _SQUARED, rng, moving))
    screens, clear = np.concatenate(drifts), raster(pupil, PUPIL_SAMPLES).astype(np.float32)
    changes = np.zeros((), np.float32)
    for wavelength_m, weight in camera.colours():
        plain, once, twice = (
            camera.focus(clear * screens**n if n else clear, wavelength_m) for n in range(3)
        )
        square = np.abs(once) ** 2 - (plain.conj() * twice).real
        changes = changes + weight * (2e-9 * np.pi / wavelength_m) ** 2 * square[:, used]
    return apply_matrix(changes, matrix)


def _slope(camera: Camera, wavelength_m: float) -> float:
    band = camera.band
    return (
        SPECTRAL_SLOPE
        * (2 * wavelength_m - band.red_m - band.blue_m)
        / (band.red_m - band.blue_m + 1e-30)
    )


def _colour_change(camera: Camera, pupil: Array, matrix: Array, perfect: Array) -> Array:
    """The relative change of the perfect visibilities for that slope."""
    image = sum(
        weight * _slope(camera, wavelength_m) * np.abs(camera.focus(pupil, wavelength_m)) ** 2
        for wavelength_m, weight in camera.colours()
    )
    return (apply_matrix(np.asarray(image)[camera.weights > 0][None], matrix)[0] / perfect).real


def _first_order(camera: Camera, pupil: Array, drifts: Array) -> Array:
    """The perfect image's derivative along each drift; then that for a slope of the spectrum."""
    fields, changes = pupil.astype(np.float32) * drifts, np.zeros((), np.float32)
    for wavelength_m, weight in camera.colours():
        plain = camera.focus(pupil, wavelength_m).conj() * (-4e-9 * np.pi * weight / wavelength_m)
        change = (plain * camera.focus(fields, wavelength_m)).imag
        changes = changes + np.array([change, _slope(camera, wavelength_m) * change])
    return changes


def _images(camera: Camera, pupil: Array, statics_nm: Array, drifts: Array) -> tuple[Array, Array]:
    """The image through each static wavefront, and its derivative along each of its drifts."""
    images: Array = np.zeros((), np.float32)
    changes = images
    for wavelength_m, weight in camera.colours():
        rad_per_nm = 2e-9 * np.pi / wavelength_m
        phase = rad_per_nm * statics_nm
        field = pupil.astype(np.float32) * (np.cos(phase) + 1j * np.sin(phase))
        amplitude = camera.focus(field, wavelength_m)
        change = camera.focus(field[:, None] * drifts, wavelength_m)
        images = images + weight * np.abs(amplitude) ** 2
        changes = changes - 2 * weight * rad_per_nm * (amplitude.conj()[:, None] * change).imag
    return images, changes
