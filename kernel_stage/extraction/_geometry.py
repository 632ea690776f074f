"""How pixels map to the sky and to the pupil. Every rotation of the package is here."""

import math
from dataclasses import dataclass, replace

import numpy as np

from kernel_stage._errors import Notice
from kernel_stage._types import RAD_PER_MAS, Array
from kernel_stage.extraction._exposure import Exposure, ToSky
from kernel_stage.instruments._description import Detector

# Distortion turns a detector's axes by up to 1.1 deg and changes its scale by up to 4%.
_MAX_TURN_DEG = 2.0
_MAX_SCALE_CHANGE = 0.08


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

    def frequencies_px(self, baselines_m: Array, wavelength_m: float) -> Array:
        """Cycles per pixel at which pupil baselines appear."""
        return baselines_m @ self.pixel_to_pupil_mas * (RAD_PER_MAS / wavelength_m)

    def sky_frequencies(self, frequencies_px: Array) -> Array:
        """The same in cycles per mas, (east, north)."""
        return frequencies_px @ np.linalg.inv(self.pixel_to_sky_mas)

    def distance_mas(self, dx_px: Array, dy_px: Array) -> Array:
        """Angular length of pixel offsets."""
        (a, b), (c, d) = self.pixel_to_sky_mas
        return np.hypot(a * dx_px + b * dy_px, c * dx_px + d * dy_px)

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


def nominal_geometry(detector: Detector, roll_deg: float) -> Geometry:
    """From the plugin's scale and angle."""
    to_pupil = rotation(detector.angle_deg) @ np.diag(detector.pixel_mas)
    return Geometry(pupil_to_sky(roll_deg) @ to_pupil, to_pupil)


def geometry_at(exposure: Exposure, x_px: float, y_px: float) -> tuple[Geometry, list[Notice]]:
    """From the exposure's WCS at this pixel, else from the plugin's nominal values."""
    detector = exposure.instrument.detector
    matrix = _local_matrix(exposure.to_sky, x_px, y_px) if exposure.to_sky else None
    if matrix is None or not np.isfinite(matrix).all():
        return _without_wcs(exposure)
    scale = np.linalg.norm(matrix, axis=0) / detector.pixel_mas
    if np.abs(scale - 1).max() > _MAX_SCALE_CHANGE or np.linalg.det(matrix) > 0:
        raise exposure.error(
            f"its WCS is mirrored or is not that of {detector.name}'s "
            f"{detector.pixel_mas[0]:.0f} mas pixels. Use the cal file as the pipeline wrote it."
        )
    implied_deg = float(polar(matrix[:, 1])[1]) - detector.angle_deg
    roll_deg, notices = exposure.roll_deg, []
    if roll_deg is not None and abs((roll_deg - implied_deg + 180) % 360 - 180) > _MAX_TURN_DEG:
        message = f"the header's roll is {roll_deg:.1f} deg but the WCS, which is used, implies"
        notices.append(exposure.notice("roll-mismatch", f"{message} {implied_deg % 360:.1f}."))
        roll_deg = None
    to_pupil = pupil_to_sky(implied_deg if roll_deg is None else roll_deg) @ matrix
    return Geometry(matrix, to_pupil, roll_deg is not None), notices


def _without_wcs(exposure: Exposure) -> tuple[Geometry, list[Notice]]:
    detector = exposure.instrument.detector
    if exposure.roll_deg is None:
        notice = exposure.notice(
            "no-orientation",
            "has no WCS and no roll, so angles are counter-clockwise from the detector's +y axis, "
            "NOT east of north.",
        )
        return nominal_geometry(detector, -detector.angle_deg), [notice]
    notice = exposure.notice(
        "no-wcs",
        "has no WCS. The plugin's nominal scale and angle are used, with the header's roll.",
    )
    return nominal_geometry(detector, exposure.roll_deg), [notice]


def target_pixel(exposure: Exposure) -> Array | None:
    """The (column, row) of the target's coordinates, if the exposure has both them and a WCS."""
    if exposure.to_sky is None or exposure.target_deg is None:
        return None
    _, rows, columns = exposure.pixels.shape
    position = np.array([columns, rows]) / 2
    for _ in range(3):
        here = exposure.to_sky(position[:1], position[1:])
        offset = tangent_mas(*exposure.target_deg, here[0][0], here[1][0])
        matrix = _local_matrix(exposure.to_sky, *position)
        if not (np.isfinite(offset).all() and abs(np.linalg.det(matrix)) > 0):
            return None
        position = position + np.linalg.solve(matrix, offset)
        if np.abs(position).max() > 3 * max(rows, columns):  # no WCS holds that far out
            break
    return position


def _local_matrix(to_sky: ToSky, x_px: float, y_px: float) -> Array:
    ra, dec = to_sky(x_px + np.array([0.0, 1, -1, 0, 0]), y_px + np.array([0.0, 0, 0, 1, -1]))
    offsets = tangent_mas(ra, dec, ra[0], dec[0])
    return (offsets[:, [1, 3]] - offsets[:, [2, 4]]) / 2


def tangent_mas(ra: Array | float, dec: Array | float, ra0: float, dec0: float) -> Array:
    """East and north offsets from (ra0, dec0), all in degrees; exact at the poles too."""
    turn, lat, lat0 = np.radians(ra - ra0), np.radians(dec), math.radians(dec0)
    east = np.cos(lat) * np.sin(turn)
    north = np.sin(lat) * math.cos(lat0) - np.cos(lat) * math.sin(lat0) * np.cos(turn)
    ahead = np.sin(lat) * math.sin(lat0) + np.cos(lat) * math.cos(lat0) * np.cos(turn)
    return np.array([east, north]) / np.maximum(ahead, 1e-30) / RAD_PER_MAS
