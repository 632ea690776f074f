"""Places on the sky as pixels, and which frames hold the target that they are named after.

The target's name and coordinates describe the exposure. So they are the same in every detector's
file, in every tile of a mosaic and in a parallel, and most of those frames show other stars.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kernel_stage.base import RAD_PER_MAS, Array, Notice
from kernel_stage.instruments import Exposure, ToSky
from kernel_stage.optics import tangent_mas
from kernel_stage.reading._same_star import Sameness, plain_name, sameness
from kernel_stage.reading._target import Place

WELL_POINTED_MAS = 500  # in flight, good coordinates usually miss by 200
_LINEAR_PX = 10  # over this, distortion comes to under 0.002 pixel; each call of a WCS is slow
_MOST_NAMED = 3  # in the warning; a mosaic has hundreds


def direction(sky_deg: ArrayLike) -> Array:
    """Unit vectors of (..., 2) right ascensions and declinations."""
    ra, dec = np.radians(np.moveaxis(np.asarray(sky_deg, float), -1, 0))
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def apart_mas(one_deg: ArrayLike | None, other_deg: ArrayLike | None) -> float:
    """The chord between two places on the sky; NaN if either is unknown."""
    if one_deg is None or other_deg is None:
        return np.nan
    return float(np.linalg.norm(direction(one_deg) - direction(other_deg)) / RAD_PER_MAS)


def place_of(exposure: Exposure, pixel: ArrayLike) -> Place | None:
    """Where a (column, row) is on the sky, if there is a WCS."""
    if exposure.to_sky is None:
        return None
    ra, dec = exposure.to_sky(*np.asarray(pixel, float)[:, None])
    return float(ra[0]), float(dec[0])


def local_matrix(to_sky: ToSky, x_px: float, y_px: float) -> tuple[Array, Place]:
    """The matrix from pixels to mas east and north at a pixel, and that pixel's place."""
    ra, dec = to_sky(x_px + np.array([0.0, 1, -1, 0, 0]), y_px + np.array([0.0, 0, 0, 1, -1]))
    offsets = tangent_mas(ra, dec, ra[0], dec[0])
    return (offsets[:, [1, 3]] - offsets[:, [2, 4]]) / 2, (ra[0], dec[0])


def pixel_of(exposure: Exposure, sky_deg: Place | None) -> Array | None:
    """The (column, row) of a place, by Newton's method; only rough far off the frame."""
    if exposure.to_sky is None or sky_deg is None:
        return None
    _, rows, columns = exposure.pixels.shape
    position = np.array([columns, rows]) / 2
    for _ in range(3):
        matrix, here = local_matrix(exposure.to_sky, *position)
        if not (np.isfinite(matrix).all() and abs(np.linalg.det(matrix)) > 0):
            return None
        if direction(sky_deg) @ direction(here) <= 0:  # the tangent plane shows half of the sky
            return np.full(2, 1e9)
        step = np.linalg.solve(matrix, tangent_mas(*sky_deg, *here))
        position = position + step
        if np.abs(step).max() < _LINEAR_PX:
            break
        if np.abs(position).max() > 3 * max(rows, columns):  # no WCS holds that far out
            break
    return position


def is_on_frame(exposure: Exposure, pixel: Array, margin_mas: float = 0) -> bool:
    """Whether a (column, row) is on the frame, or within this margin of it."""
    margin_px = 0.5 + margin_mas / exposure.instrument.detector.pixel_mas[0]
    last = np.array(exposure.pixels.shape[:0:-1]) - 1
    return bool(np.all((pixel >= -margin_px) & (pixel < last + margin_px)))


@dataclass(frozen=True)
class Aim:
    """What a frame was pointed at, by its header."""

    star: str
    target_deg: Place | None
    moving: bool
    misses: bool  # its coordinates are off the frame; without a WCS there is no telling
    parallel: bool
    mode: str
    detector: str
    centre_deg: Place | None
    half_width_mas: float

    @classmethod
    def of(cls, exposure: Exposure) -> "Aim":
        """No pixel is read. A star that was picked by its pixel is always held."""
        size, instrument = np.array(exposure.pixels.shape[:0:-1]), exposure.instrument
        pixel = None if exposure.position_px else pixel_of(exposure, exposure.target_deg)
        parallel = exposure.provenance.parallel and not exposure.position_px
        return cls(
            exposure.star,
            exposure.target_deg,
            exposure.moving,
            parallel if pixel is None else not is_on_frame(exposure, pixel, WELL_POINTED_MAS),
            parallel,
            instrument.mode,
            instrument.detector.name,
            place_of(exposure, size / 2),
            float(size.min() * instrument.detector.pixel_mas[0] / 2),
        )


def by_target(aims: Sequence[Aim]) -> list[list[int]]:
    """The indices of each target's frames: one name, and one place unless it is moving."""
    named: dict[str, list[list[int]]] = {}
    for index, aim in enumerate(aims):
        groups = named.setdefault(plain_name(aim.star), [])
        group = next((group for group in groups if _is_one_target(aims[group[0]], aim)), None)
        if group is None:
            groups.append([index])
        else:
            group.append(index)
    return [group for groups in named.values() for group in groups]


def off_target(aims: Sequence[Aim]) -> set[int]:
    """The indices of the frames that are no exposure of their target.

    Where all of a target's frames miss it and show one piece of sky, as a cut-out or a file with
    wrong coordinates does, they are kept. Their brightest star is then taken, without the name.
    """
    missed: set[int] = set()
    for group in by_target(aims):
        first = aims[group[0]]
        if not all(aims[i].misses and _is_one_field(first, aims[i]) for i in group):
            missed |= {index for index in group if aims[index].misses}
    return missed


def off_target_notice(names: Sequence[str]) -> Notice:
    """The warning for such frames."""
    listed = ", ".join(sorted(names)[:_MOST_NAMED]) + (", ..." if len(names) > _MOST_NAMED else "")
    return Notice(
        "off-target",
        f"{len(names)} file(s) bear a target's name but do not hold its coordinates, as other "
        f"detectors, tiles and parallels do, and are not exposures of it: {listed}",
    )


def not_held(star: str, count: int) -> str:
    """Why a target has no exposure at all, to follow the name of its first file."""
    return (
        f"none of the {count} file(s) named {star or 'alike'} holds that target's coordinates. "
        "Add the detector that does, or choose stars with --x and --y or a survey's --all-stars."
    )


def _is_one_target(one: Aim, other: Aim) -> bool:
    distance_mas = apart_mas(one.target_deg, other.target_deg)
    return bool(sameness(True, distance_mas, False, one.moving or other.moving) == Sameness.SURELY)


def _is_one_field(one: Aim, other: Aim) -> bool:
    is_near = apart_mas(one.centre_deg, other.centre_deg) < one.half_width_mas
    return is_near and one.detector == other.detector and not other.parallel
