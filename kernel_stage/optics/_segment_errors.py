"""What is not known of the outlines of a mirror's segments.

An error that all segments share is a grating. A few millimetres of it let a drift through the
kernel at a few spots, four to six lambda/D out for JWST, where it looks just like a companion.
"""

import numpy as np

from kernel_stage.base import Array
from kernel_stage.optics._pupil import Pupil, coverage, raster_axis_m
from kernel_stage.optics._shapes import Shape

_GAP_ERROR = 7.5e-4  # of the diameter: 5 mm for JWST, whose published pupils differ by that
_SQUEEZE_AT_RIM = 0.02  # an f/1.2 primary's curve foreshortens a segment at its rim by this


def segment_errors(pupil: Pupil, size: int) -> Array:
    """(2, size, size) changes of the open area: one sigma of the gaps' width, and of the shape."""
    axis = raster_axis_m(pupil.diameter_m, size)
    sample_m, points_m = axis[1] - axis[0], axis + 1j * axis[:, None]
    rims = sum(np.abs(s.distance_m(axis, axis[:, None])) < sample_m / 2 for s in pupil.openings)
    gaps = np.greater(rims, 1) * (_GAP_ERROR * pupil.diameter_m / sample_m)
    shapes = sum(_squeezed(s, points_m, sample_m, pupil.diameter_m / 2) for s in pupil.openings)
    return np.array([gaps, shapes])


def _squeezed(shape: Shape, points_m: Array, sample_m: float, rim_m: float) -> Array:
    """The change of an opening that is shorter along the pupil's radius and wider across it."""
    centre_m = complex(shape.x_m, shape.y_m)
    step_m = _SQUEEZE_AT_RIM / 2 * (centre_m / rim_m) ** 2 * np.conj(points_m - centre_m)
    after, before = (
        coverage(shape, p.real, p.imag, sample_m) for p in (points_m + step_m, points_m)
    )
    return after - before
