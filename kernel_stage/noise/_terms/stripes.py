"""The 1/f noise of the readout, which gives each row or column an offset of its own."""

import numpy as np

from kernel_stage.instruments import Effect
from kernel_stage.noise._context import Context


def stripes(context: Context) -> list[Effect]:
    """The error planes leave it out, and it lines up with the shortest baselines."""
    stamp, jacobian = context.stamp, context.jacobian
    sigma = context.settings.stripe_noise * np.sqrt(np.median(stamp.noise.read[~stamp.bad]))
    lines = dict(zip(("rows", "columns"), np.nonzero(jacobian.used), strict=True))
    effects = []
    for direction in stamp.exposure.instrument.detector.stripes:
        members = lines[direction][:, None] == np.unique(lines[direction])
        effects.append(Effect(jacobian.measured @ members.astype(np.float32), float(sigma)))
    return effects
