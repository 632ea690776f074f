"""Warnings about exposures that a wide pattern has put in the wrong role."""

from collections.abc import Iterator

import numpy as np

from kernel_stage.base import Notice
from kernel_stage.extraction import Stamp
from kernel_stage.noise import Dataset
from kernel_stage.optics import tangent_mas
from kernel_stage.reading import Sameness, plain_name, sameness

# JWST's astrometry between visits can be off by over an arcsecond. Wider would hide a wrong star.
_ASTROMETRY_MAS = 3000
# A nearby dwarf's companion, or a star behind it, moves by 1 mas a day; our errors are a few mas.
_ONE_EPOCH_DAYS = 3.0


def mix_ups(datasets: list[Dataset]) -> Iterator[Notice]:
    """The headers may be wrong, so nothing is left out."""
    first = datasets[0].science.members[0].stamp
    for dataset, target in ((d, member.stamp) for d in datasets for member in d.science.members):
        if _apart_mas(first, target) > _ASTROMETRY_MAS:
            yield target.exposure.notice(
                "different-stars",
                f"its star is not where that of {first.exposure.name} is on the sky, yet they "
                "were fitted as one. Analyse each star on its own.",
            )
        for member in dataset.calibration.members:
            if _is_same_star(target, member.stamp):
                yield member.stamp.exposure.notice(
                    "calibrator-is-target",
                    f"this calibrator is {target.exposure.star} too. It cancels a companion, so "
                    "the contrasts and limits do not hold. Give an exposure of another star.",
                )


def different_epochs(datasets: list[Dataset]) -> Iterator[Notice]:
    """A joint fit takes a companion as fixed."""
    dates = [m.stamp.exposure.mjd for dataset in datasets for m in dataset.science.members]
    known = [date for date in dates if date is not None]
    if known and (days := max(known) - min(known)) > _ONE_EPOCH_DAYS:
        yield Notice(
            "different-epochs",
            f"The exposures span {days:.0f} days, yet a companion was fitted as fixed. Analyse "
            "each date on its own, and give the products to `kernel-stage epochs`.",
        )


def _is_same_star(target: Stamp, calibrator: Stamp) -> bool:
    one, other, apart_mas = target.exposure, calibrator.exposure, _apart_mas(target, calibrator)
    # The header's name is not that of a neighbour that was picked by its pixel.
    is_neighbour = one.position_px is not None and apart_mas > _ASTROMETRY_MAS
    same_name = plain_name(one.star) == plain_name(other.star) != "" and not is_neighbour
    return bool(sameness(same_name, apart_mas, one.mjd == other.mjd) == Sameness.SURELY)


def _apart_mas(one: Stamp, other: Stamp) -> float:
    """NaN where there is no telling."""
    if one.exposure.to_sky is None or other.exposure.to_sky is None:
        return np.nan
    ra, dec = one.exposure.to_sky(*one.position_px[:, None])
    offset_mas = tangent_mas(*other.exposure.to_sky(*other.position_px[:, None]), ra[0], dec[0])
    return float(np.linalg.norm(offset_mas))
