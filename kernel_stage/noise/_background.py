"""Nebulosity: a sky that is uneven on all scales, as cirrus is. It counts only where it is seen."""

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise._budget import Change
from kernel_stage.noise._stack import Stack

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

    def leak(sign: int) -> Array:
        gaps = np.hypot(*(frequencies.T[:, :, None] + sign * waves.T[:, None, :]))
        return setup.window.spectrum(gaps) * sizes / transfer[:, None]

    near, far = leak(-1), leak(1)
    weight = _GAUGE_LEVEL * float(star.sigma[order[0]]) * np.sqrt(variance or 1.0)
    return Change(
        np.c_[near + far, 1j * (near - far)], gauge=variance is None, term=BACKGROUND, weight=weight
    )
