"""What differs between the target's place in the field and its calibrators'."""

from dataclasses import dataclass

import numpy as np

from kernel_stage.base import Array
from kernel_stage.instruments import Instrument
from kernel_stage.optics import Pupil, raster

_MAS_PER_ARCMIN = 6e4
_CROSS_MOVES_PX = 2.0  # the most that MIRI's flight stars show


@dataclass(frozen=True, eq=False)
class FieldPlace:
    """A place on the detector, and the changes there from the target's. By default, none."""

    first_column: int = 0
    opd_nm: Array | float = 0.0
    cross_offset_px: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def draw(
        cls, instrument: Instrument, distance_arcmin: float, samples: int, rng: np.random.Generator
    ) -> "FieldPlace":
        """A random one at this distance d along +x, with a wavefront `samples` wide.

        Places correlate as c = exp(-d**2 / (2 scale_arcmin**2)). So their low orders differ by
        aberration_nm sqrt(2 (1 - c)) rms, and the cross by up to 2 sqrt(1 - c) pixels on each axis.
        """
        if not distance_arcmin:
            return cls()
        view = instrument.field_of_view
        change = np.sqrt(-np.expm1(-0.5 * (distance_arcmin / view.scale_arcmin) ** 2))
        x_px, y_px = _CROSS_MOVES_PX * change * rng.uniform(-1, 1, 2)
        return cls(
            round(distance_arcmin * _MAS_PER_ARCMIN / instrument.detector.pixel_mas[0]),
            np.sqrt(2) * change * view.aberration_nm * _low_orders(instrument.pupil, samples, rng),
            (x_px, y_px),
        )


def _low_orders(pupil: Pupil, samples: int, rng: np.random.Generator) -> Array:
    """Focus, astigmatism and half as much coma, of unit rms over the pupil, without tilt."""
    axis = np.linspace(-1, 1, samples) * (samples - 1) / (samples - 2)  # the raster has a margin
    x, y = np.meshgrid(axis, axis)
    squared = x**2 + y**2
    even = np.sqrt(3) * (2 * squared - 1), np.sqrt(6) * (x**2 - y**2), np.sqrt(6) * 2 * x * y
    coma = np.sqrt(8) * (3 * squared - 2) * np.array([x, y])
    screen = np.tensordot(rng.standard_normal(5), [*even, *coma / 2], 1)
    weight, plane = raster(pupil, samples), np.array([np.ones_like(x), x, y])
    normal = np.einsum("iyx,jyx->ij", plane * weight, plane)
    screen -= np.tensordot(np.linalg.solve(normal, np.tensordot(plane * weight, screen)), plane, 1)
    return screen / np.sqrt(np.average(screen**2, weights=weight))
