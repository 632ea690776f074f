"""Warnings about exposures that a wide pattern has put in the wrong role."""

from collections.abc import Iterator

import numpy as np

from kernel_stage.base import Notice
from kernel_stage.extraction import Stamp
from kernel_stage.noise import Dataset
from kernel_stage.optics import tangent_mas

_SAME_STAR_MAS = 3000  # JWST's astrometry between visits can be off by over an arcsecond


def mix_ups(datasets: list[Dataset]) -> Iterator[Notice]:
    """The headers may be wrong, so nothing is left out."""
    first = datasets[0].science.stamp
    for dataset in datasets:
        target = dataset.science.stamp
        if _apart_mas(first, target) > _SAME_STAR_MAS:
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


def _is_same_star(one: Stamp, other: Stamp) -> bool:
    """Two exposures of one mode at the very same time have copied headers, which say nothing."""
    named = one.exposure.star != "" and one.exposure.star == other.exposure.star
    copied = one.exposure.mjd == other.exposure.mjd
    return named and not copied and _apart_mas(one, other) < _SAME_STAR_MAS


def _apart_mas(one: Stamp, other: Stamp) -> float:
    """Zero where there is no telling."""
    if one.exposure.to_sky is None or other.exposure.to_sky is None:
        return 0.0
    ra, dec = one.exposure.to_sky(*one.position_px[:, None])
    offset_mas = tangent_mas(*other.exposure.to_sky(*other.position_px[:, None]), ra[0], dec[0])
    return float(np.linalg.norm(offset_mas))
