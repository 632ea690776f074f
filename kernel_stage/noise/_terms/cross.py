"""Light that a detector scatters along its rows and columns, as in MIRI's cruciform."""

import numpy as np
from scipy import ndimage

from kernel_stage.noise._budget import Budget, Change
from kernel_stage.noise._context import Context

_LENGTHS_PX = (0.8, 2.5, 7.0, 20.0)  # mixtures of these exponentials give an arm any likely profile
_ACROSS = ([0, 1, 0], [-0.5, 0, 0.5], [0.5, -1, 0.5])  # an arm, its shift and its widening
_CHANGE = 0.03  # of the cross, and its shift in pixels, until the data show more


def cross(context: Context) -> Budget:
    """The cross changes and moves over the field. The model star has none."""
    share = context.stamp.exposure.instrument.detector.cross_share
    if not share:
        return []
    star, arms = context.stamp.fit.star, []
    steps = np.arange(1 - len(star), len(star))
    for along, length_px in ((axis, length) for axis in (0, 1) for length in _LENGTHS_PX):
        profile = np.exp(-np.abs(steps) / length_px) / (4 * length_px)
        for shape in (profile, np.gradient(profile)):
            arm = ndimage.convolve1d(star, shape, along, mode="constant")
            arms += [ndimage.correlate1d(arm, across, 1 - along) for across in _ACROSS]
    factor = context.of_visibilities(context.view.roughly(np.array(arms)))
    key = (
        "cross",
        context.view.setup.instrument.mode,
        context.stamp.exposure.visit,
        context.is_calibrator,
    )
    return [Change(factor, gauge=True, weight=_CHANGE * share, shared_by=key)]
