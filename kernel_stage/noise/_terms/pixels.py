"""Photon and read noise, through the Jacobian or by Monte Carlo (paper 3.3)."""

from dataclasses import replace

from kernel_stage.noise._budget import ALL, KERNEL_PHASES, Budget, Change
from kernel_stage.noise._context import Context
from kernel_stage.noise._monte_carlo import sampled_factor


def photon(context: Context) -> Budget:
    """VAR_POISSON. The Monte Carlo covariance holds the read noise too."""
    error = context.in_pixels(context.stamp.noise.photon)
    if context.settings.covariance != "monte-carlo":
        return [error]
    sampled = context.of_kernel_phases(sampled_factor(context))
    return [replace(error, only=ALL), Change(sampled, relative=True, only=KERNEL_PHASES)]


def read(context: Context) -> Budget:
    """VAR_RNOISE."""
    error = context.in_pixels(context.stamp.noise.read)
    return [replace(error, only=ALL if context.settings.covariance == "monte-carlo" else None)]
