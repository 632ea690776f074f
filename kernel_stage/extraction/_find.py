"""Finding stars in a frame with bad pixels that may outshine them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from kernel_stage.base import Array, Notice
from kernel_stage.extraction._geometry import nominal_geometry, target_pixel
from kernel_stage.extraction._robust import (
    fill_nearest,
    find_spikes,
    finite_median,
    neighbour_median,
    robust_sigma,
)
from kernel_stage.instruments import UNUSABLE, Exposure
from kernel_stage.optics import ModelStar

_MIN_SIGNAL_TO_NOISE = 10
_POINTING_MAS = 3000  # coordinates without proper motion have been seen to miss by 1.7 arcsec
_WELL_POINTED_MAS = 500
_MAX_CANDIDATES = 100


@dataclass(frozen=True)
class Star:
    """A star's brightest pixel and its rough flux."""

    x_px: int
    y_px: int
    flux: float


def locate(exposure: Exposure) -> tuple[Star, list[Notice]]:
    """The star at the given pixel, else at the target's coordinates, else the brightest."""
    pixel_mas = exposure.instrument.detector.pixel_mas[0]
    if exposure.position_px is not None:
        return _star_at(exposure, np.array(exposure.position_px)), []
    expected = target_pixel(exposure)
    if expected is not None:
        stars = list(find_stars(exposure, expected, _POINTING_MAS / pixel_mas, most=20))
        close = [s for s in stars if _distance_px(s, expected) * pixel_mas < _WELL_POINTED_MAS]
        if stars:
            return _primary_of((close or stars)[0], stars, exposure), []
    star = next(find_stars(exposure), None)
    if star is None:
        raise exposure.error("no star was found. Check the image, or give its pixel with --x, --y.")
    if expected is None:
        return star, []
    message = f"no star lies at the target's coordinates, so the brightest is used, at {star.x_px}"
    return star, [exposure.notice("target-not-found", f"{message}, {star.y_px}.")]


def _star_at(exposure: Exposure, position_px: Array) -> Star:
    _, rows, columns = exposure.pixels.shape
    where = f"x={position_px[0]:g}, y={position_px[1]:g}"
    if not (-0.5 <= position_px[0] < columns and -0.5 <= position_px[1] < rows):
        raise exposure.error(f"{where} is outside its {columns}x{rows} frame.")
    reach_px = max(4.0, 2 * _resolution_px(exposure))
    star = next(find_stars(exposure, position_px, reach_px), None)
    if star is None:
        raise exposure.error(f"no star was found within {reach_px:.0f} pixels of {where}.")
    return star


def _primary_of(star: Star, stars: list[Star], exposure: Exposure) -> Star:
    """Coordinates cannot tell the members of a close pair apart, so the brighter is taken."""
    here = np.array([star.x_px, star.y_px])
    return next(s for s in stars if _distance_px(s, here) <= 8 * _resolution_px(exposure))


def find_stars(
    exposure: Exposure,
    centre_px: Array | None = None,
    reach_px: float = math.inf,
    most: int = _MAX_CANDIDATES,
) -> Iterator[Star]:
    """Stars, brightest first, among the `most` brightest peaks within reach of a pixel."""
    half = int(np.clip(8 * _resolution_px(exposure), 12, 40))
    instrument = exposure.instrument
    to_pupil = nominal_geometry(instrument.detector, 0).pixel_to_pupil_mas
    model = ModelStar(instrument.pupil, instrument.band, to_pupil, 2 * half + 1).image(half, half)
    image, corner = _preview(exposure, centre_px, reach_px + 2 * half)
    if image is None:
        return
    padded = np.pad(image, half, constant_values=np.median(image))
    noise = robust_sigma(np.diff(image[::2], axis=1)) / math.sqrt(2)
    found: list[Star] = []
    for row, column, height in _peaks(image, _resolution_px(exposure), most):
        rough = Star(column + corner[0], row + corner[1], height / model.max())
        if _in_halo(rough, found, model, exposure):
            continue
        match = _match(
            padded[row : row + 2 * half + 1, column : column + 2 * half + 1], model, noise
        )
        if match is None:
            continue
        star = Star(rough.x_px + match.x_px, rough.y_px + match.y_px, match.flux)
        if not _in_halo(star, found, model, exposure):
            found.append(star)
            if centre_px is None or _distance_px(star, centre_px) <= reach_px:
                yield star


def _resolution_px(exposure: Exposure) -> float:
    return exposure.instrument.resolution_mas / exposure.instrument.detector.pixel_mas[0]


def _distance_px(star: Star, position_px: Array) -> float:
    return math.hypot(star.x_px - position_px[0], star.y_px - position_px[1])


def _preview(
    exposure: Exposure, centre_px: Array | None, half_px: float
) -> tuple[Array | None, tuple[int, int]]:
    """The median of up to five integrations, bad pixels roughly filled, and its first pixel."""
    frames, height, width = exposure.pixels.shape
    low, high = np.zeros(2, int), np.array([width, height])
    if centre_px is not None:
        low, high = (np.clip(centre_px + s * half_px, 0, high).astype(int) for s in (-1, 1))
    corner = (int(low[0]), int(low[1]))
    if (high - low).min() < 5:
        return None, corner
    images = []
    for index in np.unique(np.linspace(0, frames - 1, 5).round().astype(int)):
        box = slice(index, index + 1), slice(low[1], high[1]), slice(low[0], high[0])
        image = np.array(exposure.pixels.read("SCI", *box), np.float32)
        if (flags := exposure.pixels.read("DQ", *box)) is not None:
            image[flags.astype(np.uint32) & UNUSABLE > 0] = np.nan
        images.append(np.where(np.isfinite(image), image, np.nan)[0])
    image = finite_median(np.array(images))
    return (None if np.isnan(image).all() else fill_nearest(image, np.isnan(image))), corner


def _peaks(image: Array, resolution_px: float, most: int) -> list[tuple[int, int, float]]:
    """Local maxima of a median-filtered image, which single bad pixels cannot make."""
    smooth = ndimage.gaussian_filter(ndimage.median_filter(image, 3), max(0.7, resolution_px / 3))
    smooth -= np.median(smooth[::2, ::2])
    size = 2 * int(max(2, resolution_px)) + 1
    floor = max(2 * robust_sigma(smooth[::2, ::2]), 0)
    is_peak = (smooth == ndimage.maximum_filter(smooth, size)) & (
        smooth > min(floor, smooth.max() / 2)
    )
    rows, columns = np.nonzero(is_peak & (smooth > 0))
    order = np.argsort(-smooth[rows, columns], kind="stable")[:most]
    return [(int(rows[i]), int(columns[i]), float(smooth[rows[i], columns[i]])) for i in order]


def _match(patch: Array, model: Array, noise: float) -> Star | None:
    """The star near the middle of `patch`, relative to that middle, if it looks like one."""
    half = len(patch) // 2
    radius = np.hypot(*(np.mgrid[: len(patch), : len(patch)] - half))
    patch = patch.astype(float) - np.median(patch[radius > half])
    noise = max(noise, robust_sigma(np.diff(patch, axis=1)[radius[:, 1:] > half]) / math.sqrt(2))
    patch = np.where(find_spikes(patch, noise, model), neighbour_median(patch), patch)
    overlap = fft.irfft2(fft.rfft2(patch) * fft.rfft2(fft.ifftshift(model)).conj(), patch.shape)
    best = np.unravel_index(np.where(radius <= half / 2, overlap, -np.inf).argmax(), patch.shape)
    dy, dx = int(best[0]) - half, int(best[1]) - half
    flux = float(overlap[best] / np.sum(model**2))
    if flux * np.linalg.norm(model) <= _MIN_SIGNAL_TO_NOISE * noise:
        return None
    # A clump of hot pixels has no wings.
    wings = (model < 0.1 * model.max()) & (radius <= half / 2) & (radius > 2)
    expected, seen = flux * model[wings], np.roll(patch, (-dy, -dx), (0, 1))[wings]
    if wings.sum() > 8:
        pattern = expected - expected.mean()
        if np.linalg.norm(pattern) > 8 * noise and seen @ pattern < 0.15 * pattern @ pattern:
            return None
    return Star(dx, dy, flux)


def _in_halo(star: Star, brighter: list[Star], model: Array, exposure: Exposure) -> bool:
    """Whether a brighter star's rings, fringes or spikes could make this peak."""
    half = len(model) // 2
    radius = np.hypot(*(np.mgrid[: len(model), : len(model)] - half))
    for other in brighter:
        distance = _distance_px(star, np.array([other.x_px, other.y_px]))
        inner = min(distance - _resolution_px(exposure) / 2, half - 3)
        halo = model[radius >= inner].max() * min(1, half / max(distance, 1)) ** 2
        if star.flux * model.max() < 3 * other.flux * halo:
            return True
    return False
