"""Nebulosity: a sky that is uneven on all scales, as cirrus is."""

import numpy as np

from kernel_stage.base import RAD_PER_MAS, Array
from kernel_stage.extraction import View
from kernel_stage.noise._errors import Budget, Change, PixelError
from kernel_stage.noise._term import UNEVEN, Term, absent_unless_seen
from kernel_stage.noise.terms._context import Mode

BACKGROUND = Term("background", absent_unless_seen(spread=4.0), unevenness=("nebula", UNEVEN))
_SLOPE = 2.5  # of the power spectrum; cirrus has about 3, so fine structure is overestimated
_ROUNDING = 1e-3  # of the window's interpolated spectrum, which must give no negative variance
_WIDE_WAVES = 40  # the spectrum falls too steeply across these for the window not to mix them


def background(view: View, sigma: Array, mode: Mode) -> Budget:
    """Relative errors for a random sky whose power falls as |u|^-2.5, seen through the optics.

    The longest waves are modes of their own, and the rest is one map of variances. The stated size
    on the shortest baseline is that baseline's own noise, from the (n,) rms `sigma`.
    """
    window, transfer, frequencies = view.setup.window, view.unaliased, view.sky_frequencies
    lengths = np.hypot(*frequencies.T)
    order = np.argsort(lengths, kind="stable")[:_WIDE_WAVES]
    sizes = sigma[order[0]] * (lengths / lengths.min()) ** (-_SLOPE / 2)
    # Waves longer than the lattice holds still curve across the window.
    waves = np.vstack([frequencies[order[:3]] / 2, frequencies[order]])
    seen = (transfer * sizes)[order]
    seen = np.r_[seen[:3] * 2 ** (_SLOPE / 2), seen] / transfer[:, None]
    near, far = (
        window.spectrum(np.hypot(*(frequencies.T[:, :, None] + sign * waves.T[:, None]))) * seen
        for sign in (-1, 1)
    )
    sizes[order] = 0
    lags = np.hypot(*mode.lags_m.T) * RAD_PER_MAS / view.setup.instrument.band.mean_m
    table = window.spectrum(lags, 2) + _ROUNDING * (lags == 0) + 0j
    none = np.zeros((len(sizes), 0), np.complex64)  # no pixel of the sky was filled
    return [
        Change(np.c_[near + far, 1j * (near - far)], term=BACKGROUND, relative=True),
        PixelError(
            table, mode.places, none, none, term=BACKGROUND, weight=2 * sizes, relative=True
        ),
    ]
