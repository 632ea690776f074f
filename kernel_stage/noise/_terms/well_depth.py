"""Charge that leaves full pixels, and what is left of the detector's non-linearity.

Everything here comes from the model star. A direction made from an exposure's own phases would
hold its noise and its companion, and whitening would then take part of those away.
"""

import numpy as np

from kernel_stage.base import Array
from kernel_stage.extraction import Stamp, View
from kernel_stage.instruments import Effect
from kernel_stage.noise._context import Context

_REFERENCE_ELECTRONS = 26_000
_FULL_WELL_ELECTRONS = 80_000  # a file that implies more is a sum of integrations
_SAME_DEPTH = 0.03


def well_depth(context: Context) -> list[Effect]:
    """Each pattern has one unknown strength for the whole detector.

    The patterns are not band-limited, so their phases turn with the star's place in its pixel.
    They cancel between stars of equal depth at the same place, and only there.
    """
    ratios = _relative_visibilities(context.view)
    instrument, loss = context.stamp.exposure.instrument, context.settings.charge_migration
    key = ("well_depth", instrument.mode, instrument.detector.name)
    depth = relative_depth(context.stamp)
    effects = [Effect(context.kernel @ ratios.imag.T, loss * depth, key)]
    # Charge that spreads also rescales the static wavefront's phases, which then leak.
    excess = depth - relative_depth(context.mode.science)
    if abs(excess) > _SAME_DEPTH and loss > 0:
        if "well_depth" not in context.mode.memo:
            rescaling = (ratios[2] + ratios[3]).real / 4
            statics = instrument.wavefront_nm * context.view.setup.drift_phases()
            context.mode.memo["well_depth"] = (context.kernel * rescaling) @ statics
        effects.append(Effect(context.mode.memo["well_depth"], loss * excess, (*key, "static")))
    return effects


def relative_depth(stamp: Stamp) -> float:
    """The brightest pixel's charge, in units of the one that `charge_migration` refers to."""
    return min(stamp.peak_electrons, _FULL_WELL_ELECTRONS) / _REFERENCE_ELECTRONS


def _relative_visibilities(view: View) -> Array:
    """(6, n): two non-linearities, then a mild and a steep migration along each axis."""
    star = view.model.image(*view.centre_px)
    level = star / star.max()
    patterns = [level, -(level**2), -(level**3)]
    patterns += [_spread(level**power, axis) for power in (2, 4) for axis in (0, 1)]
    reference, *changes = view.transform()(view.weights() * np.array(patterns))
    return np.array(changes) / reference


def _spread(pressure: Array, axis: int) -> Array:
    """Charge flowing from each pixel to its two neighbours along an axis."""
    return np.roll(pressure, 1, axis) + np.roll(pressure, -1, axis) - 2 * pressure
