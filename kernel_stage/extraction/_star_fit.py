"""The centre and flux of the star on a stamp, and the sky plane under it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from kernel_stage.base import Array
from kernel_stage.extraction._robust import robust_sigma
from kernel_stage.optics import ModelStar, find_shift


@dataclass(frozen=True, eq=False)
class StarFit:
    """A model of the whole stamp."""

    centre_px: Array  # column, row
    flux: float
    star: Array
    sky: Array
    sky_sigma: float


def fit_star(image: Array, good: Array, model: ModelStar, resolution_px: float) -> StarFit:
    """Fit a filled `image` whose star is near its middle."""
    y, x = np.mgrid[: model.size, : model.size] - model.size // 2
    outer = good & (np.hypot(x, y) > 0.6 * np.hypot(x, y)[good].max() / np.sqrt(2))
    level = np.median(image[outer])
    centre = _centre(image - level, model, resolution_px)
    unit = model.image(*centre)
    near = np.hypot(x, y) < max(4 * resolution_px, 3)
    plane = np.stack([np.ones_like(unit), x / model.size, y / model.size], axis=-1)
    flux = float(np.sum(image[near] - level) / np.sum(unit[near]))
    for _ in range(2):
        terms, sigma = _clipped_fit(plane[outer], (image - flux * unit)[outer])
        flux = float(np.sum((image - plane @ terms)[near]) / np.sum(unit[near]))
    return StarFit(centre, flux, flux * unit, plane @ terms, sigma)


def _centre(image: Array, model: ModelStar, resolution_px: float) -> Array:
    """Where the Fourier phases are flattest, which for a resolved pair is near the primary."""
    middle = model.size // 2
    radius = np.hypot(*(np.mgrid[: model.size, : model.size] - middle))
    taper = np.exp(-((radius / min(8 * resolution_px + 2, 0.7 * middle)) ** 4))
    spectrum = fft.rfft2(fft.ifftshift(image * taper))
    frequencies = np.stack(np.meshgrid(fft.rfftfreq(model.size), fft.fftfreq(model.size)), axis=-1)
    weights = np.maximum(model.transfer(frequencies), 0)
    used = weights > 1e-3
    return middle + find_shift(spectrum[used], frequencies[used], weights[used])


def _clipped_fit(design: Array, values: Array) -> tuple[Array, float]:
    """Least squares without the outliers, such as neighbours, and the error of the level."""
    residual = values - np.median(values)
    for _ in range(3):
        sigma = robust_sigma(residual)
        keep = np.abs(residual - np.median(residual)) <= 3.5 * sigma
        terms = np.linalg.lstsq(design[keep], values[keep], rcond=None)[0]
        residual = values - design @ terms
    return terms, sigma / np.sqrt(keep.sum())
