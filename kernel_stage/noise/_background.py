"""Nebulosity: a sky that is uneven on all scales, as cirrus is. It counts only where it is seen."""

from functools import lru_cache

import numpy as np
from scipy import special

from kernel_stage.base import Array
from kernel_stage.noise._budget import Change
from kernel_stage.noise._stack import Stack
from kernel_stage.optics import Window

BACKGROUND = "background"
SEEN = 300.0  # times the gauge's variance: the widest waves then stand out from the noise
_SLOPE = 2.5  # of the power spectrum; cirrus has about 3, so fine structure is overestimated
_GAUGE_WAVES = 40
_GAUGE_LEVEL = 0.1  # of the noise, on the shortest baseline


def background(star: Stack, variance: float | None = None) -> Change:
    """Waves on the sky, through optics and window, at this multiple of the gauge's variance.

    Without one, it is the gauge: the widest waves, at a level that costs nothing.
    """
    setup, transfer = star.view.setup, star.view.unaliased
    frequencies = star.view.sky_frequencies
    lengths = np.hypot(*frequencies.T)
    order = np.argsort(lengths, kind="stable")[: _GAUGE_WAVES if variance is None else None]
    # Waves longer than the lattice holds still curve across the window.
    waves = np.vstack([frequencies[order[:3]] / 2, frequencies[order]])
    sizes = np.r_[transfer[order[:3]], transfer[order]] * (np.hypot(*waves.T) / lengths.min()) ** (
        -_SLOPE / 2
    )
    table, spectrum = _spectrum(setup.window, round(2 * setup.window.radius_mas * lengths.max()))

    def leak(sign: int) -> Array:
        gaps = np.hypot(*(frequencies.T[:, :, None] + sign * waves.T[:, None, :]))
        return np.interp(gaps, table, spectrum) * sizes / transfer[:, None]

    near, far = leak(-1), leak(1)
    weight = _GAUGE_LEVEL * float(star.sigma[order[0]]) * np.sqrt(variance or 1.0)
    return Change(
        np.c_[near + far, 1j * (near - far)], gauge=variance is None, term=BACKGROUND, weight=weight
    )


@lru_cache(maxsize=16)
def _spectrum(window: Window, cycles: int) -> tuple[Array, Array]:
    """Frequencies to just beyond so many cycles in its radius, and the window's transform."""
    radii_mas = np.linspace(0, window.radius_mas, 80)
    table = np.linspace(0, (cycles + 1) / window.radius_mas, 2000)
    spectrum = special.j0(2 * np.pi * np.outer(table, radii_mas)) @ (radii_mas * window(radii_mas))
    return table, spectrum / spectrum[0]
