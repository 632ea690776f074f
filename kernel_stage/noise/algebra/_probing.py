"""The variance that a few filters see of a budget, without forming its covariance."""

from collections.abc import Iterable

import numpy as np
from scipy import fft

from kernel_stage.base import Array
from kernel_stage.noise._errors import (
    Change,
    Dense,
    Error,
    PixelError,
    Speckle,
    by_weight,
    condensed,
    of_form,
    power,
)


def seen_by(probes: Array, budget: Iterable[Error]) -> float:
    """The summed variance of the real part of `conj(probes) @ x`, for (k, n) probes."""
    budget, left = condensed(budget), probes.conj()
    total = sum(power(_along(probes, change)) for change in of_form(budget, Change))
    total += sum(power(probes * speckle.weight) for speckle in of_form(budget, Speckle))
    pixels = of_form(budget, PixelError)
    for error in pixels:
        filled, copied = ((left * error.weight @ f).real for f in (error.filled, error.copied))
        total += 2 * np.sum(filled * copied)
    total += sum(_in_pixels(left * error.weight, error) for error in by_weight(pixels))
    for dense in of_form(budget, Dense):
        turned = left * dense.weight
        products = turned @ dense.hermitian * turned.conj() + turned @ dense.symmetric * turned
        total += np.sum(products.real, dtype=float) / 2
    return float(total)


def _along(probes: Array, change: Change) -> Array:
    """(k, r): the real part of `conj(probes) @ change.columns`."""
    turned = probes.conj() * change.weight
    if np.iscomplexobj(change.factor):
        return (turned.astype(change.factor.dtype) @ change.factor).real
    return turned.real.astype(change.factor.dtype) @ change.factor


def _in_pixels(filters: Array, error: PixelError) -> float:
    """On the lattice a filter is an image, whose square weights the map of variances."""
    centre = len(error.table) // 2
    size, places = fft.next_fast_len(len(error.table), True), error.places
    spectra = np.zeros((len(filters), size // 2 + 1), complex)
    spectra[:, np.abs(places)] = np.where(places > 0, filters, filters.conj())
    variances = fft.irfft(error.table[centre:].conj(), size, norm="forward")
    return float(np.sum(fft.irfft(spectra, size, norm="forward") ** 2 @ variances) / (4 * size))
