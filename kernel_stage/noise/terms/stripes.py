"""The 1/f noise of the readout, which gives each row or column an offset of its own."""

import numpy as np

from kernel_stage.noise._errors import Budget, Change
from kernel_stage.noise._term import Prior, Term
from kernel_stage.noise.terms._context import Context

_PRIOR = Prior(1.0, (("stripes", 1.8),))
_EACH, _SLOW = Term("stripes", _PRIOR, "each line"), Term("stripes", _PRIOR, "slow")
_SLOW_WAVES = 12  # half cycles across the stamp


def stripes(context: Context) -> Budget:
    """The error planes leave it out, and it lines up with the shortest baselines.

    Lines are read in turn, so the slowest part of the noise is common to many of them. Its waves
    have a variance that goes as 1/f.
    """
    stamp, size = context.stamp, len(context.stamp.image)
    sigma = context.settings.stripe_noise * np.sqrt(np.median(stamp.noise.read[~stamp.bad]))
    counts = np.arange(1, _SLOW_WAVES + 1)
    waves = np.cos(np.pi * np.outer(np.arange(size) + 0.5, counts) / size) / np.sqrt(4 * counts)
    errors: Budget = []
    for name in stamp.exposure.instrument.detector.stripes:
        lines = context.jacobian.respond_to_lines(("rows", "columns").index(name))
        slow = lines @ waves.astype(np.float32)
        errors += [Change(lines, term=_EACH, weight=sigma), Change(slow, term=_SLOW, weight=sigma)]
    return errors
