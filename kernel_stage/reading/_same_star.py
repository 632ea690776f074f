"""Whether two exposures show the same star, and at one epoch, as far as their headers tell."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from kernel_stage.base import Array

# A nearby dwarf's companion, or a star behind it, moves by 1 mas a day; our errors are a few mas.
ONE_EPOCH_DAYS = 2.0
ONE_VISIT_DAYS = 0.5  # exposures this close share a guide star, and so the error of their WCS
_SAME_PLACE_MAS = 1000.0  # wider would forgive a worse WCS, and merge neighbours in a field
_SAME_NAME_MAS = 120e3  # the fastest stars move this far in the telescope's life


class Sameness(IntEnum):
    """A survey avoids a calibrator that is possibly the target. A warning needs to be sure."""

    NO = 0
    POSSIBLY = 1
    SURELY = 2


def plain_name(star: str) -> str:
    """Equal for "AB Dor" and "AB-DOR"."""
    return "".join(c for c in star.casefold() if c.isalnum() or c == "+")


def sameness(
    same_name: ArrayLike, apart_mas: ArrayLike, copied: ArrayLike, moving: ArrayLike = False
) -> Array:
    """The `Sameness` of pairs. `apart_mas` is NaN where there is no WCS.

    Simulators give different stars one place, so the place alone is never sure. Two pointings
    at one instant have `copied` headers, in which the place says nothing and the name little.
    A `moving` target is known by its name alone.
    """
    apart_mas, own = np.asarray(apart_mas), np.logical_not(copied)
    by_name = np.logical_and(same_name, np.logical_or(moving, ~(apart_mas > _SAME_NAME_MAS)))
    by_place = (apart_mas < _SAME_PLACE_MAS) & own
    return np.select([by_name & own, by_name | by_place], [Sameness.SURELY, Sameness.POSSIBLY])
