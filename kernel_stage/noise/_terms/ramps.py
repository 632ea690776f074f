"""Ramps that were cut short, and other pixels that the stamp trusts less than the file does."""

from kernel_stage.noise._budget import Budget
from kernel_stage.noise._context import Context


def ramps(context: Context) -> Budget:
    """Each exposure has its own, so no calibrator cancels them."""
    variance = context.stamp.ramp_variance
    return [context.in_pixels(variance)] if variance.any() else []
