"""Photon and read noise, through the Jacobian or by Monte Carlo (paper 3.3)."""

import numpy as np

from kernel_stage.base import Array
from kernel_stage.instruments import Effect
from kernel_stage.noise._context import Context
from kernel_stage.noise._monte_carlo import sampled_factor

_LINEAR_RAD = 0.01


def photon(context: Context) -> list[Effect]:
    """VAR_POISSON. The Monte Carlo covariance holds the read noise too."""
    if context.settings.covariance == "monte-carlo":
        return [Effect(sampled_factor(context))]
    return [propagated(context, context.stamp.noise.photon)]


def read(context: Context) -> list[Effect]:
    """VAR_RNOISE."""
    if context.settings.covariance == "monte-carlo":
        return []
    return [propagated(context, context.stamp.noise.read)]


def second_order(context: Context) -> list[Effect]:
    """The part of a faint baseline's phase that is quadratic in the noise.

    It is small, but it also reaches the directions in which the linear noise nearly vanishes.
    """
    noise = context.stamp.visibility_noise(context.view.setup.window)
    sigma_rad = noise / np.abs(context.phases.visibilities)
    if context.settings.covariance == "monte-carlo" or sigma_rad.max() < _LINEAR_RAD:
        return []
    return [Effect(context.kernel * np.minimum(np.sqrt(2) * sigma_rad**2, np.pi))]


def propagated(context: Context, variance: Array) -> Effect:
    """Independent noise in every pixel."""
    sigma = np.sqrt(variance[context.jacobian.used]).astype(np.float32)
    return Effect(context.jacobian.measured * sigma)
