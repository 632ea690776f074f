"""Flat-field errors: one for each detector pixel, shared by all exposures that use it."""

import numpy as np

from kernel_stage.instruments import Effect
from kernel_stage.noise._context import Context

_MOST_SHARED = 1500
_WORTH_SHARING = 0.02  # of the pixel's random variance
_ROW_STRIDE = 2**20


def flat(context: Context) -> list[Effect]:
    """The pixels where it matters are shared; the rest count as independent, which is cautious."""
    stamp, used = context.stamp, context.jacobian.used
    relative = context.settings.flat_error
    sigma = (stamp.noise.flat if relative is None else relative) * (stamp.image + stamp.fit.sky)
    # The noisy image will do as the flux: where its noise counts, the flat error does not.
    sigma = np.where(stamp.bad, 0, sigma)[used]
    importance = sigma**2 / (stamp.noise.photon + stamp.noise.read + stamp.bad)[used]
    order = np.argsort(-importance, kind="stable")
    count = min(np.count_nonzero(importance > _WORTH_SHARING), _MOST_SHARED)
    shared, rest = order[:count], order[count : np.count_nonzero(importance > 1e-3)]

    rows, columns = np.nonzero(used)
    column0, row0 = np.add(stamp.corner_px, stamp.exposure.origin_px)
    labels = (rows + row0) * _ROW_STRIDE + columns + column0
    instrument = stamp.exposure.instrument
    factor = context.jacobian.measured * sigma.astype(np.float32)
    key = ("flat", instrument.name, instrument.detector.name)
    return [Effect(factor[:, shared], 1.0, key, labels[shared]), Effect(factor[:, rest])]
