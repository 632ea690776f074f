"""Shapes in the pupil plane, in metres. Angles run from +x towards +y."""

import math
from dataclasses import dataclass

import numpy as np

from kernel_stage.base import Array


@dataclass(frozen=True)
class Disc:
    """A filled circle.

    Parameters
    ----------
    radius_m : float
        Its radius, in metres on the primary mirror.
    x_m, y_m : float
        Its centre, in metres from the pupil's.
    """

    radius_m: float
    x_m: float = 0.0
    y_m: float = 0.0

    def distance_m(self, x_m: Array, y_m: Array) -> Array:
        """The distance of the points (`x_m`, `y_m`) outside the edge, negative inside."""
        return np.hypot(x_m - self.x_m, y_m - self.y_m) - self.radius_m


@dataclass(frozen=True)
class Hexagon:
    """A regular hexagon whose flats face +y and -y, unless turned by `angle_deg`.

    Parameters
    ----------
    flat_to_flat_m : float
        The distance between opposite sides, in metres on the primary mirror.
    x_m, y_m : float
        Its centre, in metres from the pupil's.
    angle_deg : float
        How far it is turned about its centre, from +x towards +y.
    """

    flat_to_flat_m: float
    x_m: float = 0.0
    y_m: float = 0.0
    angle_deg: float = 0.0

    def distance_m(self, x_m: Array, y_m: Array) -> Array:
        """The distance of the points (`x_m`, `y_m`) outside the edge, negative inside."""
        along, across = _turned(x_m - self.x_m, y_m - self.y_m, self.angle_deg)
        along, across = np.abs(along), np.abs(across)
        return np.maximum(across, (math.sqrt(3) * along + across) / 2) - self.flat_to_flat_m / 2


@dataclass(frozen=True)
class Vane:
    """A strip that starts at (x_m, y_m) and runs out of the pupil towards `angle_deg`.

    Parameters
    ----------
    width_m : float
        Its full width, in metres on the primary mirror.
    angle_deg : float
        The direction in which it runs, from +x towards +y.
    x_m, y_m : float
        The middle of its inner end, in metres from the pupil's centre.
    """

    width_m: float
    angle_deg: float
    x_m: float = 0.0
    y_m: float = 0.0

    def distance_m(self, x_m: Array, y_m: Array) -> Array:
        """The distance of the points (`x_m`, `y_m`) outside the edge, negative inside."""
        along, across = _turned(x_m - self.x_m, y_m - self.y_m, self.angle_deg)
        return np.maximum(np.abs(across) - self.width_m / 2, -along)


Shape = Disc | Hexagon | Vane


def _turned(x: Array, y: Array, angle_deg: float) -> tuple[Array, Array]:
    if angle_deg == 0:
        return x, y
    cos, sin = math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))
    return cos * x + sin * y, cos * y - sin * x
