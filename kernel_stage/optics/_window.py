"""The window that isolates a star."""

from dataclasses import dataclass

import numpy as np

from kernel_stage.base import Array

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
