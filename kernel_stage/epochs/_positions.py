"""The dated positions that products hold, and the reasons for not trusting some."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kernel_stage.base import Array, KernelPhaseError, Notice
from kernel_stage.optics import sky_offset_mas, tangent_mas
from kernel_stage.reading import ONE_EPOCH_DAYS

Tree = Mapping[str, Any]

_ONE_STAR_MAS = 300e3  # the fastest star takes 30 years to move this far
_EQUAL_CONTRAST = 1.1  # colour or variability can reverse so small a difference


@dataclass(frozen=True, eq=False)
class Position:
    """Of one source at one date, east and north of the star."""

    name: str
    mjd: float
    offset_mas: Array
    covariance_mas2: Array
    magnitudes: dict[str, float]  # fainter than the star, by filter
    ambiguous: bool = False  # as bright as the star, so that it may lie on the other side


Track = list[Position]


def read_epochs(
    products: Sequence[tuple[str, Tree]], floor_mas: float = 0.0
) -> tuple[list[list[Position]], list[Notice]]:
    """The positions of each (name, product) that has any, in order of date.

    `floor_mas` is added in quadrature to each error, along both axes.
    """
    if not 0 <= floor_mas < np.inf:
        raise KernelPhaseError(f"The error floor is {floor_mas} mas, and must be 0 or more.")
    _refuse_repeats(products)
    epochs, notices = [], list(_one_star(products))
    for name, product in products:
        dates = _dates(name, product)
        positions = [
            _position(name, float(np.mean(dates)), found, floor_mas)
            for found in product["companions"]
            if _is_placed(found)
        ]
        notices += _doubts(name, product, np.ptp(dates))
        epochs += [positions] if positions else []
    if not epochs:
        names = ", ".join(name for name, _ in products)
        raise KernelPhaseError(f"{names}: no companion with a measured position to list.")
    return sorted(epochs, key=lambda epoch: (epoch[0].mjd, epoch[0].name)), notices


def sky_position_deg(products: Sequence[tuple[str, Tree]]) -> tuple[float, float] | None:
    """The star's right ascension and declination, if any product states them."""
    return next((place for _, place in _places(products)), None)


def _places(products: Sequence[tuple[str, Tree]]) -> Iterator[tuple[str, tuple[float, float]]]:
    for name, product in products:
        for dataset in product["datasets"]:
            if "ra_deg" in dataset and "dec_deg" in dataset:
                yield name, (dataset["ra_deg"], dataset["dec_deg"])


def _refuse_repeats(products: Sequence[tuple[str, Tree]]) -> None:
    seen: dict[str, str] = {}
    for name, product in products:
        checksums = {dataset["sha256"] for dataset in product["datasets"]}
        if shared := sorted(checksums & seen.keys()):
            raise KernelPhaseError(
                f"{name}: shares an exposure with {seen[shared[0]]}, which would count twice. "
                "Give one of them."
            )
        seen |= dict.fromkeys(checksums, name)


def _one_star(products: Sequence[tuple[str, Tree]]) -> Iterator[Notice]:
    places = list(_places(products))
    for name, place in places:
        first_name, first = places[0]
        if np.hypot(*tangent_mas(*place, *first)) > _ONE_STAR_MAS:
            raise KernelPhaseError(
                f"{name}: is of another part of the sky than {first_name}. "
                "Give the products of one star."
            )
    stars = {dataset.get("star") for _, product in products for dataset in product["datasets"]}
    if len(named := sorted(filter(None, stars))) > 1:
        yield Notice("epoch-names", f"The products are taken as of one star: {', '.join(named)}.")


def _dates(name: str, product: Tree) -> list[float]:
    if any(warning["code"] == "no-orientation" for warning in product["warnings"]):
        raise KernelPhaseError(
            f"{name}: its angles are not east of north. Analyse files with a WCS or a roll."
        )
    dates = [dataset.get("mjd", np.nan) for dataset in product["datasets"]]
    if not np.isfinite(dates).all():
        raise KernelPhaseError(
            f"{name}: has no date. Analyse cal files with EXPMID, or give each Exposure its mjd."
        )
    return dates


def _doubts(name: str, product: Tree, span_days: float) -> Iterator[Notice]:
    if not product["companions"]:
        yield Notice("epoch-left-out", f"{name}: has no companion.")
    if span_days > ONE_EPOCH_DAYS:
        message = f"{name}: is one fit to {span_days:.0f} days, and is listed at their mean."
        yield Notice("epoch-long", message)
    for number, found in enumerate(product["companions"], 1):
        if not _is_placed(found):
            yield Notice("epoch-left-out", f"{name}: companion {number}'s place is only bounded.")
        elif found.get("rivals"):
            message = f"{name}: companion {number} fits elsewhere too; its best place is listed."
            yield Notice("epoch-rival", message)


def _is_placed(found: Tree) -> bool:
    errors = (found["separation_mas_err"], found["position_angle_deg_err"])
    return not found.get("separation_mas_bound") and all(0 < error < np.inf for error in errors)


def _position(name: str, mjd: float, found: Tree, floor_mas: float) -> Position:
    separation_mas, angle_deg = found["separation_mas"], found["position_angle_deg"]
    # The errors follow the likelihood's valley; only their correlation is the curvature's.
    (radial, both), (_, angular) = np.asarray(found["covariance"])[:2, :2]
    correlation = np.clip(both / np.sqrt(radial * angular), -0.99, 0.99) if both else 0.0
    steps_mas = np.transpose(
        [
            sky_offset_mas(found["separation_mas_err"], angle_deg),
            sky_offset_mas(
                separation_mas * np.radians(found["position_angle_deg_err"]), angle_deg + 90
            ),
        ]
    )
    covariance = steps_mas @ np.array([[1, correlation], [correlation, 1]]) @ steps_mas.T
    return Position(
        name,
        mjd,
        sky_offset_mas(separation_mas, angle_deg),
        covariance + floor_mas**2 * np.eye(2),
        {band["filter"]: 2.5 * np.log10(band["contrast"]) for band in found["filters"]},
        _may_be_equal(found),
    )


def _may_be_equal(found: Tree) -> bool:
    """Within three errors in flux; but a faint fit's errors are too lopsided to be tripled."""
    flux, most = 1 / found["contrast"], 1 / max(found["contrast_interval"][0], 1)
    return bool(most + 2 * min(most - flux, flux / 2) > 1 / _EQUAL_CONTRAST)
