"""A different blur of target and calibrator."""

import numpy as np

from kernel_stage.instruments import Effect
from kernel_stage.noise._context import Context

_DIRECTIONS = ((1.0, 0.0), (0.5, 0.75**0.5), (-0.5, 0.75**0.5))  # these span any elliptical blur


def jitter(context: Context) -> list[Effect]:
    """A symmetric blur has no phase of its own; it only moves light under the window."""
    view = context.view
    step_px = context.settings.jitter_mas / view.geometry.pixel_mas
    steps = np.array([(0.0, 0.0), *_DIRECTIONS, *np.negative(_DIRECTIONS)]) * step_px
    windows = np.array([view.weights(*-step) for step in steps])
    shifted = view.transform()(windows * context.stamp.image)
    shifted *= np.exp(-2j * np.pi * steps @ view.frequencies_px.T)
    return [Effect(context.relative_change(shifted[1:4] + shifted[4:], shifted[0]))]
