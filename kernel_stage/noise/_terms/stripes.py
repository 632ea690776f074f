"""The 1/f noise of the readout, which gives each row or column an offset of its own."""

import numpy as np

from kernel_stage.noise._budget import Budget, Change
from kernel_stage.noise._context import Context


def stripes(context: Context) -> Budget:
    """The error planes leave it out, and it lines up with the shortest baselines."""
    stamp = context.stamp
    sigma = context.settings.stripe_noise * np.sqrt(np.median(stamp.noise.read[~stamp.bad]))
    return [
        Change(
            context.jacobian.respond_to_lines(("rows", "columns").index(name)),
            gauge=not context.is_calibrator,
            weight=sigma,
        )
        for name in stamp.exposure.instrument.detector.stripes
    ]
