"""The window that isolates a star."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from kernel_stage.base import Array

WINDOW_REACH = 0.75  # of the radius: no source is fitted further out
_FLAT = 0.5  # of the radius
_PAPER_WIDTH = 30 / 32  # a super-Gaussian of 30 pixels, on a frame cut at 32


@dataclass(frozen=True)
class Window:
    """Round on the sky, and zero beyond `radius_mas`, so that no frame's edge cuts it."""

    radius_mas: float
    shape: str = "cosine"

    def __call__(self, distance_mas: Array) -> Array:
        """The weight at these distances from the centre."""
        r = distance_mas / self.radius_mas
        if self.shape == "super-gaussian":
            return np.exp(-((r / _PAPER_WIDTH) ** 4)) * (r < 1)
        return 0.5 + 0.5 * np.cos(np.pi * np.clip((r - _FLAT) / (1 - _FLAT), 0, 1))

    def spectrum(self, frequencies_per_mas: Array, power: int = 1) -> Array:
        """The transform of this power of it at these radial frequencies, over that at zero."""
        cycles = frequencies_per_mas * self.radius_mas
        return np.interp(cycles, *_spectrum(self.shape, power, math.ceil(cycles.max())))


@lru_cache(maxsize=16)
def _spectrum(shape: str, power: int, most_cycles: int) -> tuple[Array, Array]:
    radii, cycles = np.linspace(0, 1, 150), np.linspace(0, most_cycles, 3000)
    profile = radii * Window(1.0, shape)(radii) ** power
    return cycles, special.j0(2 * np.pi * np.outer(cycles, radii)) @ profile / profile.sum()
