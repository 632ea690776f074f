"""Shapes in the pupil plane, in metres. Angles run from +x towards +y."""

import math
from dataclasses import dataclass

import numpy as np

from kernel_stage.base import Array


@dataclass(frozen=True)
class Disc:
    """A filled circle."""

    radius_m: float
    x_m: float = 0.0
    y_m: float = 0.0

    def distance_m(self, x_m: Array, y_m: Array) -> Array:
        """Distance outside the edge, negative inside."""
        return np.hypot(x_m - self.x_m, y_m - self.y_m) - self.radius_m


@dataclass(frozen=True)
class Hexagon:
    """A regular hexagon whose flats face +y and -y, unless turned by `angle_deg`."""

    flat_to_flat_m: float
    x_m: float = 0.0
    y_m: float = 0.0
    angle_deg: float = 0.0

    def distance_m(self, x_m: Array, y_m: Array) -> Array:
        """Distance outside the edge, negative inside."""
        along, across = _turned(x_m - self.x_m, y_m - self.y_m, self.angle_deg)
        along, across = np.abs(along), np.abs(across)
        return np.maximum(across, (math.sqrt(3) * along + across) / 2) - self.flat_to_flat_m / 2


@dataclass(frozen=True)
class Vane:
    """A strip that starts at (x_m, y_m) and runs out of the pupil towards `angle_deg`."""

    width_m: float
    angle_deg: float
    x_m: float = 0.0
    y_m: float = 0.0

    def distance_m(self, x_m: Array, y_m: Array) -> Array:
        """Distance outside the edge, negative inside."""
        along, across = _turned(x_m - self.x_m, y_m - self.y_m, self.angle_deg)
        return np.maximum(np.abs(across) - self.width_m / 2, -along)


Shape = Disc | Hexagon | Vane


def _turned(x: Array, y: Array, angle_deg: float) -> tuple[Array, Array]:
    if angle_deg == 0:
        return x, y
    cos, sin = math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))
    return cos * x + sin * y, cos * y - sin * x
