"""A pupil as openings less obstructions, and its transmission on a grid."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from kernel_stage.base import Array
from kernel_stage.optics._shapes import Shape


@dataclass(frozen=True, kw_only=True)
class Pupil:
    """The entrance pupil, in the frame that `Detector.angle_deg` refers to.

    Attributes
    ----------
    diameter_m
        Of a circle about the origin that holds every opening.
    openings
        Segments or holes, which must not overlap. Each may move on its own in a drift.
    obstructions
        Fixed struts and the like.
    mask
        Obstructions on a separate stop, whose offset is measured from the data.
    mask_offset_m
        Where that stop is taken to be until it is measured.
    cell_pitch_m
        Spacing of the hexagonal grid of the kernel model. A 25th of the diameter suits a
        window of 14 lambda/D, and is the default; a divisor of a segment pitch near that is best.

    Examples
    --------
    A round mirror with a secondary on four vanes is open at (2, 0) m, and not at (2, 2) m:

    >>> import numpy as np
    >>> from kernel_stage.instruments import Disc, Pupil, Vane
    >>> vanes = [Vane(0.05, 45 + 90 * arm) for arm in range(4)]
    >>> pupil = Pupil(diameter_m=8, openings=[Disc(4)], obstructions=[Disc(0.6), *vanes])
    >>> pupil.transmission(np.array([2, 2]), np.array([0, 2]), sample_m=0.01)
    array([1., 0.])
    """

    diameter_m: float
    openings: tuple[Shape, ...]
    obstructions: tuple[Shape, ...] = ()
    mask: tuple[Shape, ...] = ()
    mask_offset_m: tuple[float, float] = (0.0, 0.0)
    cell_pitch_m: float | None = None

    def __post_init__(self) -> None:
        # Pupils are cache keys, so lists must not stay lists.
        for name in ("openings", "obstructions", "mask", "mask_offset_m"):
            object.__setattr__(self, name, tuple(getattr(self, name)))

    def transmission(self, x_m: Array, y_m: Array, sample_m: float) -> Array:
        """The open fraction of samples `sample_m` wide at the points (`x_m`, `y_m`)."""
        fixed = _fixed_part(self.openings, self.obstructions, x_m, y_m, sample_m)
        return fixed * _mask_part(self, x_m, y_m, sample_m)


def coverage(shape: Shape, x_m: Array, y_m: Array, sample_m: float) -> Array:
    """The fraction of each sample inside the shape; a ramp over the edge keeps areas right."""
    return np.clip(0.5 - shape.distance_m(x_m, y_m) / sample_m, 0, 1)


def raster_axis_m(diameter_m: float, size: int) -> Array:
    """Sample centres of a square grid with a little room around the pupil."""
    return (np.arange(size) - (size - 1) / 2) * diameter_m / (size - 2)


def raster(pupil: Pupil, size: int) -> Array:
    """Transmission on the grid of `raster_axis_m`, indexed [y, x]."""
    axis = raster_axis_m(pupil.diameter_m, size)
    fixed = _fixed_raster(pupil.diameter_m, pupil.openings, pupil.obstructions, size)
    return fixed * _mask_part(pupil, axis[None, :], axis[:, None], axis[1] - axis[0])


@lru_cache(maxsize=16)
def _fixed_raster(
    diameter_m: float, openings: tuple[Shape, ...], obstructions: tuple[Shape, ...], size: int
) -> Array:
    axis = raster_axis_m(diameter_m, size)
    return _fixed_part(openings, obstructions, axis[None, :], axis[:, None], axis[1] - axis[0])


def _fixed_part(
    openings: tuple[Shape, ...], obstructions: tuple[Shape, ...], x: Array, y: Array, sample: float
) -> Array:
    opened = np.minimum(sum(coverage(shape, x, y, sample) for shape in openings), 1.0)
    return opened * _clear_of(obstructions, x, y, sample)


def _mask_part(pupil: Pupil, x_m: Array, y_m: Array, sample_m: float) -> Array:
    dx_m, dy_m = pupil.mask_offset_m
    return _clear_of(pupil.mask, x_m - dx_m, y_m - dy_m, sample_m)


def _clear_of(shapes: tuple[Shape, ...], x_m: Array, y_m: Array, sample_m: float) -> Array:
    clear = np.ones(())
    for shape in shapes:
        clear = np.minimum(clear, 1 - coverage(shape, x_m, y_m, sample_m))
    return clear
