"""Which of a frame's stars is the target."""

import math
from dataclasses import dataclass

import numpy as np

from kernel_stage.base import Array, Notice
from kernel_stage.extraction._find import Field, Star, resolution_px
from kernel_stage.extraction._geometry import target_pixel
from kernel_stage.instruments import Exposure

_POINTING_MAS = 3000  # coordinates without proper motion have been seen to miss by 1.7 arcsec
_WELL_POINTED_MAS = 500  # in flight, good coordinates miss by up to 400
_PAIR = 8.0  # lambda/D: nearer in, the fainter of two stars cannot be analysed on its own
_SEARCHED = 6.5  # lambda/D: the default search, inside which a second star is a companion
# Coordinates that miss one star are not trusted to tell it from another this many times as far.
# More would warn of well-pointed stars in every crowded field.
_RIVAL_MISS = 10.0
_RIVAL_FLUX = 0.01  # of the chosen star: a fainter one is a rival only if it is the nearer
_RIVAL_FLUX_UNPOINTED = 0.25  # the same where there is only brightness to go by
_MOST_KEPT_PX = 256**2  # a larger field is forgotten, or every stamp would hold a whole frame


@dataclass(frozen=True, eq=False)
class Located:
    """The target, and the part of the frame in which it was sought."""

    star: Star
    field: Field
    notices: tuple[Notice, ...] = ()


def locate(exposure: Exposure) -> Located:
    """The star at the given pixel, else at the target's coordinates, else the brightest."""
    if exposure.position_px is not None:
        return _at_pixel(exposure, np.array(exposure.position_px))
    expected = target_pixel(exposure)
    if expected is not None and (found := _at_coordinates(exposure, expected)):
        return found
    field = Field.around(exposure)
    stars = field.stars()
    star = next(stars, None)
    if star is None:
        raise exposure.error("no star was found. Check the image, or give its pixel with --x, --y.")
    notices = []
    if expected is not None:
        message = "no star lies at the target's coordinates, so the brightest is used, at"
        notices.append(exposure.notice("target-not-found", f"{message} {star.x_px}, {star.y_px}."))
    rival = next((other for other in stars if _apart(star, other, exposure)), None)
    if rival and rival.flux > _RIVAL_FLUX_UNPOINTED * star.flux:
        notices.append(_ambiguous(exposure, star, rival, "No coordinates tell them apart"))
    if math.prod(exposure.pixels.shape[1:]) > _MOST_KEPT_PX:
        field = Field.around(exposure)
    return Located(star, field, tuple(notices))


def _at_pixel(exposure: Exposure, position_px: Array) -> Located:
    _, rows, columns = exposure.pixels.shape
    where = f"x={position_px[0]:g}, y={position_px[1]:g}"
    if not (-0.5 <= position_px[0] < columns and -0.5 <= position_px[1] < rows):
        raise exposure.error(f"{where} is outside its {columns}x{rows} frame.")
    reach_px = max(4.0, 2 * resolution_px(exposure))
    field = Field.around(exposure, position_px, reach_px)
    star = next(field.stars(position_px, reach_px), None)
    if star is None:
        raise exposure.error(f"no star was found within {reach_px:.0f} pixels of {where}.")
    return Located(star, field)


def _at_coordinates(exposure: Exposure, expected: Array) -> Located | None:
    pixel_mas = exposure.instrument.detector.pixel_mas[0]
    field = Field.around(exposure, expected, _POINTING_MAS / pixel_mas)
    stars = list(field.stars(expected, _POINTING_MAS / pixel_mas))
    if not stars:
        return None
    miss_mas = {star: star.distance_px(expected) * pixel_mas for star in stars}
    close = [star for star in stars if miss_mas[star] < _WELL_POINTED_MAS]
    # Large misses are rare, and so are targets far fainter than a star beside them.
    meant = close[0] if close else max(stars, key=lambda s: math.sqrt(s.flux) / miss_mas[s] ** 3)
    # Coordinates cannot tell the members of a close pair apart, so the brighter is taken.
    star = next(s for s in stars if s.distance_px(meant.px) <= _PAIR * resolution_px(exposure))
    system = [other for other in stars if not _apart(star, other, exposure)]
    # A star's place is known here only to its pixel.
    own_mas = min(miss_mas[member] for member in system) - 0.7 * pixel_mas
    rivals = [
        other
        for other in stars
        if other not in system
        and miss_mas[other] < own_mas * (_RIVAL_MISS if other.flux > _RIVAL_FLUX * star.flux else 1)
    ]
    if not rivals:
        return Located(star, field)
    rival = min(rivals, key=miss_mas.__getitem__)
    why = f"The coordinates miss them by {miss_mas[star]:.0f} and {miss_mas[rival]:.0f} mas"
    return Located(star, field, (_ambiguous(exposure, star, rival, why),))


def _apart(star: Star, other: Star, exposure: Exposure) -> bool:
    """Whether `other` lies beyond the search, however the two were rounded to their pixels."""
    return star.distance_px(other.px) > _SEARCHED * resolution_px(exposure) + math.sqrt(2)


def _ambiguous(exposure: Exposure, star: Star, rival: Star, why: str) -> Notice:
    return exposure.notice(
        "ambiguous-target",
        f"the star at x={star.x_px}, y={star.y_px} was analysed, but the one at x={rival.x_px}, "
        f"y={rival.y_px}, {rival.flux / star.flux:.2g} times as bright, could be the one meant. "
        f"{why}. Choose with --x and --y.",
    )
