"""Measures the figures of docs/validation.md, and prints them as its tables' rows."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from kernel_stage import analyse
from tests.support import flight
from tests.validation import published_pupil, trials

SMALL_CASES = [*list(trials.NULL_CASES)[2:], "drift PSFs, faint", "drift PSFs, bright"]
STARS = {"faint": trials.FAINT, "bright": trials.BRIGHT}


def mapped(pool, label, function, *columns):
    """Results in order, with progress."""
    results = []
    for result in pool.map(function, *columns):
        results.append(result)
        print(f"\r{label}: {len(results)}/{len(columns[0])}", end="", file=sys.stderr, flush=True)
    print(file=sys.stderr)
    return results


def rates(label, p_values):
    p_values = np.array(p_values)
    counts = [np.count_nonzero(p_values < level) for level in (0.01, 0.1)]
    cells = " | ".join(f"{count} ({count / len(p_values):.1%})" for count in counts)
    print(f"| {label} | {len(p_values)} | {cells} |", flush=True)


def flight_data(pool, seeds):
    targets, libraries = zip(*trials.flight_nulls(), strict=True)
    rates("Flight", mapped(pool, "flight", trials.flight_p_value, targets, libraries))
    limits = analyse(flight("018"), flight("015"))["limits"]
    contrast = np.interp(250, limits["separation_mas"], np.median(limits["binary"], axis=1))
    print(f"018 against 015 reaches {2.5 * np.log10(contrast):.2f} mag at 250 mas")


def flight_pairs(pool, seeds):
    """Every F480M exposure of one single star against every one of the other."""
    pairs = [
        (target, [other]) for target, library in trials.flight_nulls()[:14] for other in library
    ]
    rates("Flight pairs", mapped(pool, "pairs", trials.flight_p_value, *zip(*pairs, strict=True)))


def nulls(pool, seeds, cases=tuple(STARS), count=500):
    for case in cases:
        rates(case, mapped(pool, case, partial(trials.null_p_value, case), seeds(count)))


def neighbours(pool, seeds):
    rates("neighbours", mapped(pool, "neighbours", trials.neighbour_p_value, seeds(200)))


def kinds(pool, seeds):
    for kind in published_pupil.KINDS:
        rates(kind, mapped(pool, kind, partial(trials.kind_p_value, kind), seeds(50)))


def depth(pool, seeds):
    for star, photons in STARS.items():
        found = mapped(pool, star, partial(trials.depth_at_200_mas, photons), seeds(6))
        print(
            f"| {star} | {np.median(found):.0f} | {min(found):.0f} to {max(found):.0f} |",
            flush=True,
        )


def injections(pool, seeds):
    for star, photons in STARS.items():
        found = mapped(pool, star, partial(trials.injection, photons, 1), seeds(100))
        print(f"| {star} | {len(found)} | {np.mean([seen for seen, _ in found]):.0%} detected |")


def coverage(pool, seeds):
    cases = {star: partial(trials.injection, photons, 4) for star, photons in STARS.items()}
    for star, trial in (cases | {"bright, all kinds": trials.kind_coverage}).items():
        found = mapped(pool, star, trial, seeds(150))
        shares = np.mean([covered for seen, covered in found if seen], axis=0)
        print(
            f"| {star} | {len(found)} | " + " | ".join(f"{s:.0%}" for s in shares) + " |",
            flush=True,
        )


PARTS = {
    "flight": flight_data,
    "flight-pairs": flight_pairs,
    "nulls": nulls,
    "other-nulls": partial(nulls, cases=SMALL_CASES, count=60),
    "neighbours": neighbours,
    "kinds": kinds,
    "depth": depth,
    "injections": injections,
    "coverage": coverage,
}


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.validation", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--trials", type=int, help="in place of each part's own number")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")

    def seeds(count):
        return range(arguments.first_seed, arguments.first_seed + (arguments.trials or count))

    with ProcessPoolExecutor(
        arguments.workers, initializer=threadpool_limits, initargs=(1,)
    ) as pool:
        for name in arguments.parts or PARTS:
            print(f"\n{name}", flush=True)
            PARTS[name](pool, seeds)


if __name__ == "__main__":
    main()
