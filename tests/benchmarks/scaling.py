"""How time and peak memory grow with integrations, frame size and exposures, and with company."""

import argparse
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from astropy.io import fits

from tests.benchmarks import common
from tests.benchmarks.common import last_json, print_table, reference_scene, run, verdict
from tests.survey.sky import dithered, observed

MOST_BYTES = 1e9
MOST_CROWDED_RATIO = 1.5
MOST_JOINT_RATIO = 12  # for about ten times the exposures


def write_full_frame(exposure, path, side):
    """The exposure in the middle of a blank, noisy frame, written one integration at a time."""
    count, rows, columns = exposure.planes["SCI"].shape
    x0, y0 = (side - columns) // 2, (side - rows) // 2
    primary = fits.PrimaryHDU()
    primary.header.update(exposure.primary_header | {"SUBSIZE1": side, "SUBSIZE2": side})
    primary.header["EXTEND"] = True
    primary.writeto(path)
    science = dict(exposure.science_header)
    science |= {"CRPIX1": science["CRPIX1"] + x0, "CRPIX2": science["CRPIX2"] + y0}
    rng, noise = np.random.default_rng(0), np.sqrt(exposure.planes["VAR_RNOISE"].mean())
    for name, cube in exposure.planes.items():
        cube = cube.astype(np.int32 if name == "DQ" else np.float32)
        header = fits.ImageHDU(cube, name=name).header
        header.update({"NAXIS1": side, "NAXIS2": side} | (science if name == "SCI" else {}))
        with fits.StreamingHDU(str(path), header) as stream:
            for index in range(count):
                frame = np.full((side, side), np.median(cube[index, 0]), cube.dtype)
                if name == "SCI":
                    frame = noise * rng.standard_normal((side, side), np.float32)
                frame[y0 : y0 + rows, x0 : x0 + columns] = cube[index]
                stream.write(frame)
    return path


def cube_files(folder, integrations):
    """A calibrator, then a target."""
    return reference_scene(integrations).write(folder)[::-1]


def full_frame_files(folder, integrations, side):
    """An 80x80 calibrator on the same pixels, so that only one huge file is needed."""
    scene = reference_scene(integrations)
    (calibrator,) = scene.calibrators
    calibrator.primary_header.update(dict.fromkeys(("SUBSTRT1", "SUBSTRT2"), (side - 80) // 2 + 1))
    target = write_full_frame(scene.target, folder / scene.target.filename, side)
    return [calibrator.write(folder / calibrator.filename), target]


def joint_files(folder, count, photons):
    """One binary at as many rolls, behind one wavefront, each exposure with noise of its own."""
    files = [observed(0, photons=photons).write(folder / "calibrator_cal.fits")]
    scene = {"companions": (common.COMPANION,), "photons": photons}
    for index in range(1, count + 1):
        star = observed(index, roll_deg=7.0 * index, **scene)
        star.primary_header["TARGPROP"] = "BINARY"
        files.append(star.write(folder / f"roll{index}_cal.fits"))
    return files


def dither_files(folder, count):
    """One binary in one visit."""
    stars = dithered(1, companions=(common.COMPANION,), dithers=count, photons=5e7 * count)
    files = [star.write(folder / f"dither{n}_cal.fits") for n, star in enumerate(stars)]
    return [observed(0).write(folder / "calibrator_cal.fits"), *files]


def crowded(scratch):
    """Whether a default job on every core is about as fast as one alone."""
    with tempfile.TemporaryDirectory(dir=scratch) as name:
        folder = Path(name)
        files = cube_files(folder, common.INTEGRATIONS)
        env = {k: v for k, v in common.environment(folder).items() if "_NUM_THREADS" not in k}

        def seconds(index):
            command = [sys.executable, "-m", "tests.benchmarks.one_job", folder / str(index)]
            return last_json(run([*command, *files], env))["seconds"]

        alone = seconds(0)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            together = max(pool.map(seconds, range(os.cpu_count())))
        megabytes = next(folder.glob("0/*.asdf")).stat().st_size / 1e6
    print(f"\nAlone {alone:.1f} s, one on each core {together:.1f} s. Product: {megabytes:.1f} MB.")
    return together <= MOST_CROWDED_RATIO * alone


def measure(write, *arguments, scratch):
    """Write the files, analyse them in a fresh process, and delete them."""
    with tempfile.TemporaryDirectory(dir=scratch) as name:
        folder = Path(name)
        files = write(folder, *arguments)
        command = [sys.executable, "-m", "tests.benchmarks.one_job", folder, *files]
        result = last_json(run(command, common.environment(folder / "cache")))
        return result | {"bytes": sum(path.stat().st_size for path in files)}


def cases(quick):
    """For each group: its title, its writer, and the arguments of a small and a large job."""
    few, frames, side = (20, 5, 512) if quick else (common.INTEGRATIONS, 50, 2048)
    groups = [
        ("{} integrations", cube_files, (few,), (10 * few,)),
        ("{} integrations of {} pixels square", full_frame_files, (frames, 80), (frames, side)),
        ("{} dithers", dither_files, (2,), (25,)),
        # The brighter star keeps the full window.
        *(("{} rolls of {:.0e} photons", joint_files, (1, n), (10, n)) for n in (5e7, 2e8)),
    ]
    return groups[:3] if quick else groups


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scratch", help="a folder with 5.1 GB free [the temporary folder]")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    arguments = parser.parse_args()
    common.print_machine()
    rows, good = [], True
    for title, write, *sizes in cases(arguments.quick):
        small, large = (measure(write, *size, scratch=arguments.scratch) for size in sizes)
        is_joint = write in (joint_files, dither_files)
        allowed = MOST_JOINT_RATIO if is_joint else large["bytes"] / small["bytes"]
        for size, job in zip(sizes, (small, large), strict=True):
            ratio, right = job["seconds"] / small["seconds"], common.is_right(job["fit"])
            met = ratio <= allowed and job["peak_bytes"] < MOST_BYTES
            good &= met and right
            figures = (job["bytes"] / 1e6, job["seconds"], job["peak_bytes"] / 1e6)
            growth = (ratio, float(allowed)) if job is large else (None, None)
            rows.append((title.format(*size), *figures, *growth, verdict(met), verdict(right)))
    header = ("Job", "Files (MB)", "Warm (s)", "Peak (MB)", "Time ratio", "Allowed", "Met")
    print_table((*header, "Right companion"), rows)
    return 0 if crowded(arguments.scratch) and good else 1


if __name__ == "__main__":
    sys.exit(main())
