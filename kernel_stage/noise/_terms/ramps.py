"""Ramps that were cut short, and other pixels that the stamp trusts less than the file does."""

from kernel_stage.instruments import Effect
from kernel_stage.noise._context import Context
from kernel_stage.noise._terms.pixels import propagated


def ramps(context: Context) -> list[Effect]:
    """Each exposure has its own, so no calibrator cancels them."""
    variance = context.stamp.ramp_variance
    if not variance.any():
        return []
    return [Effect(propagated(context, variance).factor[:, variance[context.jacobian.used] > 0])]
