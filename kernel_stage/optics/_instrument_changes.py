"""What an instrument's own changes do to the visibilities: its low orders, and a mask's shift."""

from dataclasses import replace

import numpy as np

from kernel_stage.base import Array
from kernel_stage.optics import _wavefront
from kernel_stage.optics._camera import PUPIL_SAMPLES
from kernel_stage.optics._half_plane import HalfPlane
from kernel_stage.optics._pupil import Pupil, raster
from kernel_stage.optics._wavefront import Stability

_ORDERS = range(2, 7)  # radial; each mode has a quarter of the variance of one of the order before
_LOW_ORDER_DRAWS = 400
_LOW_ORDER_RAD = 0.15  # rms: enough for single precision to hold the cube
_SHIFT = 0.005  # of the diameter: about the furthest that NIRISS's wheel moves its mask
_DIRECTIONS, _STATICS = 24, 12


def low_order_products(pupil: Pupil, half: HalfPlane) -> Array:
    """(draws, n) relative changes of a perfect star beyond the first order, for random low orders.

    The real part is per nm**2 of their rms, and the imaginary part per nm**3.
    """
    clear, rng = raster(pupil, PUPIL_SAMPLES), np.random.default_rng(3)
    modes, rms_nm = _low_orders(clear), _LOW_ORDER_RAD * half.camera.band.mean_m / (2e-9 * np.pi)
    amplitudes = rms_nm * rng.standard_normal((_LOW_ORDER_DRAWS, len(modes)))
    perfect, small = half.real(half.star(clear)), 1e-2
    slopes = _visibilities(half, clear[None], small * rms_nm * modes)[0].imag / (small * rms_nm)
    seen = np.vstack(
        [
            _visibilities(half, clear[None], np.tensordot(some, modes, 1))[0]
            for some in np.split(amplitudes, 10)
        ]
    )
    changes = (seen.real - perfect) / rms_nm**2 + 1j * (seen.imag - amplitudes @ slopes) / rms_nm**3
    return (changes / perfect).astype(np.complex64)


def _low_orders(clear: Array) -> Array:
    """Zernike's modes made orthogonal over this pupil, whose variances sum to 1."""
    axis = np.linspace(-1, 1, len(clear))
    z = axis + 1j * axis[:, None]
    polynomials = [
        (order, part(np.abs(z) ** (order - m) * z**m))
        for order in range(_ORDERS.stop)
        for m in range(order % 2, order + 1, 2)
        for part in (np.real, np.imag)[: 1 + (m > 0)]
    ]
    orders, modes = (np.array(column) for column in zip(*polynomials, strict=True))
    products = np.einsum("iyx,jyx->ij", modes * (clear / clear.sum()), modes)
    modes = np.tensordot(np.linalg.inv(np.linalg.cholesky(products)), modes, 1)
    sizes = 0.5 ** orders[orders >= _ORDERS.start]
    return modes[orders >= _ORDERS.start] * (sizes / np.linalg.norm(sizes))[:, None, None]


def mask_moves(pupil: Pupil, half: HalfPlane, static_nm: float) -> Array:
    """(draws, n) relative changes per metre of the mask's shift, each on a random wavefront."""
    rng, shift_m = np.random.default_rng(2), _SHIFT * pupil.diameter_m
    nominal, changes = raster(pupil, PUPIL_SAMPLES), []
    for angle in 2 * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS:
        offset_m = pupil.mask_offset_m + shift_m * np.array([np.cos(angle), np.sin(angle)])
        moved = raster(replace(pupil, mask_offset_m=tuple(offset_m)), PUPIL_SAMPLES)
        statics, _ = _wavefront.mixed(pupil, PUPIL_SAMPLES, _STATICS, Stability.segment_share, rng)
        after, before = _visibilities(half, np.array([moved, nominal]), static_nm * statics)
        changes.append((after / before - 1) / shift_m)
    return rng.permutation(np.concatenate(changes)).astype(np.complex64)


def _visibilities(half: HalfPlane, pupils: Array, wavefronts_nm: Array) -> Array:
    """(pupils, wavefronts, n)."""
    even = odd = np.zeros((), np.float32)
    for colour in half.colours:
        phase = (colour.rad_per_nm * wavefronts_nm).astype(np.float32)
        parts = np.array([np.cos(phase), np.sin(phase)])[:, None] * pupils[:, None].astype("f4")
        real, imaginary = colour.focus(parts)
        even = even + colour.weight * (np.abs(real) ** 2 + np.abs(imaginary) ** 2)
        odd = odd - 2 * colour.weight * (real.conj() * imaginary).imag
    return half.real(even) + 1j * half.imaginary(odd)
