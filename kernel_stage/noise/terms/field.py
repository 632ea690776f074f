"""How a star's image depends on its place in the field.

Each such effect is a smooth random function g of the place, of unit variance. A reference with
weights w is then off by g(target) - sum_i w_i g(i), so calibrators on either side cancel it.
The model star has none of them, so against it the rms of that difference is 1.
"""

from collections.abc import Sequence

import numpy as np

from kernel_stage.base import Array
from kernel_stage.extraction import Stamp, View
from kernel_stage.noise._errors import Budget, Change
from kernel_stage.noise._term import SPECKLED, Term, at_least_stated
from kernel_stage.noise.terms.cross import cross
from kernel_stage.optics import FIELD_PARTS

# Focus and astigmatism leave no phase, so no drift that is measured tells of them. Their products
# elongate and skew the star along a few modes, which cannot show that they are small.
_LOW_ORDERS = at_least_stated(("field", 2.2), spread=1.2)
_LATERAL_COLOUR = Term("field", at_least_stated(), "lateral colour")
_OTHER_DETECTOR_ARCMIN = 2.0
_LIBRARY_ARCMIN = 1.0  # a library's star is smoothed over the field, or is a model of it
_SAME_PLACE = 0.05  # of the cross: what colour and pixel phase change of it


def field_distance_arcmin(one: Stamp, other: Stamp) -> float:
    """How far apart two stars fall in the instrument's field."""
    if one.exposure.provenance.psf_library != other.exposure.provenance.psf_library:
        return _LIBRARY_ARCMIN
    if one.exposure.instrument.detector.name != other.exposure.instrument.detector.name:
        return _OTHER_DETECTOR_ARCMIN
    return float(one.geometry.distance_mas(*(one.detector_px - other.detector_px))) / 6e4


def field_products(target: Stamp, others: Sequence[Stamp]) -> Array:
    """The covariances of g(target) - g(i): 1 - c_ti - c_tj + c_ij, with c = exp(-d^2 / 2 L^2)."""
    stamps, scale_arcmin = [target, *others], target.exposure.instrument.field_of_view.scale_arcmin
    distances = np.array([[field_distance_arcmin(a, b) for b in stamps] for a in stamps])
    alike = np.exp(-((distances / scale_arcmin) ** 2) / 2)
    return 1 - alike[:1, 1:] - alike[1:, :1] + alike[1:, 1:]


def over_the_field(view: View, change: float) -> Budget:
    """Relative errors for a reference whose g differs from the target's by the rms `change`.

    They are the low orders of the wavefront, lateral colour and the detector's cross.
    """
    setup = view.setup
    rms_nm = setup.instrument.field_of_view.aberration_nm
    return [
        *(
            Change(
                columns,
                term=Term("field", _LOW_ORDERS, (part, band), ("field", SPECKLED)),
                weight=1j**part.is_imaginary * change * rms_nm**part.power,
                relative=True,
            )
            for part in FIELD_PARTS
            for band, columns in setup.drift.modes[part].grouped.items()
        ),
        Change(_lateral_colour(view), term=_LATERAL_COLOUR, weight=change, relative=True),
        *cross(view, max(change, _SAME_PLACE)),
    ]


def _lateral_colour(view: View) -> Array:
    """2 pi i (u . d) c(u), for a star that moves by d across the band.

    c is the change of the amplitudes for a slope of the spectrum. The long baselines see only the
    blue light, so this phase is no ramp, and no wavefront makes it: a close companion does.
    """
    instrument = view.setup.instrument
    edge_mas = instrument.field_of_view.lateral_colour_mas * instrument.band.relative_width / 2
    return 2j * np.pi * edge_mas * view.sky_frequencies * view.setup.star.colours[:, :1]
