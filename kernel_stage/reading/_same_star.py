"""Whether two exposures show the same star, as far as their headers tell."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from kernel_stage.base import Array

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


def sameness(same_name: ArrayLike, apart_mas: ArrayLike, copied: ArrayLike) -> Array:
    """The `Sameness` of pairs. `apart_mas` is NaN where there is no WCS.

    Simulators give different stars one place, so the place alone is never sure. Two pointings
    at one instant have `copied` headers, in which the place says nothing and the name little.
    """
    apart_mas, own = np.asarray(apart_mas), np.logical_not(copied)
    by_name = np.logical_and(same_name, ~(apart_mas > _SAME_NAME_MAS))
    by_place = (apart_mas < _SAME_PLACE_MAS) & own
    return np.select([by_name & own, by_name | by_place], [Sameness.SURELY, Sameness.POSSIBLY])
