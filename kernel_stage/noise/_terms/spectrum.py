"""A calibrator that is redder or bluer than the target."""

import numpy as np

from kernel_stage.instruments import Effect
from kernel_stage.noise._context import Context

_STEP = 1e-3


def spectrum(context: Context) -> list[Effect]:
    """A redder star has a larger image and smaller phases.

    The direction comes from the calibrators alone: the target's would hold its companion.
    """
    if not context.is_calibrator:
        return []
    view, image = context.view, context.stamp.image
    redder, bluer = (
        view.transform(z)(view.weights(zoom=z) * image) for z in (1 - _STEP, 1 + _STEP)
    )
    stretch = context.relative_change(redder, bluer) / (2 * _STEP)
    raw = context.phases.kernel_phases
    instrument = context.stamp.exposure.instrument
    sigma = context.settings.spectral_mismatch * instrument.band.relative_width
    # Not all of the raw phase is wavefront, so how it scales is left a little free.
    return [Effect(np.c_[stretch - raw, 0.5 * raw], sigma, ("spectrum", instrument.mode))]
