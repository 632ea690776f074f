"""The 1/f noise of the readout, which gives each row or column an offset of its own."""

import numpy as np

from kernel_stage.noise._budget import Budget, Change
from kernel_stage.noise._context import Context


def stripes(context: Context) -> Budget:
    """The error planes leave it out, and it lines up with the shortest baselines."""
    stamp, size = context.stamp, context.view.size
    sigma = context.settings.stripe_noise * np.sqrt(np.median(stamp.noise.read[~stamp.bad]))
    lines = {"rows": np.eye(size)[:, :, None], "columns": np.eye(size)[:, None, :]}
    return [
        Change(
            context.jacobian.respond(np.broadcast_to(lines[name], (size,) * 3)),
            gauge=not context.is_calibrator,
            weight=sigma,
        )
        for name in stamp.exposure.instrument.detector.stripes
    ]
