"""What a detector or the sky does to an image of expected electrons, for `observatory.pair`."""

import numpy as np
from scipy import fft, signal


def cruciform(electrons, rng=None, share=0.15, length_px=10, offset_px=(0, 0)):
    """MIRI's detector scatters this share of the light along a row and a column."""
    reach = max(electrons.shape)
    x, y = (np.arange(-reach, reach + 1) - offset for offset in offset_px)
    arms = [np.exp(-np.abs(axis) / length_px) for axis in (x, y)]
    widths = [(1 - np.abs(axis)).clip(0) for axis in (x, y)]
    cross = np.outer(widths[1], arms[0]) + np.outer(arms[1], widths[0])
    scattered = signal.fftconvolve(electrons, cross / cross.sum(), "same")
    return (1 - share) * electrons + share * scattered


def knotted_cruciform(electrons, rng=None, share=0.15, start_px=13.5, offset_px=(0, 0)):
    """The cross of the F770W flight ePSFs: each arm starts with a knot of `share` / 60.

    The rest of an arm fades over 100 pixels, which gives the ePSFs' 3e-4 of the light for each
    pixel of its length. Over the field `offset_px` reaches 2, and `start_px` runs from 12 to 15.
    """
    reach = max(electrons.shape)
    x, y = (np.arange(-reach, reach + 1) - offset for offset in offset_px)
    arms = []
    for beyond in (np.abs(x) - start_px, np.abs(y) - start_px):
        knot = np.exp(-0.5 * (beyond / 1.5) ** 2) / (1.5 * np.sqrt(2 * np.pi))
        tail = (beyond + 0.5).clip(0, 1) * np.exp(-beyond / 100) / 100
        arms.append(knot / 60 + tail * (1 / 4 - 1 / 60))
    widths = [(1 - np.abs(axis)).clip(0) for axis in (x, y)]
    cross = np.outer(widths[1], arms[0]) + np.outer(arms[1], widths[0])
    return (1 - share) * electrons + share * signal.fftconvolve(electrons, cross, "same")


def cirrus(electrons, rng, of_peak=1e-3):
    """A nebula with a power spectrum of slope 3, whose rms is this share of the star's peak."""
    rows, columns = electrons.shape
    cloud = power_law(2 * max(rows, columns), 3, rng)[:rows, :columns]
    return electrons + of_peak * electrons.max() * (cloud - cloud.min()) / cloud.std()


def readout_pattern(electrons, rng, rows_e=60, odd_even_e=30, step_e=60):
    """1/f noise from row to row, odd and even columns, and an amplifier's edge near the middle."""
    rows, columns = electrons.shape
    frequency = np.r_[np.inf, fft.rfftfreq(4 * rows)[1:]]
    stripes = fft.irfft(fft.rfft(rng.standard_normal(4 * rows)) / np.sqrt(frequency))[:rows]
    column = np.arange(columns)
    odd_even = rng.choice([-1, 1]) * odd_even_e * (column % 2 - 0.5)
    step = rng.choice([-1, 1]) * step_e * (column > columns // 2 + rng.integers(-8, 9))
    return electrons + rows_e * (stripes / stripes.std())[:, None] + odd_even + step


def power_law(size, slope, rng):
    """A periodic square of noise whose power falls as frequency to this power."""
    frequency = np.hypot(fft.fftfreq(size)[:, None], fft.rfftfreq(size))
    frequency[0, 0] = np.inf
    return fft.irfft2(fft.rfft2(rng.standard_normal((size, size))) * frequency ** (-slope / 2))
