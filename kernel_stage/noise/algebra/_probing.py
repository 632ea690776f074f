"""The variance that a few filters see of a budget, without forming its covariance."""

from collections.abc import Iterable

import numpy as np
from scipy import fft

from kernel_stage.base import Array
from kernel_stage.noise._errors import (
    Change,
    Dense,
    Diagonal,
    Error,
    PixelError,
    merged,
    of_form,
    summed_tables,
)


def seen_by(probes: Array, budget: Iterable[Error]) -> float:
    """The summed variance of the real part of `conj(probes) @ x`, for (k, n) probes."""
    return float(seen_by_each(probes, budget).sum())


def seen_by_each(probes: Array, budget: Iterable[Error]) -> Array:
    """(k,): each probe's own."""
    budget, left, total = merged(budget), probes.conj(), np.zeros(len(probes))
    for change in of_form(budget, Change):
        total += np.sum(_along(probes, change).astype(float) ** 2, axis=1)
    for speckle in of_form(budget, Diagonal):
        total += np.sum(np.abs(probes * speckle.weight) ** 2, axis=1)
    tables, fills = summed_tables(of_form(budget, PixelError))
    for error in fills:
        filled, copied = ((left * error.weight @ f).real for f in (error.filled, error.copied))
        total += 2 * np.sum(filled * copied, axis=1)
    total += sum(_in_pixels(left * error.weight, error) for error in tables)
    for dense in of_form(budget, Dense):
        turned = left * dense.weight
        products = turned @ dense.hermitian * turned.conj() + turned @ dense.symmetric * turned
        total += np.sum(products.real, axis=1, dtype=float) / 2
    return total


def _along(probes: Array, change: Change) -> Array:
    """(k, r): the real part of `conj(probes) @ change.columns`."""
    turned = probes.conj() * change.weight
    if np.iscomplexobj(change.factor):
        return (turned.astype(change.factor.dtype) @ change.factor).real
    return turned.real.astype(change.factor.dtype) @ change.factor


def _in_pixels(filters: Array, error: PixelError) -> Array:
    """On the lattice a filter is an image, whose square weights the map of variances."""
    centre = len(error.table) // 2
    size, places = fft.next_fast_len(len(error.table), True), error.places
    spectra = np.zeros((len(filters), size // 2 + 1), np.complex64)
    spectra[:, np.abs(places)] = np.where(places > 0, filters, filters.conj())
    variances = fft.irfft(error.table[centre:].conj(), size, norm="forward")
    return fft.irfft(spectra, size, norm="forward") ** 2 @ variances / (4 * size)
