"""What an instrument's own changes do to the visibilities: its low orders, and a mask's shift."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from kernel_stage.base import Array
from kernel_stage.optics import _wavefront
from kernel_stage.optics._camera import PUPIL_SAMPLES
from kernel_stage.optics._half_plane import HalfPlane
from kernel_stage.optics._pupil import Pupil, raster
from kernel_stage.optics._wavefront import Stability

# Of the variance: focus, two astigmatisms, two comas, two trefoils and spherical aberration.
_LOW_ORDER_SHARES = np.array([1, 1, 1, 0.25, 0.25, 0.15, 0.15, 0.1]) / 3.9
_SHIFT = 0.005  # of the diameter: about the furthest that NIRISS's wheel moves its mask
_DIRECTIONS, _STATICS = 24, 12


def low_order_products(pupil: Pupil, half: HalfPlane) -> Array:
    """(r, n): a factor of the second moment of a perfect star's change, per nm**2 of low orders.

    For standard normal amplitudes z the change is sum_ij z_i z_j B_ij, so the rows are its mean
    sum_i B_ii, each sqrt(2) B_ii, and each 2 B_ij with i < j.
    """
    clear = raster(pupil, PUPIL_SAMPLES)
    modes = _zernikes(clear) * np.sqrt(_LOW_ORDER_SHARES)[:, None, None]
    first, second = np.array(list(combinations_with_replacement(range(len(modes)), 2))).T
    images = np.zeros((), np.float32)
    for colour in half.colours:
        once, twice = (
            colour.focus(clear * modes),
            colour.focus(clear * modes[first] * modes[second]),
        )
        square = once[first] * once[second].conj() - colour.focus(clear).conj() * twice
        images = images + colour.weight * colour.rad_per_nm**2 * square.real
    products, is_square = half.real(images), first == second
    scaled = products * np.where(is_square, 2**0.5, 2)[:, None]
    return np.vstack([products[is_square].sum(axis=0), scaled])


def _zernikes(clear: Array) -> Array:
    """Orthonormal over this pupil, and free of piston and tilt."""
    axis = np.linspace(-1, 1, len(clear))
    z = axis + 1j * axis[:, None]
    r2 = np.abs(z) ** 2
    pairs = [part for mode in (z * z, r2 * z, z**3) for part in (mode.real, mode.imag)]
    modes = np.array([np.ones_like(r2), z.real, z.imag, r2, *pairs, r2**2])
    products = np.einsum("iyx,jyx,yx->ij", modes, modes, clear / clear.sum())
    return np.tensordot(np.linalg.inv(np.linalg.cholesky(products)), modes, 1)[3:]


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
