"""Cold dwarfs in F150W and F480M, five dithers each and no calibrator, through one command."""

import argparse
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table

from kernel_stage import open_product
from kernel_stage.simulation import Companion
from tests.support import SCRIPTS, miss_mas
from tests.survey.sky import dithered

# The range of a star's photons, and how much redder than a flat spectrum it may be, in nm.
FILTERS = {"F150W": ((1e6, 4e6), 50), "F480M": ((5e6, 3e7), 15)}
# Separation in mas, then the contrast in each filter: a cooler companion is fainter in the blue.
BINARIES = [(50, 1, 1), (120, 12, 4), (400, 100, 30)]
WITHIN_MAS, WITHIN_SHARE = 10, 0.25


def write_programme(folder, count, seed):
    """The binaries, by star and filter. At most half of the stars have a companion."""
    rng, truth = np.random.default_rng(seed), {}
    binaries = dict(zip(rng.permutation(count)[: count // 2], BINARIES, strict=False))
    for index in range(count):
        roll_deg, angle_deg = rng.uniform(0, 360, 2)
        for band, (name, (photons, redder_nm)) in enumerate(FILTERS.items()):
            pair = {}
            if index in binaries:
                separation_mas, *contrasts = binaries[index]
                companion = Companion(separation_mas, angle_deg, contrasts[band])
                truth.setdefault(f"STAR{index}", {})[name] = companion
                pair = {"companions": (companion,)}
                if companion.contrast > 1:
                    pair["companion_redder_nm"] = (1.3 * redder_nm,)
            exposures = dithered(
                index,
                ("NIRCAM", name),
                seed,
                noise_seed=50_000 * band,
                photons=np.exp(rng.uniform(*np.log(photons))),
                target_redder_nm=rng.uniform(0.5, 1) * redder_nm,
                roll_deg=roll_deg,
                offset_px=tuple(rng.uniform(-2, 2, 2)),
                dithers=5,
                pointing_error_mas=2,
                jitter_mas=1,
                flat_error=1e-3,
                **pair,
            )
            for number, exposure in enumerate(exposures, 1):
                exposure.write(folder / f"star{index:02d}_{name.lower()}_{number}_cal.fits")
    return truth


def is_recovered(found, truth):
    """An equal pair is the same either way round."""
    true = truth["F480M"]
    turns = (0, 180) if true.contrast == 1 else (0,)
    places = [replace(true, position_angle_deg=true.position_angle_deg + turn) for turn in turns]
    misses = [band["contrast"] / truth[band["filter"]].contrast - 1 for band in found["filters"]]
    is_there = min(miss_mas(dict(found), place) for place in places) < WITHIN_MAS
    return is_there and np.abs(misses).max() < WITHIN_SHARE


def described(source):
    line = "{filter}: {separation_mas:.1f} mas, {position_angle_deg:.1f} deg, {contrast:.3g}"
    return line.format(**source)


def judge(output, truth, count):
    """Print every row, and return whether there is one for each star and just the binaries show."""
    catalogue = Table.read(output / "catalogue.ecsv")
    good = len(catalogue) == count
    binaries = {
        file for row in catalogue if row["star"] in truth for file in row["file"].split(",")
    }
    for row in catalogue:
        if row["status"] != "ok":
            print(f"{row['name']}: {row['message']}")
            good = False
            continue
        found, true = open_product(output / row["product"])["companions"], truth.get(row["star"])
        right = len(found) == 1 and is_recovered(found[0], true) if true else not row["detected"]
        used = set(str(row["calibrators"]).split(",")) & {Path(file).name for file in binaries}
        good &= right and not used
        verdict = f"{'right' if right else 'WRONG'}, {len(used)} frames of binaries as calibrators"
        print(f"{row['star']}: {verdict}, {row['sigma']:.1f} sigma, scale {row['noise_scale']:.2f}")
        print(f"  {row['warnings']}")
        for one in found:
            for band in one["filters"]:
                print("  found", described({**one, **band}))
        for name, companion in (true or {}).items():
            print("  true ", described(vars(companion) | {"filter": name}))
    return good


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to the survey.")
    parser.add_argument("--stars", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave the files")
    arguments, for_survey = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.keep or Path(scratch)).absolute()
        folder.mkdir(exist_ok=not arguments.keep)
        truth = write_programme(folder / "programme", arguments.stars, arguments.seed)
        command = [SCRIPTS / "kernel-stage", "survey", "programme/", "--combine", *for_survey]
        start = time.monotonic()
        subprocess.run(command, cwd=folder, check=True)
        print(f"The survey took {time.monotonic() - start:.0f} s.")
        return 0 if judge(folder / "survey", truth, arguments.stars) else 1


if __name__ == "__main__":
    sys.exit(main())
