"""Random wavefronts of unit rms over a pupil, without piston or tilt."""

import numpy as np
from scipy import fft

from kernel_stage.base import Array
from kernel_stage.optics._pupil import Pupil, coverage, raster, raster_axis_m


def power_law(
    pupil: Pupil, size: int, count: int, slope: float, rng: np.random.Generator, knee: float = 0
) -> Array:
    """(count, size, size) screens whose power spectrum falls as frequency**-slope.

    It is flat below `knee` cycles across the pupil.
    """
    period = fft.next_fast_len(size * 4 // 3)
    frequency = np.hypot(*np.meshgrid(fft.fftfreq(period), fft.fftfreq(period)))
    frequency = np.hypot(frequency, knee / size)
    frequency[0, 0] = np.inf
    noise = rng.standard_normal(((count + 1) // 2, period, 2 * period), np.float32)
    spectra = noise.view(np.complex64) * (frequency ** (-slope / 2)).astype(np.float32)
    screens = fft.ifft2(spectra)[:, :size, :size]
    return _normalised(np.concatenate([screens.real, screens.imag])[:count], pupil)


def segment_motions(pupil: Pupil, size: int, count: int, rng: np.random.Generator) -> Array:
    """Piston, tip and tilt of each opening, with half of the variance in the pistons."""
    axis = raster_axis_m(pupil.diameter_m, size)
    x, y = np.meshgrid(axis, axis)
    modes = []
    for opening in pupil.openings:
        inside = coverage(opening, x, y, axis[1] - axis[0])
        modes.append(inside)
        for offset in (x - opening.x_m, y - opening.y_m):
            modes.append(inside * offset / np.sqrt(2 * np.average(offset**2, weights=inside)))
    return _mixtures(np.array(modes), count, rng, pupil)


def mixed(pupil: Pupil, size: int, count: int, rng: np.random.Generator) -> Array:
    """Screens of every kind above, shuffled, because a real drift's kind is not known."""
    share = -(-count // 4)
    kinds = [power_law(pupil, size, share, slope, rng) for slope in (2.0, 3.0)]
    kinds.append(power_law(pupil, size, share, 4.0, rng, knee=2.0))  # on the scale of segments
    if len(pupil.openings) > 1:
        kinds.append(segment_motions(pupil, size, share, rng))
    else:
        kinds.append(power_law(pupil, size, share, 11 / 3, rng))
    return np.concatenate(kinds)[rng.permutation(4 * share)[:count]]


def _mixtures(modes: Array, count: int, rng: np.random.Generator, pupil: Pupil) -> Array:
    weights = rng.standard_normal((count, len(modes)), np.float32)
    return _normalised(np.tensordot(weights, modes.astype(np.float32), 1), pupil)


def _normalised(screens: Array, pupil: Pupil) -> Array:
    size = screens.shape[-1]
    weight = raster(pupil, size).ravel().astype(np.float32)
    weight /= weight.sum()
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j].reshape(2, -1)
    plane = np.array([np.ones_like(x), x, y], np.float32)
    flat = screens.reshape(len(screens), -1)
    flat = flat - (flat @ np.linalg.solve((plane * weight) @ plane.T, plane * weight).T) @ plane
    return (flat / np.sqrt(flat**2 @ weight)[:, None]).reshape(screens.shape)
