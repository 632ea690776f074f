"""The reference job, and the clocks and tables that the benchmarks share."""

import json
import os
import platform
import statistics
import subprocess
import sys
import time
from pathlib import Path

from kernel_stage.simulation import Companion
from tests.support import ROOT, miss_mas, simulated

COMPANION = Companion(separation_mas=310, position_angle_deg=65, contrast=100)
INTEGRATIONS = 232
SETTINGS = {"min_separation": 50, "max_separation": 1000, "null_draws": 10_000}
ROLL_DEG = 40.0


def reference_scene(integrations=INTEGRATIONS, **changes):
    """A NIRISS F480M binary and its calibrator as 80x80 cubes, of 4e5 photons an integration."""
    options = {
        "companions": (COMPANION,),
        "photons": 4.3e5 * integrations,
        "seconds": 0.75 * integrations,
        "integrations": integrations,
        "cube": True,
        "roll_deg": ROLL_DEG,
        "offset_px": (0.2, -0.3),
    }
    return simulated(**options | changes)


def is_right(found, grid_step_mas=None):
    """Within 12 mas and 15%; or, for a fit that stays on a grid, in the right cell and 50%."""
    mas, share = (12, 0.15) if grid_step_mas is None else (grid_step_mas / 2**0.5, 0.5)
    flux_ratio = COMPANION.contrast / found["contrast"]
    return miss_mas(found, COMPANION) < mas and abs(flux_ratio - 1) < share


def timed(function, repeats=1):
    """The median wall time in seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def environment(cache, threads=1):
    """For a child process with this cache folder and this many BLAS threads."""
    limits = {f"{name}_NUM_THREADS": str(threads) for name in ("OMP", "OPENBLAS", "MKL")}
    return os.environ | limits | {"XDG_CACHE_HOME": str(cache), "MPLBACKEND": "Agg"}


def run(command, env):
    """What a command prints. If it fails, so does the benchmark."""
    done = subprocess.run(
        list(map(str, command)), env=env, cwd=ROOT, text=True, capture_output=True, check=False
    )
    if done.returncode:
        sys.exit(f"{command[0]} failed:\n{done.stdout[-2000:]}\n{done.stderr[-4000:]}")
    return done.stdout


def last_json(output):
    """A child's result, which is its last line."""
    return json.loads(output.splitlines()[-1])


def print_machine():
    """The hardware, and whether other work was disturbing it."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((s.split(":")[1].strip() for s in lines if "model name" in s), platform.machine())
    print(f"{name}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f} at the start")


def print_table(header, rows):
    """As Markdown, with three significant figures."""

    def text(cell):
        if isinstance(cell, float):
            return f"{cell:.0f}" if abs(cell) >= 100 else f"{cell:.3g}"
        return "" if cell is None else str(cell)

    cells = [[text(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print()
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |", flush=True)


def verdict(met):
    """For a table."""
    return "yes" if met else "NO"
