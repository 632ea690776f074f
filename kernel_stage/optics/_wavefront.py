"""Random wavefronts of unit rms over a pupil, without piston or tilt."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from kernel_stage.base import Array
from kernel_stage.optics._pupil import Pupil, coverage, raster, raster_axis_m


@dataclass(frozen=True, kw_only=True)
class Stability:
    """How a telescope's image changes from one star to the next. The defaults assume little.

    Attributes
    ----------
    segment_share
        The share of a drift's variance that is piston, tip and tilt of the pupil's openings. The
        rest is smooth. It is only where the measurement of each drift starts.
    jitter_mas
        The pointing's rms along one axis, by which two exposures may differ.
    steady_amplitudes
        False where seeing changes the Fourier amplitudes, as behind adaptive optics. Only kernel
        phases are then tested.
    """

    segment_share: float = 0.25
    jitter_mas: float = 7.0
    steady_amplitudes: bool = True

    def __post_init__(self) -> None:
        if not (0 <= self.segment_share <= 0.99 and self.jitter_mas >= 0):
            raise ValueError(f"{self} needs a share from 0 to 0.99, and a jitter of 0 or more")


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
    rows = fft.ifft(spectra, axis=1, overwrite_x=True)[:, :size]
    screens = fft.ifft(rows, overwrite_x=True)[..., :size]
    return _normalised(np.concatenate([screens.real, screens.imag])[:count], pupil)


def segment_motions(
    pupil: Pupil, size: int, count: int, rng: np.random.Generator, moving: int | None = None
) -> Array:
    """Piston, tip and tilt of each opening, or of so many, with half of the variance in pistons."""
    modes = _segment_modes(pupil, size)
    weights = rng.standard_normal((count, len(modes)), np.float32)
    if moving is not None:
        ranks = rng.random((count, len(pupil.openings))).argsort(axis=1)
        weights *= np.repeat(ranks < moving, 3, axis=1)
    return _normalised(np.tensordot(weights, modes, 1), pupil)


@lru_cache(maxsize=2)
def _segment_modes(pupil: Pupil, size: int) -> Array:
    axis = raster_axis_m(pupil.diameter_m, size)
    x, y = np.meshgrid(axis, axis)
    modes = []
    for opening in pupil.openings:
        inside = coverage(opening, x, y, axis[1] - axis[0])
        modes.append(inside)
        for offset in (x - opening.x_m, y - opening.y_m):
            modes.append(inside * offset / np.sqrt(2 * np.average(offset**2, weights=inside)))
    return np.array(modes, np.float32)


def mixed(
    pupil: Pupil, size: int, count: int, segment_share: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Screens of every kind above, shuffled, and which of them are motions of segments."""
    share = round(count * (1 - segment_share) / 3)
    kinds = [power_law(pupil, size, share, slope, rng) for slope in (2.0, 3.0)]
    kinds.append(power_law(pupil, size, share, 4.0, rng, knee=2.0))  # on the scale of segments
    is_segmented = len(pupil.openings) > 1
    if is_segmented:
        kinds.append(segment_motions(pupil, size, count - 3 * share, rng))
    else:
        kinds.append(power_law(pupil, size, count - 3 * share, 11 / 3, rng))
    order = rng.permutation(count)
    return np.concatenate(kinds)[order], (order >= 3 * share) & is_segmented


def _normalised(screens: Array, pupil: Pupil) -> Array:
    size = screens.shape[-1]
    weight = raster(pupil, size).ravel().astype(np.float32)
    weight /= weight.sum()
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j].reshape(2, -1)
    plane = np.array([np.ones_like(x), x, y], np.float32)
    flat = screens.reshape(len(screens), -1)
    tilts = flat @ (plane * weight).T @ np.linalg.inv((plane * weight) @ plane.T)
    for screen, tilt in zip(flat, tilts, strict=True):  # one at a time stays in the cache
        screen -= tilt @ plane
        screen /= np.sqrt(screen**2 @ weight)
    return flat.reshape(screens.shape)
