"""Light that a detector scatters along its rows and columns, as in MIRI's cruciform."""

import numpy as np
from scipy import ndimage

from kernel_stage.noise._budget import Budget, Change
from kernel_stage.noise._context import Context

_LENGTHS_PX = (2.5, 7.0, 20.0)  # mixtures of these exponentials give an arm any likely profile
_CHANGE = 0.03  # of the cross, and its shift in pixels, until the data show more


def cross(context: Context) -> Budget:
    """The cross changes and moves over the field. The target carries the whole difference."""
    share = context.stamp.exposure.instrument.detector.cross_share
    if context.is_calibrator or not share:
        return []
    star, arms = context.stamp.fit.star, []
    steps = np.arange(1 - len(star), len(star))
    for along, length_px in ((axis, length) for axis in (0, 1) for length in _LENGTHS_PX):
        profile = np.exp(-np.abs(steps) / length_px) / (4 * length_px)
        even, odd = (
            ndimage.convolve1d(star, p, along, mode="constant")
            for p in (profile, np.gradient(profile))
        )
        sideways = np.gradient(even, axis=1 - along)
        arms += [even, odd, sideways, ndimage.correlate1d(even, [0.5, -1, 0.5], 1 - along)]
    factor = context.of_visibilities(context.view.measured(np.array(arms)))
    key = ("cross", context.view.setup.instrument.mode, context.stamp.exposure.visit)
    return [Change(factor, gauge=True, weight=_CHANGE * share, shared_by=key)]
