"""Contrast limits as limits on mass (paper 3.6)."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table

from kernel_stage.base import Array, KernelPhaseError
from kernel_stage.masses._isochrones import Isochrones, read_isochrones

_PLAUSIBLE_MAG = (-15, 90)  # grids mark a missing magnitude with 0, 99 and the like


@dataclass(frozen=True, eq=False)
class Isochrone:
    """Absolute magnitude against rising mass, at one age and in one band."""

    mass_mjup: Array
    magnitude: Array

    def magnitude_of(self, mass_mjup: float) -> float:
        """Interpolated in log mass."""
        return float(np.interp(math.log(mass_mjup), np.log(self.mass_mjup), self.magnitude))

    def mass_above(self, magnitudes: Array) -> tuple[Array, Array]:
        """The mass above which every model is brighter, and whether it is on the grid.

        Deuterium burning can make a lighter model the brighter, so the heaviest crossing counts.
        """
        masses, status = np.full(len(magnitudes), np.nan), np.full(len(magnitudes), "ok", "U10")
        for row, magnitude in enumerate(magnitudes):
            too_faint = np.flatnonzero(self.magnitude > magnitude)
            if not len(too_faint):
                status[row] = "below-grid"
            elif too_faint[-1] == len(self.magnitude) - 1:
                status[row] = "above-grid"
            else:
                pair = [too_faint[-1] + 1, too_faint[-1]]
                log_mass = np.interp(magnitude, self.magnitude[pair], np.log(self.mass_mjup[pair]))
                masses[row] = math.exp(log_mass)
        return masses, status


def mass_limits(
    product: Mapping[str, Any],
    isochrones: str | os.PathLike[str],
    *,
    parallax_mas: float,
    age_gyr: float,
    primary_mass_mjup: float | None = None,
    primary_magnitude: float | None = None,
    filter: str | None = None,
    column: str | None = None,
) -> Table:
    """The T_B limit, median over angle, as mass against projected separation.

    Parameters
    ----------
    product : Product or Plan
        Whose limits to convert.
    isochrones : path-like
        A Lyon grid such as AMES-Cond, or an ATMO, ECSV or CSV table.
    parallax_mas, age_gyr : float
        Of the star.
    primary_mass_mjup, primary_magnitude : float
        Give one: the primary's mass, or its apparent magnitude in the band.
    filter : str, optional
        One of the product's; by default the reddest.
    column : str, optional
        The isochrones' magnitudes; by default that filter's.

    Returns
    -------
    astropy.table.Table
        `separation_mas`, `separation_au`, `contrast`, `mass_mjup` and `status`. Off the grid
        the mass is NaN, and `status` says on which side.

    Raises
    ------
    KernelPhaseError
        If the age or the primary's mass is off the grid, or the column is missing.
    """
    if (primary_mass_mjup is None) == (primary_magnitude is None):
        raise KernelPhaseError("Give either the primary's mass or its magnitude.")
    for name, value in (("parallax", parallax_mas), ("age", age_gyr)):
        if not 0 < value < math.inf:
            raise KernelPhaseError(f"The {name} must be above 0, not {value}.")
    grid, limits = read_isochrones(isochrones), _limits_in(product, filter)
    column = grid.column_for(limits["filter"], _instrument_of(product, limits["filter"]), column)
    isochrone = at_age(grid, column, age_gyr)
    lightest, heaviest = isochrone.mass_mjup[[0, -1]]
    if primary_mass_mjup is None:
        primary = float(primary_magnitude or 0) + 5 * math.log10(parallax_mas / 100)
    elif lightest <= primary_mass_mjup <= heaviest:
        primary = isochrone.magnitude_of(primary_mass_mjup)
    else:
        raise KernelPhaseError(
            f"{grid.name}: at {age_gyr:g} Gyr it covers {lightest:.3g} to {heaviest:.3g} Jupiter "
            f"masses, and the primary has {primary_mass_mjup:g}. Give its magnitude instead."
        )
    if not math.isfinite(primary):
        raise KernelPhaseError(f"The primary's magnitude must be finite, not {primary_magnitude}.")
    contrasts = np.median(limits["binary"], axis=1)
    masses, status = isochrone.mass_above(primary + 2.5 * np.log10(contrasts))
    masses[contrasts <= 1], status[contrasts <= 1] = np.nan, "no-limit"
    return Table(
        {
            "separation_mas": limits["separation_mas"],
            "separation_au": limits["separation_mas"] / parallax_mas,
            "contrast": contrasts,
            "mass_mjup": masses,
            "status": status,
        },
        units={"separation_mas": "mas", "separation_au": "AU", "mass_mjup": "Mjup"},
        meta={
            "isochrones": grid.name,
            "column": column,
            "filter": limits["filter"],
            "age_gyr": float(age_gyr),
            "parallax_mas": float(parallax_mas),
            "primary_absolute_magnitude": primary,
            "grid_mjup": [float(lightest), float(heaviest)],
        },
    )


def _limits_in(product: Mapping[str, Any], name: str | None) -> Mapping[str, Any]:
    bands = product["limits"]["filters"]
    for band in bands:
        if name is None or band["filter"].upper() == name.upper():
            return band
    offered = ", ".join(band["filter"] for band in bands)
    raise KernelPhaseError(
        f"{product['meta']['filename']}: has limits in {offered}, not in {name}."
    )


def _instrument_of(product: Mapping[str, Any], band: str) -> str:
    if "observation" in product:
        return str(product["observation"]["mode"].split()[0])
    return next((d["instrument"] for d in product.get("datasets", ()) if d["filter"] == band), "")


def at_age(grid: Isochrones, column: str, age_gyr: float) -> Isochrone:
    """Each mass's track interpolated in log age; a track that does not span the age is left out."""
    values = grid.columns[column]
    good = (values != 0) & (values > _PLAUSIBLE_MAG[0]) & (values < _PLAUSIBLE_MAG[1])
    points = []
    for mass in np.unique(grid.mass_mjup[good]):
        track = np.flatnonzero(good & (grid.mass_mjup == mass))
        track = track[np.argsort(grid.age_gyr[track])]
        log_ages = np.log(grid.age_gyr[track])
        if log_ages[0] - 1e-6 <= math.log(age_gyr) <= log_ages[-1] + 1e-6:
            points.append((mass, np.interp(math.log(age_gyr), log_ages, values[track])))
    if len(points) < 2:
        ages = grid.age_gyr[good] if good.any() else grid.age_gyr
        raise KernelPhaseError(
            f"{grid.name}: has fewer than two masses with a {column} magnitude at {age_gyr:g} Gyr. "
            f"Its ages run from {ages.min():g} to {ages.max():g} Gyr."
        )
    return Isochrone(*np.array(points).T)
