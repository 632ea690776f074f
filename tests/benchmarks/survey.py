"""A survey timed beside the release's: by default of simulated stars, a tenth of them binaries."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table
from scipy import stats

from kernel_stage import open_product
from kernel_stage.simulation import Companion
from tests.benchmarks.common import environment, print_machine, print_table, run, timed, verdict
from tests.support import SCRIPTS, SHARED, miss_mas
from tests.survey.cluster import loopback_cluster
from tests.survey.large_field import write_field
from tests.survey.sky import observed

RUNS = {"one": "1 worker", "two": "2 workers", "dask": "Dask, 2 workers"}
RELEASE, MOST_OF_RELEASE = "d45f7d8", 1 / 3
RUNS["release"] = f"{RELEASE}, 2 workers"
FOUND_WITHIN_MAS = 75  # half of lambda/D


def write_stars(folder, count, seed):
    """Stars of 1e7 to 1e8 photons. Contrasts of 100 to 10,000 straddle their limits."""
    rng, truth = np.random.default_rng(seed), {}
    for index in range(count):
        name = f"star{index:04d}"
        if index % 10 == 0:
            contrast = 100 * 100 ** rng.random()
            truth[name] = Companion(rng.uniform(100, 800), rng.uniform(0, 360), contrast)
        star = observed(
            index,
            seed=seed,
            photons=10 ** rng.uniform(7, 8),
            companions=(truth[name],) if name in truth else (),
            roll_deg=rng.uniform(0, 360),
            offset_px=tuple(rng.uniform(-0.5, 0.5, 2)),
        )
        star.write(folder / f"{name}_cal.fits")
    return truth


def limit_at(product, companion):
    """At its separation, as a median over angle: fitting a companion blinds its own place."""
    limits = product["limits"]
    along = np.median(limits["binary"], axis=1)
    return float(np.interp(companion.separation_mas, limits["separation_mas"], along))


def judge(output, truth):
    """Print what was found, and return whether that is as it should be."""
    catalogue = Table.read(output / "catalogue.ecsv")
    if set(catalogue["status"]) != {"ok"}:
        sys.exit(f"Some stars failed: {set(catalogue['message'].compressed())}")
    is_binary = np.isin(catalogue["name"], list(truth))
    rows, missed = [], 0
    for row in catalogue[is_binary]:
        true = truth[row["name"]]
        limit = limit_at(open_product(output / row["product"]), true)
        found = row["detected"] and miss_mas(dict(row), true) < FOUND_WITHIN_MAS
        missed += true.contrast < limit / 1.5 and not found  # at the limit, a third are missed
        figures = (true.separation_mas, true.contrast, limit, row["contrast"], row["log10_p_value"])
        rows.append((row["name"], *map(float, figures), "yes" if found else "no"))
    header = ("Binary", "mas", "Contrast", "Limit", "Fitted", "log10 p", "Found")
    print_table(header, sorted(rows, key=lambda row: row[2] / row[3]))

    singles, false_alarm = catalogue[~is_binary], catalogue.meta["parameters"]["false_alarm"]
    counts, too_many = [], False
    for level in (false_alarm, 0.1, 0.5):
        seen = int(np.sum(singles["log10_p_value"] < np.log10(level)))
        low, high = map(int, stats.binom.interval(0.99, len(singles), level))
        too_many |= seen > high
        counts.append((f"p < {level:g}", seen, level * len(singles), f"{low} to {high}"))
    print_table((f"Of {len(singles)} single stars", "Seen", "Expected", "99% range"), counts)
    listed = catalogue["false_discovery"] < 0.05
    print(f"\nfalse_discovery < 0.05: {listed.sum()} stars, {(listed & ~is_binary).sum()} single")
    print(f"Binaries missed at 1.5 times the limit's flux or more: {missed}")
    return not (missed or too_many)


def write_inputs(arguments, folder):
    """The survey command's inputs and flags, and the binaries among simulated single frames."""
    if arguments.flight:
        return [*sorted(SHARED.glob("flight/jw01093*.fits")), "--combine"], None
    if arguments.flight_stars:
        return sorted(SHARED.glob("flight_stars/*.fits")), None
    if arguments.field:
        return [SHARED / "archive" / "field", "--all-stars", "--combine"], None
    if count := arguments.sources:
        side = round(2048 * (count / 400) ** 0.5)  # as crowded as `tests.survey.large_field`
        frames = write_field(folder, side, count - count // 4, count // 4, 4, arguments.seed)[1]
        return [*frames, "--all-stars", "--combine"], None
    return [folder / "stars"], write_stars(folder / "stars", arguments.stars, arguments.seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    job = parser.add_mutually_exclusive_group()
    job.add_argument("--stars", type=int, default=200)
    job.add_argument("--flight", action="store_true", help="the shared files, with --combine")
    job.add_argument("--flight-stars", action="store_true", help="the shared NIRCam stars")
    job.add_argument("--field", action="store_true", help="every star of the shared field")
    job.add_argument("--sources", type=int, help="a field of so many, in four dithers")
    parser.add_argument("--warm", action="store_true", help="fill the cache with an untimed run")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=["two", "dask", "release"])
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave the files")
    arguments = parser.parse_args()
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.keep or Path(scratch)).absolute()
        folder.mkdir(exist_ok=not arguments.keep)
        inputs, truth = write_inputs(arguments, folder)
        costs = {name: survey(inputs, folder, name, arguments.warm) for name in arguments.runs}
        ours = [name for name in costs if name != "release"]
        good = truth is None or not ours or judge(folder / ours[0], truth)
        texts = {name: (folder / name / "catalogue.ecsv").read_bytes() for name in ours}
    same = {name: verdict(text == texts[ours[0]]) for name, text in texts.items()}
    seconds = {name: cost[0] for name, cost in costs.items()}
    release_s = seconds.get("release")
    print_table(
        ("Run", "Seconds", "CPU s a row", f"Over {RUNS['release']}", "Same catalogue"),
        [
            (RUNS[name], *cost, release_s and cost[0] / release_s, same.get(name))
            for name, cost in costs.items()
        ],
    )
    is_fast = seconds.get("two", 0) <= MOST_OF_RELEASE * (release_s or np.inf)
    return 0 if good and is_fast and len(set(texts.values())) < 2 else 1


def survey(inputs, folder, name, is_warm):
    """The command's seconds, and its CPU seconds for each row, into an empty output folder."""
    env = environment(folder / f"cache-{name}")
    if name == "release":
        env["PYTHONPATH"] = checked_out(RELEASE, folder / "source")
    command = [SCRIPTS / "kernel-stage", "survey", *inputs, "--output"]
    if is_warm:
        run([*command, folder / f"warming-{name}", "--workers", 2], env)
    command.append(folder / name)
    if name == "dask":  # whose workers' CPU time is not counted among our children's
        with loopback_cluster(folder / "cluster", env) as (address, _):
            return timed(lambda: run([*command, "--scheduler", address], env))[0], None
    before_s = children_cpu_s()
    seconds = timed(lambda: run([*command, "--workers", 1 if name == "one" else 2], env))[0]
    rows = len(Table.read(folder / name / "catalogue.ecsv"))
    return seconds, (children_cpu_s() - before_s) / rows


def children_cpu_s():
    times = os.times()
    return times.children_user + times.children_system


def checked_out(commit, folder):
    """The module path of that commit's package and plugins."""
    folder.mkdir()
    run(["git", "archive", "--output", folder / "source.tar", commit], os.environ)
    run(["tar", "-xf", folder / "source.tar", "-C", folder], os.environ)
    return os.pathsep.join(map(str, (folder, folder / "plugins")))


if __name__ == "__main__":
    sys.exit(main())
