"""How the star moves across the sky, and so how a distant star seems to move beside it."""

import math
from dataclasses import dataclass

import numpy as np
from astropy.coordinates import get_body_barycentric
from astropy.time import Time

from kernel_stage.base import Array, KernelPhaseError

DAYS_PER_YEAR = 365.25


@dataclass(frozen=True, kw_only=True)
class Motion:
    """The star's astrometry, and what each hypothesis is allowed.

    Attributes
    ----------
    pm_ra_mas_per_yr
        Towards the east: it includes cos(dec), as Gaia's does.
    mass_msun
        The most that star and companion can weigh together. Too high only leaves more undecided.
    field_mas_per_yr
        The rms, along each axis, of a background star's own motion and the star's error.
    """

    ra_deg: float
    dec_deg: float
    pm_ra_mas_per_yr: float
    pm_dec_mas_per_yr: float
    parallax_mas: float
    mass_msun: float = 3.0
    field_mas_per_yr: float = 7.0

    def __post_init__(self) -> None:
        rules = {
            "dec_deg": (abs(self.dec_deg) <= 90, "between -90 and 90"),
            "parallax_mas": (self.parallax_mas > 0, "above 0"),
            "mass_msun": (self.mass_msun > 0, "above 0"),
            "field_mas_per_yr": (self.field_mas_per_yr >= 0, "0 or more"),
        }
        for name, value in vars(self).items():
            valid, wanted = rules.get(name, (True, "finite"))
            if not (valid and math.isfinite(value)):
                raise KernelPhaseError(f"{name} is {value}, and must be {wanted}.")

    def parallax_factors(self, mjd: Array) -> Array:
        """(dates, 2) east and north shifts of a star of unit parallax, seen from the Earth."""
        # Taking the dates as TDB errs by a minute, and needs no table of leap seconds.
        dates = Time(mjd, format="mjd", scale="tdb")
        earth_au = get_body_barycentric("earth", dates, ephemeris="builtin").xyz.to_value("au")
        ra, dec = np.radians([self.ra_deg, self.dec_deg])
        east = [-np.sin(ra), np.cos(ra), 0]
        north = [-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)]
        return -(np.array([east, north]) @ earth_au).T

    def background_mas(self, mjd: Array) -> Array:
        """(dates, 2) how far a fixed, distant source has moved from the star since the first."""
        years = (mjd - mjd[0]) / DAYS_PER_YEAR
        star_mas = np.outer(years, [self.pm_ra_mas_per_yr, self.pm_dec_mas_per_yr])
        star_mas = star_mas + self.parallax_mas * self.parallax_factors(mjd)
        return star_mas[0] - star_mas
