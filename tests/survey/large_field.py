"""A survey of one NIRCam field of stars, binaries and galaxies, against its truth.

python -m tests.survey.large_field FOLDER --workers 2
python -m tests.survey.large_field FOLDER --side 300 --stars 8 --galaxies 2 --dithers 1
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord

from kernel_stage import open_product, survey
from kernel_stage.surveys import describe_share
from tests.support import miss_mas
from tests.survey.archive import ELECTRONS_PER_JY, Body, write_frame

SEPARATIONS_MAS, CONTRASTS, BINARY_SHARE = (150, 900), (1, 100), 0.25
_DITHERS_MAS = [(0, 0), (1970, 790), (-1160, 1710), (610, -2100)]
_PIXEL_MAS, _NEAREST_MAS, _TARGET_DEG = 63, 1100, (80, -30)


def draw_bodies(side, stars, galaxies, rng):
    """Neighbours come as near as the search's edge. Nearer, they would be true companions."""

    def log_uniform(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def free_place(offsets):
        for _ in range(1000):
            turn = np.exp(2j * np.pi * rng.random())
            place = (side / 2 - 20) * _PIXEL_MAS * rng.random() ** 0.5 * turn
            if np.abs(np.subtract.outer(taken, place + offsets)).min(initial=np.inf) > _NEAREST_MAS:
                taken.extend(place + offsets)
                return place
        raise SystemExit("The frame is too small for so many sources.")

    bodies, taken = [], []
    for index in range(stars + galaxies):
        own = {}
        if index >= stars:
            own = {"half_light_mas": log_uniform(25, 120), "flattening": rng.uniform(0, 0.7)}
            own["angle_deg"] = rng.uniform(0, 180)
        elif rng.random() < BINARY_SHARE:
            pair = log_uniform(*SEPARATIONS_MAS), rng.uniform(0, 360), log_uniform(*CONTRASTS)
            own = {"companions": (pair,)}
        offsets = [s * np.exp(1j * np.radians(90 - a)) for s, a, _ in own.get("companions", ())]
        place = free_place(np.array([0, *offsets]))
        bodies.append(Body(place.real, place.imag, log_uniform(2e4, 5e5), **own))
    return bodies


def write_field(folder, side, stars, galaxies, dithers, seed):
    """The true bodies, and the files of their dithers."""
    bodies = draw_bodies(side, stars, galaxies, np.random.default_rng(seed))
    return bodies, [
        write_frame(
            folder / f"field{seed}_{index}_cal.fits",
            bodies,
            side=side,
            centre_mas=centre_mas,
            EXPMID=6e4 + index / 50,
        )
        for index, centre_mas in enumerate(_DITHERS_MAS[:dithers])
    ]


def report(bodies, rows, output):
    truth = SkyCoord([body.sky_deg(_TARGET_DEG) for body in bodies], unit="deg")
    rows = rows[~rows["ra_deg"].mask]
    nearest, apart, _ = truth.match_to_catalog_sky(SkyCoord(rows["ra_deg"], rows["dec_deg"]))
    is_listed = apart.arcsec < 0.25
    pairs = [
        (body, _leader(rows, index))
        for body, index, listed in zip(bodies, nearest, is_listed, strict=True)
        if listed and _leader(rows, index)["status"] == "ok"
    ]
    print(f"{is_listed.sum()} of {len(bodies)} sources have a row, and {len(pairs)} were analysed.")
    for name, kind in (("single stars", (False, False)), ("galaxies", (False, True))):
        own = [r for b, r in pairs if (bool(b.companions), bool(b.half_light_mas)) == kind]
        false = [row["name"] for row in own if row["classification"] == "companion"]
        print(f"{len(false)} of {len(own)} {name} are classed companion: {' '.join(false)}")
    outcomes = [_recovery(b, open_product(output / r["product"])) for b, r in pairs if b.companions]
    found = [is_found for is_above, is_found in outcomes if is_above]
    print(f"{sum(found)} of {len(found)} binaries brighter than their limits were found.")
    misses = [
        (abs(row["flux_jy"] - truth_jy), max(0.03 * truth_jy, 2 * row["flux_jy_err"]))
        for body, row in pairs
        if not body.half_light_mas and (truth_jy := body.electrons / ELECTRONS_PER_JY)
    ]
    right = sum(miss < allowed for miss, allowed in misses)
    print(f"{right} of {len(misses)} fluxes are right within 3% or two errors.")
    print(f"{describe_share(rows.meta['binary_share'])} The truth is {BINARY_SHARE:.0%}.")


def _leader(rows, index):
    """The row, or that of the system that it is part of."""
    name = rows["part_of"].filled("")[index]
    return rows[list(rows["name"]).index(name) if name else index]


def _recovery(body, product):
    """Whether its companion is brighter than the limit, and whether it was found."""
    separation_mas, angle_deg, contrast = body.companions[0]
    limits = product.limits
    limit = np.interp(separation_mas, limits.separation_mas, np.median(limits.binary, axis=1))
    sides = [angle_deg, angle_deg + 180][: 1 + (contrast < 1.2)]
    truths = [{"separation_mas": separation_mas, "position_angle_deg": side} for side in sides]
    return contrast < limit, any(miss_mas(c, t) < 60 for c in product.companions for t in truths)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    defaults = {"side": 2048, "stars": 300, "galaxies": 100, "dithers": 4, "workers": 1, "seed": 0}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    given = parser.parse_args()
    sizes = given.side, given.stars, given.galaxies, given.dithers
    bodies, frames = write_field(given.folder, *sizes, given.seed)
    start, output = time.perf_counter(), given.folder / "survey"
    ranges = {"share_separation": SEPARATIONS_MAS, "share_contrast": CONTRASTS}
    rows = survey(frames, output, all_stars=True, combine=True, workers=given.workers, **ranges)
    who = resource.RUSAGE_CHILDREN if given.workers > 1 else resource.RUSAGE_SELF
    peak_gb = resource.getrusage(who).ru_maxrss / 1e6
    seconds = time.perf_counter() - start
    print(f"{seconds:.0f} s on {given.workers} worker(s), with at most {peak_gb:.2f} GB each.")
    report(bodies, rows, output)


if __name__ == "__main__":
    main()
