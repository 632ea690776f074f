"""Other stars on the stamp that stand clear of the central star's own light."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from kernel_stage._types import Array
from kernel_stage.optics._transfer import ModelStar

_SIGMA = 7.0
_OVER_HALO = 2.0  # a speckle can match the model's brightest feature at its radius, but not this
_MOST = 20


@dataclass(frozen=True, eq=False)
class Neighbour:
    """A fitted star."""

    offset_px: Array  # from the central star
    flux: float
    image: Array


def find_neighbours(
    residual: Array, star: Array, noise: Array, model: ModelStar, centre_px: Array, inner_px: float
) -> list[Neighbour]:
    """Stars further than `inner_px` from the centre, in the residual from the central `star`."""
    middle = model.size // 2
    unit = model.image(middle, middle)
    shape = (fft.next_fast_len(model.size + middle),) * 2
    spectrum = fft.rfft2(unit / np.sum(unit**2), shape)
    crop = (slice(middle, middle + model.size),) * 2

    def flux_map(image: Array) -> Array:
        return fft.irfft2(fft.rfft2(image, shape) * spectrum, shape)[crop]

    y, x = np.mgrid[: model.size, : model.size]
    radius = np.hypot(x - centre_px[0], y - centre_px[1])
    ring = radius.astype(int)
    halo = np.zeros(ring.max() + 1)
    np.maximum.at(halo, ring, flux_map(star))
    floor = _OVER_HALO * ndimage.maximum_filter1d(halo, 3)[ring]
    floor += _SIGMA * np.median(noise) / np.linalg.norm(unit)
    inside = (radius > inner_px) & (np.minimum(x, y) > 0) & (np.maximum(x, y) < model.size - 1)
    found: list[Neighbour] = []
    # Stars nearer than `inner_px` are the search's business, but their rings are not neighbours.
    floor += 0.02 * flux_map(residual)[radius <= inner_px].max(initial=0)
    for _ in range(_MOST):
        fluxes = flux_map(residual)
        peaks = inside & (fluxes > floor) & (fluxes == ndimage.maximum_filter(fluxes, 3))
        if not peaks.any():
            break
        row, column = np.unravel_index(np.where(peaks, fluxes, 0).argmax(), fluxes.shape)
        position = np.array(
            [
                column + _vertex(fluxes[row, column - 1 : column + 2]),
                row + _vertex(fluxes[row - 1 : row + 2, column]),
            ]
        )
        image = model.image(*position)
        flux = float(np.sum(image * residual) / np.sum(image**2))
        found.append(Neighbour(position - centre_px, flux, flux * image))
        residual = residual - flux * image
        floor += 0.3 * np.abs(flux_map(flux * image))
    return found


def _vertex(values: Array) -> float:
    """Where the parabola through three samples peaks, from the middle one."""
    low, middle, high = values
    return float(np.clip((high - low) / (2 * (2 * middle - low - high) + 1e-300), -0.5, 0.5))
