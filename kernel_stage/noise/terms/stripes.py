"""The 1/f noise of the readout, which gives each row or column an offset of its own."""

import numpy as np

from kernel_stage.noise._errors import Budget, Change
from kernel_stage.noise._term import Prior, Term
from kernel_stage.noise.terms._context import Context

STRIPES = Term("stripes", Prior(2.0))


def stripes(context: Context) -> Budget:
    """The error planes leave it out, and it lines up with the shortest baselines."""
    stamp = context.stamp
    sigma = context.settings.stripe_noise * np.sqrt(np.median(stamp.noise.read[~stamp.bad]))
    return [
        Change(
            context.jacobian.respond_to_lines(("rows", "columns").index(name)),
            term=STRIPES,
            weight=sigma,
        )
        for name in stamp.exposure.instrument.detector.stripes
    ]
