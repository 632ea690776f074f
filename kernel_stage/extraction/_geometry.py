"""An exposure's geometry at its star, from its WCS or from the plugin."""

import numpy as np

from kernel_stage.base import Array, Notice
from kernel_stage.instruments import Detector, Exposure, ToSky
from kernel_stage.optics import Geometry, polar, pupil_to_sky, rotation, tangent_mas

# Distortion turns a detector's axes by up to 1.1 deg and changes its scale by up to 4%.
_MAX_TURN_DEG = 2.0
_MAX_SCALE_CHANGE = 0.08
_LINEAR_PX = 10  # over this, distortion comes to under 0.002 pixel; each call of a WCS is slow


def nominal_geometry(detector: Detector, roll_deg: float) -> Geometry:
    """From the plugin's scale and angle."""
    to_pupil = rotation(detector.angle_deg) @ np.diag(detector.pixel_mas)
    return Geometry(pupil_to_sky(roll_deg) @ to_pupil, to_pupil)


def geometry_at(exposure: Exposure, x_px: float, y_px: float) -> tuple[Geometry, list[Notice]]:
    """From the exposure's WCS at this pixel, else from the plugin's nominal values."""
    detector = exposure.instrument.detector
    matrix = _local_matrix(exposure.to_sky, x_px, y_px)[0] if exposure.to_sky else None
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
        matrix, here = _local_matrix(exposure.to_sky, *position)
        offset = tangent_mas(*exposure.target_deg, *here)
        if not (np.isfinite(offset).all() and abs(np.linalg.det(matrix)) > 0):
            return None
        step = np.linalg.solve(matrix, offset)
        position = position + step
        if np.abs(step).max() < _LINEAR_PX:
            break
        if np.abs(position).max() > 3 * max(rows, columns):  # no WCS holds that far out
            break
    return position


def _local_matrix(to_sky: ToSky, x_px: float, y_px: float) -> tuple[Array, tuple[float, float]]:
    """The matrix at a pixel, and that pixel's place on the sky."""
    ra, dec = to_sky(x_px + np.array([0.0, 1, -1, 0, 0]), y_px + np.array([0.0, 0, 0, 1, -1]))
    offsets = tangent_mas(ra, dec, ra[0], dec[0])
    return (offsets[:, [1, 3]] - offsets[:, [2, 4]]) / 2, (ra[0], dec[0])
