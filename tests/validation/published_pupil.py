"""Synthetic wavefronts of many kinds, for NIRISS F480M stars in the test observatory."""

from functools import partial

import numpy as np
from scipy import ndimage, special

from tests.validation.effects import power_law
from tests.validation.observatory import WIDTH_M, Mode

_MODE = Mode("NIRISS", "F480M")
SIZE_PX, observed, offset_px = _MODE.size_px, _MODE.observed, _MODE.offset_px
star = partial(_MODE.star, jitter_mas=0)
_SEGMENTS_M = np.ravel(
    [
        radius_m * np.exp(1j * np.radians(first_deg + 60 * np.arange(6)))
        for radius_m, first_deg in ((1.3235, 30), (2.634719, 30), (2.285926, 0))
    ]
)


def _power_law(slope):
    def draw(points, rng):
        return power_law(2 * len(points), slope, rng)[: len(points), : len(points)]

    return draw


def _segments(piston, tilt, count=18):
    def draw(points, rng):
        own = np.abs(points[..., None] - _SEGMENTS_M).argmin(axis=-1)
        heights, x, y = rng.standard_normal((3, 18)) * (rng.permutation(18) < count)
        return (
            piston * heights[own]
            + 2 * tilt * ((x + 1j * y)[own] * (points - _SEGMENTS_M[own])).real
        )

    return draw


def _zernikes(points, rng):
    r, angle = np.minimum(np.abs(points) / 3.3, 1.03), np.angle(points)
    return sum(
        np.sqrt(n + 1)
        * r**m
        * special.eval_jacobi((n - m) // 2, m, 0, 1 - 2 * r**2)
        * (rng.normal() * np.cos(m * angle) + rng.normal() * np.sin(m * angle))
        for n in range(2, 9)
        for m in range(n % 2, n + 1, 2)
    )


def _bumps(points, rng):
    return ndimage.gaussian_filter(rng.standard_normal(points.shape), 0.3 * len(points) / WIDTH_M)


KINDS = {
    "Slope 2.5": _power_law(2.5),
    "Slope 3.5": _power_law(3.5),
    "Zernikes to order 8": _zernikes,
    "Bumps of 0.3 m": _bumps,
    "All segments move": _segments(1, 1),
    "Segment pistons": _segments(1, 0),
    "Segment tilts": _segments(0, 1),
    "One segment moves": _segments(1, 1, count=1),
}


def wavefront(kind, rng):
    """Of 1 nm rms, without piston or tilt."""
    values = _MODE.levelled(KINDS[kind](_MODE.points_m, rng))
    return values / _MODE.rms_nm(values)
