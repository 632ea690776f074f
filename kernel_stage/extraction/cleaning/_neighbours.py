"""Other stars, on the stamp or just off it, that stand clear of the central star's own light."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from kernel_stage.base import Array
from kernel_stage.extraction.cleaning._far_star import spikes
from kernel_stage.extraction.cleaning._repair import MODEL_ERROR
from kernel_stage.extraction.cleaning._stamp import Stamp, Subtracted
from kernel_stage.extraction.cleaning._star_fit import StarFit, fit_star
from kernel_stage.extraction.finding import Field, vertex
from kernel_stage.optics import ModelStar

_SIGMA = 7.0  # a fainter star does no harm, and noise is never subtracted as one
_OVER_HALO = 2.0  # a speckle can match the model's brightest feature at its radius, but not this
_BRIGHT = 0.1  # of the star: no speckle is this bright, whatever the halo
# Background subtraction may leave a negative star. A weaker or a closer one is a rival's to fit.
_NEGATIVE_FLUX = 0.05  # of the central star
_NEGATIVE_BEYOND = 4.0  # lambda/D
_MOST = 20  # bounds the time in a cluster, where the faintest stars are left in
_WINGS = 10.0  # lambda/D: how far off the stamp a star still matters
_WORTH_SUBTRACTING = 0.003  # of the central star, for one off the stamp
_WHOLE = 0.8  # of a star's light: with less on good pixels, an edge has cut into its rings
_SAME_STAR_PX = 1.5  # the error of a place from the star finder
_FIT_ERROR = 0.05  # of the local light: with less, the bright stars' speckles steer the fit
_FIT_ROUNDS = 6  # enough to move a star from the frame's last row to two pixels beyond it
_STEP_PX = 0.05  # a smaller error of place leaves less behind than the speckles do


@dataclass(frozen=True, eq=False)
class Neighbour:
    """A fitted star beside the central one.

    Attributes
    ----------
    offset_px : (2,) array
        Its (x, y) from the central star.
    contrast : float
        The central star's flux over its own, which is negative for a negative star.
    image : (size, size) array
        Its light on the stamp, in the image unit.
    """

    offset_px: Array
    contrast: float
    image: Array


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The other stars of a stamp, which are fitted once however often some are subtracted.

    Attributes
    ----------
    stamp : Stamp
        With all of them still in it, but not the spike of a far star.
    found : list of Neighbour
        At any distance, so close companions are among them.
    """

    stamp: Stamp
    found: list[Neighbour]

    @classmethod
    def of(cls, stamp: Stamp) -> "Surroundings":
        """Find the stars just off a stamp, far ones whose spikes cross it, and those on it."""
        found = _off_stamp(stamp)
        wings = sum(neighbour.image for neighbour in found)
        if (light := spikes(stamp, stamp.image - stamp.fit.star - wings)).any():
            message = "a far star's diffraction spike was subtracted. The errors allow for it."
            notices = (*stamp.notices, stamp.exposure.notice("spike", message))
            stamp = replace(_less(stamp, light), notices=notices)
        sigma = np.sqrt(stamp.noise.photon + stamp.noise.read)[~stamp.bad]
        is_far = stamp.distance_mas > _NEGATIVE_BEYOND * stamp.exposure.instrument.resolution_mas
        on_stamp = _on_stamp(stamp.image - wings, stamp.fit, sigma, stamp.model, is_far)
        return cls(stamp, found + on_stamp)

    @property
    def nbytes(self) -> int:
        """Roughly, the memory that it holds."""
        return self.stamp.nbytes + 2 * sum(neighbour.image.nbytes for neighbour in self.found)

    def beyond(
        self, beyond_mas: float, margin_mas: float = 0, refit: bool = True
    ) -> tuple[Neighbour, ...]:
        """The stars to subtract: those beyond a distance, and all negative ones.

        Parameters
        ----------
        beyond_mas : float
            The distance from the central star.
        margin_mas : float
            Within this further margin, stars fainter than the central one stay, for the search to
            fit as it does a companion.
        refit : bool
            Whether to fit all the stars again together if an edge cuts one. A count does not need
            it.
        """

        def is_beyond(other: Neighbour) -> bool:
            least_mas = beyond_mas + margin_mas * (other.contrast > 1)
            is_far = self.stamp.geometry.distance_mas(*other.offset_px) > least_mas
            return bool(is_far or other.contrast < 0)

        # Only a star that an edge cuts needs it, and a crowded field would pay dearly.
        is_cut = refit and any(_is_cut(self.stamp, n) for n in self.found if is_beyond(n))
        return tuple(filter(is_beyond, self._jointly_fitted if is_cut else self.found))

    @cached_property
    def _jointly_fitted(self) -> list[Neighbour]:
        return _fit_jointly(self.stamp, self.found)


def without_neighbours(stamp: Stamp, found: tuple[Neighbour, ...]) -> Stamp:
    """The stamp less the stars `found`, which join its `neighbours`."""
    if not found:
        return stamp
    taken = tuple(
        Subtracted(n.offset_px, float(stamp.geometry.distance_mas(*n.offset_px)), n.contrast)
        for n in found
    )
    light = np.sum([neighbour.image for neighbour in found], axis=0)
    return replace(_less(stamp, light), neighbours=stamp.neighbours + taken)


def _less(stamp: Stamp, light: Array) -> Stamp:
    """The stamp less other stars' (size, size) light, with its own star and sky fitted again.

    What the model misses of them is added to `guess_variance`.
    """
    unfilled = stamp.bad.copy()  # these hold the central star's model alone
    unfilled.flat[stamp.fill.pixels] = False
    light, resolution_px = np.where(unfilled, 0, light), stamp.resolution_px
    # Their light had pulled on the star's centre and on the sky.
    refit = fit_star(stamp.image - light, ~stamp.bad, stamp.model, resolution_px)
    # What the model misses is speckles. Their pixels err together, and so do not average down.
    variance = (MODEL_ERROR * ndimage.maximum_filter(np.abs(light), 3) * max(resolution_px, 1)) ** 2
    return replace(
        stamp,
        frames=stamp.frames - (light + refit.sky).astype(np.float32),
        image=stamp.image - light - refit.sky,
        fit=replace(refit, sky=stamp.fit.sky + refit.sky),
        guess_variance=stamp.guess_variance + variance,
    )


def _is_cut(stamp: Stamp, neighbour: Neighbour) -> bool:
    """Whether a neighbour that matters has much of its light off the good pixels."""
    seen = neighbour.image[~stamp.bad].sum() * neighbour.contrast / stamp.fit.flux
    return bool(seen < _WHOLE and neighbour.contrast * _WORTH_SUBTRACTING < 1)


def _fit_jointly(stamp: Stamp, found: list[Neighbour]) -> list[Neighbour]:
    """All the stars and the sky fitted together, to the pixels that were measured.

    The search takes whatever lies off the frame for empty sky, and so finds a star that the edge
    cuts too faint and too far in.
    """
    fit, model, good = stamp.fit, stamp.model, ~stamp.bad
    places = np.array([fit.centre_px, *(fit.centre_px + n.offset_px for n in found)])
    # What the search first left of a cut star, it found again as a second one.
    apart_px = np.linalg.norm(places[:, None] - places, axis=-1)
    is_first = ~np.tril(apart_px < _SAME_STAR_PX, -1).any(axis=1)
    places, signs = places[is_first], np.sign([1, *(n.contrast for n in found)])[is_first]
    light = ndimage.maximum_filter(fit.star + sum(np.abs(n.image) for n in found), 3)
    sigma = np.sqrt(stamp.noise.photon + stamp.noise.read + (_FIT_ERROR * light) ** 2)[good]
    plane = [np.ones(good.sum()), *np.nonzero(good)]
    for _ in range(_FIT_ROUNDS):
        units = [model.image(*place) for place in places]
        moved = [
            model.image(*(place + step)) - unit
            for place, unit in zip(places, units, strict=True)
            for step in _STEP_PX * np.eye(2)
        ]
        design = np.array([*(image[good] for image in units + moved), *plane]) / sigma
        norms = np.linalg.norm(design, axis=1)
        design /= norms[:, None]
        terms = np.linalg.lstsq(design @ design.T, design @ (stamp.image[good] / sigma), 1e-8)[0]
        fluxes, slopes = np.split((terms / norms)[:-3], [len(places)])
        steps = _STEP_PX * slopes.reshape(-1, 2) / (signs * np.abs(fluxes))[:, None]
        places += np.clip(steps, -0.7, 0.7)  # further than that, a star is not linear in its place
        if np.abs(steps).max() < _STEP_PX:
            break
    return [
        Neighbour(place - fit.centre_px, float(fluxes[0] / flux), flux * model.image(*place))
        for place, flux, sign in zip(places[1:], fluxes[1:], signs[1:], strict=True)
        if sign * flux > 0
    ]


def _off_stamp(stamp: Stamp) -> list[Neighbour]:
    """The stars on the stamp's border or beyond it, whose wings reach in."""
    size, fit = stamp.model.size, stamp.fit
    reach_px = min(
        size / 2 + _WINGS * stamp.resolution_px, size
    )  # the model star repeats further out
    found = []
    field = Field.around(stamp.exposure, stamp.position_px, reach_px)
    field = stamp.field if stamp.field.box == field.box else field
    for star in field.stars(stamp.position_px, reach_px, _MOST):
        place_px = star.px - stamp.corner_px
        is_off = place_px.min() < 1 or place_px.max() > size - 2
        if is_off and star.flux > _WORTH_SUBTRACTING * fit.flux:
            image = star.flux * stamp.model.image(*place_px)
            found.append(Neighbour(place_px - fit.centre_px, fit.flux / star.flux, image))
    return found


def _on_stamp(
    image: Array, fit: StarFit, noise: Array, model: ModelStar, may_be_negative: Array
) -> list[Neighbour]:
    """The stars beside the central one.

    Each is subtracted before the next is sought, and raises the bar around itself, so that its
    rings and fringes are not taken for stars.
    """
    middle, flux, centre_px = model.size // 2, fit.flux, fit.centre_px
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
    signs = np.where(may_be_negative & (flux_map(image) < -_NEGATIVE_FLUX * flux), -1, 1)
    places, units = [centre_px], [model.image(*centre_px)]
    while True:
        design = np.reshape(units, (len(units), -1))
        terms = np.linalg.lstsq(design @ design.T, design @ image.ravel(), rcond=None)[0]
        fluxes = flux_map(image - np.tensordot(terms, units, 1))
        bar = floor + sum(abs(f) * halo(p) for f, p in zip(terms[1:], places[1:], strict=True))
        sizes = signs * fluxes
        peaks = (sizes > bar) & (sizes == ndimage.maximum_filter(sizes, 3))
        if not peaks.any() or len(places) > _MOST:
            break
        row, column = np.unravel_index(np.where(peaks, sizes, 0).argmax(), sizes.shape)
        sizes = signs[row, column] * fluxes
        dx = vertex(sizes[row, column - 1 : column + 2])
        places.append(np.array([column + dx, row + vertex(sizes[row - 1 : row + 2, column])]))
        units.append(signs[row, column] * model.image(*places[-1]))
    return [
        Neighbour(place - centre_px, float(np.sign(star.sum()) * terms[0] / scale), scale * star)
        for place, scale, star in zip(places[1:], terms[1:], units[1:], strict=True)
        if scale > 0
    ]
