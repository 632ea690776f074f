"""Other stars, on the stamp or just off it, that stand clear of the central star's own light."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from kernel_stage.base import Array
from kernel_stage.extraction._find import find_stars
from kernel_stage.extraction._stamp import MODEL_ERROR, Stamp
from kernel_stage.extraction._star_fit import fit_star
from kernel_stage.optics import ModelStar

_SIGMA = 7.0
_OVER_HALO = 2.0  # a speckle can match the model's brightest feature at its radius, but not this
_BRIGHT = 0.1  # of the star: no speckle is this bright, whatever the halo
_MOST = 20
_WINGS = 10.0  # lambda/D: how far off the stamp a star still matters
_WORTH_SUBTRACTING = 0.003  # of the central star, for one off the stamp


@dataclass(frozen=True, eq=False)
class Neighbour:
    """A fitted star."""

    offset_px: Array  # from the central star
    contrast: float
    image: Array


def without_neighbours(stamp: Stamp, beyond_mas: float) -> Stamp:
    """Subtract the other stars beyond this distance, and distrust the pixels that they lit."""
    model, geometry, fit = stamp.model, stamp.geometry, stamp.fit
    resolution_px = stamp.exposure.instrument.resolution_mas / geometry.pixel_mas
    sigma = np.sqrt(stamp.noise.photon + stamp.noise.read)[~stamp.bad]
    found = _off_stamp(stamp, resolution_px)
    rest = stamp.image - sum(neighbour.image for neighbour in found)
    found += _on_stamp(rest, fit.flux, sigma, model, fit.centre_px)
    found = [n for n in found if geometry.distance_mas(*n.offset_px) > beyond_mas]
    if not found:
        return stamp
    light = np.sum([neighbour.image for neighbour in found], axis=0)
    # Their light had pulled on the star's centre and on the sky.
    again = fit_star(stamp.image - light, ~stamp.bad, model, resolution_px)
    # What the model misses is speckles. Their pixels err together, and so do not average down.
    variance = (MODEL_ERROR * ndimage.maximum_filter(light, 3) * max(resolution_px, 1)) ** 2
    return replace(
        stamp,
        frames=stamp.frames - (light + again.sky).astype(np.float32),
        image=stamp.image - light - again.sky,
        fit=replace(again, sky=fit.sky + again.sky),
        guess_variance=stamp.guess_variance + variance,
        neighbours=tuple((float(geometry.distance_mas(*n.offset_px)), n.contrast) for n in found),
    )


def _off_stamp(stamp: Stamp, resolution_px: float) -> list[Neighbour]:
    """The stars on the stamp's border or beyond it, whose wings reach in."""
    size, fit = stamp.model.size, stamp.fit
    reach_px = min(size / 2 + _WINGS * resolution_px, size)  # the model star repeats further out
    found = []
    for star in find_stars(stamp.exposure, stamp.position_px, reach_px, _MOST):
        place_px = np.array([star.x_px, star.y_px]) - stamp.corner_px
        is_off = place_px.min() < 1 or place_px.max() > size - 2
        if is_off and star.flux > _WORTH_SUBTRACTING * fit.flux:
            image = star.flux * stamp.model.image(*place_px)
            found.append(Neighbour(place_px - fit.centre_px, fit.flux / star.flux, image))
    return found


def _on_stamp(
    image: Array, flux: float, noise: Array, model: ModelStar, centre_px: Array
) -> list[Neighbour]:
    """The stars beside a central one of about this flux.

    Each is subtracted before the next is sought, and raises the bar around itself, so that its
    rings and fringes are not taken for stars.
    """
    middle = model.size // 2
    unit = model.image(middle, middle)
    shape = (fft.next_fast_len(model.size + middle),) * 2
    spectrum = fft.rfft2(unit / np.sum(unit**2), shape)
    crop = (slice(middle, middle + model.size),) * 2
    y, x = np.mgrid[: model.size, : model.size]

    def flux_map(image: Array) -> Array:
        return fft.irfft2(fft.rfft2(image, shape) * spectrum, shape)[crop]

    rings = np.zeros(2 * model.size)
    np.maximum.at(rings, np.hypot(x - middle, y - middle).astype(int), flux_map(unit))
    rings = ndimage.maximum_filter1d(rings, 3)

    def halo(place_px: Array) -> Array:
        return rings[np.hypot(x - place_px[0], y - place_px[1]).astype(int)]

    floor = np.minimum(_OVER_HALO * halo(centre_px), _BRIGHT) * flux
    floor += _SIGMA * np.median(noise) / np.linalg.norm(unit)
    floor[[0, -1]] = floor[:, [0, -1]] = np.inf
    places, units = [centre_px], [model.image(*centre_px)]
    while True:
        design = np.reshape(units, (len(units), -1))
        terms = np.linalg.lstsq(design @ design.T, design @ image.ravel(), rcond=None)[0]
        fluxes = flux_map(image - np.tensordot(terms, units, 1))
        bar = floor + sum(abs(f) * halo(p) for f, p in zip(terms[1:], places[1:], strict=True))
        peaks = (fluxes > bar) & (fluxes == ndimage.maximum_filter(fluxes, 3))
        if not peaks.any() or len(places) > _MOST:
            break
        row, column = np.unravel_index(np.where(peaks, fluxes, 0).argmax(), fluxes.shape)
        dx = _vertex(fluxes[row, column - 1 : column + 2])
        places.append(np.array([column + dx, row + _vertex(fluxes[row - 1 : row + 2, column])]))
        units.append(model.image(*places[-1]))
    return [
        Neighbour(place - centre_px, float(terms[0] / own), own * star)
        for place, own, star in zip(places[1:], terms[1:], units[1:], strict=True)
        if own > 0
    ]


def _vertex(values: Array) -> float:
    """Where the parabola through three samples peaks, from the middle one."""
    low, middle, high = values
    return float(np.clip((high - low) / (2 * (2 * middle - low - high) + 1e-300), -0.5, 0.5))
