"""From an exposure to the clean stamp of one star."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from kernel_stage.base import Array, Notice
from kernel_stage.extraction._band_limit import BandLimit, Fill
from kernel_stage.extraction._cutout import Cutout, cut_out
from kernel_stage.extraction._find import locate
from kernel_stage.extraction._geometry import geometry_at
from kernel_stage.extraction._integrations import Integrations, compare
from kernel_stage.extraction._robust import fill_nearest, find_spikes, neighbour_median
from kernel_stage.extraction._star_fit import StarFit, fit_star
from kernel_stage.extraction._variance import PixelNoise, pixel_noise, stated_variance
from kernel_stage.instruments import Exposure
from kernel_stage.optics import Geometry, ModelStar, Window

FULL_WINDOW = 14.0  # lambda/D
_MAX_WINDOW_PX = 64
MODEL_ERROR = 0.3  # how far a real star may be from the unaberrated one, pixel by pixel
_MAX_BAD_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Stamp:
    """A star with the sky removed and bad pixels filled. Variances are those of `image`."""

    exposure: Exposure
    geometry: Geometry
    model: ModelStar
    frames: Array  # (integrations kept, size, size)
    kept: Array
    image: Array  # their mean
    corner_px: tuple[int, int]
    fit: StarFit
    bad: Array
    fill: Fill
    noise: PixelNoise
    guess_variance: Array  # where a model stands in for data: neighbours, large gaps
    edge_mas: float  # from the star to the nearest edge of the frame
    neighbours: tuple[tuple[float, float], ...] = ()  # separation in mas, contrast
    notices: tuple[Notice, ...] = ()

    @property
    def position_px(self) -> Array:
        """The star's (column, row) in the exposure."""
        return self.fit.centre_px + self.corner_px

    @property
    def detector_px(self) -> Array:
        """The same on the whole detector."""
        return self.position_px + self.exposure.origin_px

    @property
    def offsets_px(self) -> tuple[Array, Array]:
        """The columns and the rows, counted from the star."""
        axis = np.arange(len(self.image))
        return axis - self.fit.centre_px[0], axis - self.fit.centre_px[1]

    @property
    def distance_mas(self) -> Array:
        """Each pixel's distance from the star."""
        dx, dy = self.offsets_px
        return self.geometry.distance_mas(dx[None, :], dy[:, None])

    def visibility_noise(self, window: Window) -> float:
        """The standard deviation of a visibility's real or imaginary part."""
        variance = self.noise.photon + self.noise.read
        return math.sqrt(np.sum(window(self.distance_mas) ** 2 * variance) / 2)

    @property
    def peak_electrons(self) -> float:
        """In the brightest pixel in one integration, as its photon noise implies."""
        core = (self.fit.star > 0.3 * self.fit.star.max()) & (self.noise.photon > 0)
        if not core.any():
            return 0.0
        per_unit = np.median((self.image + self.fit.sky)[core] / self.noise.photon[core])
        peak = self.image[self.fit.star > 0.3 * self.fit.star.max()].max()
        return float(peak * per_unit / (len(self.frames) * self.exposure.averaged))


def widest_window_mas(exposure: Exposure) -> float:
    """The radius of the largest window that this mode uses."""
    instrument = exposure.instrument
    cap_mas = _MAX_WINDOW_PX * min(instrument.detector.pixel_mas)
    return min(FULL_WINDOW * instrument.resolution_mas, cap_mas)


def make_stamp(exposure: Exposure) -> Stamp:
    """Find the star, and clean the pixels around it."""
    star, lost = locate(exposure)
    geometry, unoriented = geometry_at(exposure, star.x_px, star.y_px)
    half_px = math.ceil(widest_window_mas(exposure) / geometry.pixel_mas) + 2
    cutout = cut_out(exposure, star.x_px, star.y_px, half_px)
    instrument = exposure.instrument
    resolution_px = instrument.resolution_mas / geometry.pixel_mas
    _check_core(exposure, cutout, cutout.never_seen, resolution_px)

    integrations = compare(cutout.frames, stated_variance(cutout.variances))
    image = integrations.frames.mean(axis=0, dtype=float)
    noise, guessed = pixel_noise(exposure, image, cutout.variances, integrations.scatter)
    flagged = np.isnan(image) | ~(noise.photon + noise.read > 0)
    off_frame = _off_frame(flagged)
    measured = len(integrations.frames) * np.where(flagged, 1, integrations.coverage)
    noise = replace(noise, photon=noise.photon / measured, read=noise.read / measured)

    model = ModelStar(instrument.pupil, instrument.band, geometry.pixel_to_pupil_mas, len(image))
    limit = BandLimit(model)
    bad, fill, fit, guess = _repair(image, flagged, off_frame, noise, limit, resolution_px)
    _check_core(exposure, cutout, bad, resolution_px)
    if fit.flux <= 0 or (bad & ~off_frame).sum() > _MAX_BAD_SHARE * (~off_frame).sum():
        raise exposure.error("too few good pixels are left around the star. Use another exposure.")

    model_image = (fit.star + fit.sky).astype(np.float32)
    frames = fill.apply(np.where(bad, np.float32(0), integrations.frames - model_image))
    frames += fit.star.astype(np.float32)
    image = frames.mean(axis=0, dtype=float)
    # In flight the pixels' gains scatter several times more than VAR_FLAT says.
    sigma = np.sqrt(fill_nearest(noise.photon + noise.read, bad))
    flat = limit.gain_error(image - fit.star, fit.star + fit.sky, sigma, off_frame)
    photon, read = (np.where(bad, 0, variance) for variance in (noise.photon, noise.read))
    stamp = Stamp(
        exposure=exposure,
        geometry=geometry,
        model=model,
        frames=frames,
        kept=integrations.kept,
        image=image,
        corner_px=cutout.corner_px,
        fit=fit,
        bad=bad,
        fill=fill,
        noise=PixelNoise(photon, read, np.maximum(noise.flat, flat), noise.source),
        guess_variance=guess,
        edge_mas=math.inf,
    )
    edge_mas = float(stamp.distance_mas[off_frame].min(initial=math.inf))
    # The frame's edge rings like hot pixels, but only where no window reaches.
    hot = bad & ~flagged & (stamp.distance_mas < min(widest_window_mas(exposure), 0.9 * edge_mas))
    repairs = _repair_notices(exposure, integrations, hot, cutout)
    return replace(
        stamp,
        edge_mas=edge_mas,
        notices=(*exposure.notices, *lost, *unoriented, *guessed, *repairs),
    )


def _off_frame(flagged: Array) -> Array:
    """Rows and columns at the border with no good pixel: the frame's edge, reference pixels."""
    rows, columns = (np.flatnonzero(~flagged.all(axis=axis)) for axis in (1, 0))
    outside = np.ones_like(flagged)
    outside[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] = False
    return outside


def _repair(
    image: Array,
    flagged: Array,
    off_frame: Array,
    noise: PixelNoise,
    limit: BandLimit,
    resolution_px: float,
) -> tuple[Array, Fill, StarFit, Array]:
    """All bad pixels, their fill, the star's fit, and the variance of pixels left to the model."""
    model = limit.model
    variance = fill_nearest(noise.photon + noise.read + (noise.flat * image) ** 2, flagged)
    # A hot pixel's own variance would hide it.
    sigma = np.sqrt(np.minimum(variance, 10 * neighbour_median(variance)))
    filled = fill_nearest(image, flagged)
    sky = np.percentile(image[~flagged], 20)
    centred = model.image(model.size // 2, model.size // 2)
    spikes = find_spikes(filled - sky, sigma + 0.1 * (np.median(filled) - sky), centred) & ~flagged
    bad = flagged | spikes
    filled = np.where(bad, neighbour_median(fill_nearest(image, bad)), image)
    for look_for_hot in (True, False):
        fit = fit_star(filled, ~bad, model, resolution_px)
        light = np.maximum(fit.star, ndimage.median_filter(filled - fit.sky, 3))
        spread = MODEL_ERROR * ndimage.maximum_filter(light, 3) + 0.5 * sigma
        residual = image - fit.star - fit.sky
        if look_for_hot:
            # A lone speckle is sharp too, but the band limit predicts it.
            bad = flagged | (spikes & limit.refutes(residual, bad, off_frame, sigma, spread))
            bad = bad | limit.hot_pixels(residual, bad, off_frame, sigma, spread, light)
        fill = limit.fill(bad & ~off_frame, sigma, spread)
        filled = fit.star + fit.sky + fill.apply(np.where(bad, 0, residual))
    guess = np.where(bad, spread**2, 0)
    guess.flat[fill.pixels] = 0
    return bad, fill, fit, guess


def _check_core(exposure: Exposure, cutout: Cutout, bad: Array, resolution_px: float) -> None:
    half = len(bad) // 2
    radius = np.hypot(*(np.mgrid[: len(bad), : len(bad)] - half))
    core = radius <= max(1.5, 0.7 * resolution_px)
    where = f"the star at x={cutout.corner_px[0] + half}, y={cutout.corner_px[1] + half}"
    # A saturated core is a hole, on whose rim the star may have been found.
    if cutout.saturated[radius <= max(3, 1.5 * resolution_px)].any():
        raise exposure.error(
            f"the core of {where} is saturated. Use a shorter exposure, or refit the ramps "
            "with fewer groups."
        )
    if bad[core].mean() > 0.5:
        raise exposure.error(
            f"most of the core of {where} is saturated, flagged or off the frame. "
            "Use another exposure."
        )


def _repair_notices(
    exposure: Exposure, integrations: Integrations, hot: Array, cutout: Cutout
) -> list[Notice]:
    notices = []
    rejected = np.setdiff1d(np.arange(len(cutout.frames)), integrations.kept)
    if len(rejected):
        listed = ", ".join(map(str, rejected[:10])) + (", ..." if len(rejected) > 10 else "")
        message = f"{len(rejected)} outlying integration(s) were left out (zero-based: {listed})."
        notices.append(exposure.notice("integrations-rejected", message))
    if integrations.hits:
        message = f"{integrations.hits} unflagged hit(s) in single integrations were repaired."
        notices.append(exposure.notice("hits-repaired", message))
    if hot.any():
        message = f"{hot.sum()} unflagged bad pixel(s) near the star were found and filled."
        notices.append(exposure.notice("hot-pixels", message))
    return notices
