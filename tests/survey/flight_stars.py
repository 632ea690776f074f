"""False alarms and depth of flight ePSF stars, with the STPSF grid as their only calibrator.

    python -m tests.survey.flight_stars --trials 200

Trials that share an ePSF are not independent: there are nine inner places on NRCALONG.
"""

import argparse

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy import ndimage

from kernel_stage import Exposure, Settings, analyse
from kernel_stage.instruments import find_instrument
from tests.support import SHARED

FOLDER = SHARED / "flight_psfs"
STDPSF, GRID = FOLDER / "STDPSF_NRCAL_F444W.fits", FOLDER / "stpsf_NRCA5_F444W_grid.fits"
INNER_PLACES = [6, 7, 8, 11, 12, 13, 16, 17, 18]
_SIDE_PX, _READ_VARIANCE, _SKY_E = 23, 200.0, 100.0


def flight_star(place, photons, rng):
    """An ePSF sampled at a random pixel phase, as far out as it is measured, with its true WCS."""
    geometry = Table.read(FOLDER / "geometry.csv")[place]
    offsets = np.indices((_SIDE_PX,) * 2) - _SIDE_PX // 2 - rng.uniform(-0.5, 0.5, (2, 1, 1))
    epsf = fits.getdata(STDPSF)[place].astype(float)
    star = ndimage.map_coordinates(epsf, 50 + 4 * offsets, order=3)
    expected = photons * (star - epsf.min()) + _SKY_E
    image = rng.poisson(expected) + rng.normal(0, _READ_VARIANCE**0.5, expected.shape)
    angle_x, angle_y = np.radians(geometry["v3_angle_deg"] + np.array([geometry["skew_deg"], 0]))

    def to_sky(x, y):
        x_mas, y_mas = x * geometry["x_scale_mas"], y * geometry["y_scale_mas"]
        east = -x_mas * np.cos(angle_x) + y_mas * np.sin(angle_y)
        return 80 + east / 3.6e6, (x_mas * np.sin(angle_x) + y_mas * np.cos(angle_y)) / 3.6e6

    return Exposure.from_arrays(
        f"place{place}",
        find_instrument("NIRCAM", "F444W", detector="NRCALONG"),
        image,
        variance=image.clip(0) + _READ_VARIANCE,
        roll_deg=0.0,
        to_sky=to_sky,
        origin_px=(geometry["x_px"] - _SIDE_PX // 2, geometry["y_px"] - _SIDE_PX // 2),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--photons", type=float, default=1e6)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng, products = np.random.default_rng(arguments.seed), {"none": [], "library": []}
    for trial in range(arguments.trials):
        star = flight_star(INNER_PLACES[trial % 9], arguments.photons, rng)
        for name, calibrators in (("none", []), ("library", [GRID])):
            product = analyse(star, calibrators, Settings(null_draws=2000))
            limits = product.limits
            at_mas = np.array([1, 2]) * product.detection.search.resolution_mas
            depth = np.interp(at_mas, limits.separation_mas, np.median(limits.binary, axis=1))
            products[name].append([product.detection.detected, *depth])
    for name, outcomes in products.items():
        near, far = np.median(outcomes, axis=0)[1:]
        print(
            f"calibrator {name}: {sum(row[0] for row in outcomes)} false alarms in {len(outcomes)} "
            f"at 1%; median limits {near:.0f} and {far:.0f} at 1 and 2 lambda/D"
        )


if __name__ == "__main__":
    main()
