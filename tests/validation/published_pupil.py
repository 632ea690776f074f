"""NIRISS F480M stars through STScI's image of the pupil, by optics that share no code with ours."""

from functools import cache

import numpy as np
from astropy.io import fits
from scipy import ndimage, special

from kernel_stage import Exposure
from kernel_stage.instruments import find_instrument
from tests.support import SHARED

SIZE_PX = 64
_FLOOR_E2 = 15 * 14.849**2 + 0.04 * 2400  # the paper's read noise and dark current
_SAMPLES, _WIDTH_M = 128, 6.9
_PIXEL_MAS, _ANGLE_DEG, _BAND_M = np.array([65.325, 65.815]), 0.5613, (4.669e-6, 4.970e-6)
_MASK_OFFSET_M = -0.160 + 0.093j
_SEGMENTS_M = np.ravel(
    [
        radius_m * np.exp(1j * np.radians(first_deg + 60 * np.arange(6)))
        for radius_m, first_deg in ((1.3235, 30), (2.634719, 30), (2.285926, 0))
    ]
)


def _axis_m(count):
    return (np.arange(count) - (count - 1) / 2) * _WIDTH_M / count


@cache
def _pupil():
    """Transmission, and the points x + iy of a grid whose axes are conjugate to the pixels'."""
    x, y = np.meshgrid(*[_axis_m(4 * _SAMPLES) * _PIXEL_MAS.mean() / s for s in _PIXEL_MAS])
    points = (x + 1j * y) * np.exp(1j * np.radians(_ANGLE_DEG))
    image, header = fits.getdata(SHARED / "pupils/jwst_pupil_RevW_npix1024.fits.gz", header=True)
    index = np.array([points.imag, points.real]) / header["PUPLSCAL"] + 511.5
    clear = ndimage.map_coordinates(image.astype(float), index, order=1)
    clear *= np.abs(points - _MASK_OFFSET_M) > 1.01592
    for angle_deg in (90, 210, 330):
        turned = (points - _MASK_OFFSET_M) * np.exp(-1j * np.radians(angle_deg))
        clear *= (turned.real < 0) | (np.abs(turned.imag) > 0.16932)
    return [v.reshape(_SAMPLES, 4, _SAMPLES, 4).mean(axis=(1, 3)) for v in (clear, points)]


def _power_law(slope):
    def draw(points, rng):
        frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(2 * _SAMPLES)] * 2))
        frequency[0, 0] = np.inf
        spectrum = np.fft.fft2(rng.standard_normal(frequency.shape)) * frequency ** (-slope / 2)
        return np.fft.ifft2(spectrum).real[:_SAMPLES, :_SAMPLES]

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
    return ndimage.gaussian_filter(rng.standard_normal(points.shape), 0.3 * _SAMPLES / _WIDTH_M)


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
    clear, points = _pupil()
    values = KINDS[kind](points, rng).ravel()
    plane = np.array([np.ones(points.size), points.real.ravel(), points.imag.ravel()])
    weighted = plane * clear.ravel()
    values = values - np.linalg.solve(weighted @ plane.T, weighted @ values) @ plane
    return (values / np.sqrt(np.average(values**2, weights=clear.ravel()))).reshape(clear.shape)


def star(opd_nm, place_px):
    """The share of the light in each pixel, for a star at this (column, row)."""
    clear, _ = _pupil()
    nodes, weights = np.polynomial.legendre.leggauss(3)  # over the band, and over each pixel
    fine_px = (np.arange(SIZE_PX)[:, None] + nodes / 2).ravel()
    image = 0
    for node, weight in zip(nodes, weights / 2, strict=True):
        wavelength_m = np.mean(_BAND_M) + node * np.ptp(_BAND_M) / 2
        cycles = np.radians(_PIXEL_MAS.mean() / 3.6e6) / wavelength_m
        along_x, along_y = (
            np.exp(-2j * np.pi * cycles * np.outer(fine_px - centre, _axis_m(_SAMPLES)))
            for centre in place_px
        )
        field = along_y @ (clear * np.exp(2e-9j * np.pi * opd_nm / wavelength_m)) @ along_x.T
        image = image + weight * np.abs(field * cycles * _WIDTH_M / _SAMPLES) ** 2
    fine = image.reshape(SIZE_PX, 3, SIZE_PX, 3) / np.sum(clear**2)
    return np.einsum("iajb,a,b->ij", fine, weights / 2, weights / 2)


def observed(name, electrons, rng):
    """An exposure of these expected electrons, at a roll of zero."""
    image = rng.poisson(electrons) + np.sqrt(_FLOOR_E2) * rng.standard_normal(electrons.shape)
    mode = find_instrument("NIRISS", "F480M")
    return Exposure.from_arrays(name, mode, image, variance=image.clip(0) + _FLOOR_E2, roll_deg=0)


def offset_px(separation_mas, position_angle_deg):
    """At a roll of zero, +y is at position angle V3I_YANG and +x at 90 degrees less."""
    angle = np.radians(position_angle_deg - _ANGLE_DEG)
    return separation_mas * np.array([-np.sin(angle), np.cos(angle)]) / _PIXEL_MAS
