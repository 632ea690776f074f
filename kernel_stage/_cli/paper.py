"""`kernel-stage paper`."""

import argparse
import json
from pathlib import Path

from kernel_stage.base import atomic_path, with_progress
from kernel_stage.masses import read_isochrones
from kernel_stage.paper import Study, figures
from kernel_stage.report import save_png


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Its options."""
    parser.add_argument("-o", "--output", type=Path, default=Path("paper"), help="a folder [paper]")
    parser.add_argument(
        "--isochrones", type=Path, help="AMES-Cond with JWST magnitudes, for figure 10's masses"
    )
    parser.add_argument("--draws", type=int, default=2000, help="of each Monte Carlo run [2000]")


def run(arguments: argparse.Namespace) -> None:
    """Writes the 11 figures, and what was measured as values.json."""
    if arguments.isochrones:
        read_isochrones(arguments.isochrones)  # so that a bad file fails now, not at the end
    study = Study(arguments.draws, arguments.isochrones)
    paths = [
        save_png(draw(study), arguments.output / f"figure_{number:02d}_{name}.png")
        for number, (name, draw) in enumerate(with_progress("Figures", figures().items()), 1)
    ]
    print(*paths, sep="\n")
    with atomic_path(arguments.output / "values.json") as scratch:
        scratch.write_text(json.dumps(study.values, indent=2) + "\n")
    for name, value in study.values.items():
        print(f"{name}: {value}")
