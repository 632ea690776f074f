"""How pixels map to the sky and to the pupil. Every rotation of the package is here."""

import math
from dataclasses import dataclass, replace

import numpy as np

from kernel_stage.base import RAD_PER_MAS, Array


@dataclass(frozen=True, eq=False)
class Geometry:
    """Local linear maps from a (column, row) offset, in mas per pixel."""

    pixel_to_sky_mas: Array  # to (east, north)
    pixel_to_pupil_mas: Array  # to angles along the pupil's axes
    measured: bool = False  # whether that comes from the file's own WCS and roll

    @property
    def pixel_mas(self) -> float:
        """The side of a square pixel of the same area."""
        return math.sqrt(abs(np.linalg.det(self.pixel_to_sky_mas)))

    @property
    def sky_to_pupil(self) -> Array:
        """The matrix from an offset east and north to one along the pupil's axes."""
        return self.pixel_to_pupil_mas @ np.linalg.inv(self.pixel_to_sky_mas)

    def frequencies_px(self, baselines_m: Array, wavelength_m: float) -> Array:
        """Cycles per pixel at which pupil baselines appear."""
        return baselines_m @ self.pixel_to_pupil_mas * (RAD_PER_MAS / wavelength_m)

    def sky_frequencies(self, frequencies_px: Array) -> Array:
        """The same in cycles per mas, (east, north)."""
        return frequencies_px @ np.linalg.inv(self.pixel_to_sky_mas)

    def distance_mas(self, dx_px: Array, dy_px: Array) -> Array:
        """Angular length of pixel offsets."""
        (a, b), (c, d) = self.pixel_to_sky_mas
        return np.sqrt((a * dx_px + b * dy_px) ** 2 + (c * dx_px + d * dy_px) ** 2)

    def with_pupil_turned(self, angle_deg: float) -> "Geometry":
        """For a pupil that lies this much further counter-clockwise. The sky does not move."""
        return replace(self, pixel_to_pupil_mas=rotation(-angle_deg) @ self.pixel_to_pupil_mas)


def rotation(angle_deg: float) -> Array:
    """The matrix that turns +x towards +y."""
    cos, sin = math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))
    return np.array([[cos, -sin], [sin, cos]])


def pupil_to_sky(roll_deg: float) -> Array:
    """+y lies at position angle `roll_deg` and +x at 90 deg less. It is its own inverse."""
    return np.diag([-1.0, 1.0]) @ rotation(roll_deg)


def sky_offset_mas(separation_mas: Array | float, position_angle_deg: Array | float) -> Array:
    """(..., 2) east and north offsets of a separation and an angle east of north."""
    angle = np.radians(position_angle_deg)
    return np.stack([separation_mas * np.sin(angle), separation_mas * np.cos(angle)], axis=-1)


def polar(offset_mas: Array) -> tuple[Array, Array]:
    """Separation and position angle of (..., 2) east and north offsets."""
    east, north = np.moveaxis(offset_mas, -1, 0)
    return np.hypot(east, north), np.degrees(np.arctan2(east, north)) % 360


def tangent_mas(ra: Array | float, dec: Array | float, ra0: float, dec0: float) -> Array:
    """East and north offsets from (ra0, dec0), all in degrees; exact at the poles too."""
    turn, lat, lat0 = np.radians(ra - ra0), np.radians(dec), math.radians(dec0)
    east = np.cos(lat) * np.sin(turn)
    north = np.sin(lat) * math.cos(lat0) - np.cos(lat) * math.sin(lat0) * np.cos(turn)
    ahead = np.sin(lat) * math.sin(lat0) + np.cos(lat) * math.cos(lat0) * np.cos(turn)
    return np.array([east, north]) / np.maximum(ahead, 1e-30) / RAD_PER_MAS
