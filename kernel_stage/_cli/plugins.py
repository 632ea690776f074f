"""`kernel-stage plugins`."""

import argparse
from collections import defaultdict

from kernel_stage.extraction import sampling_verdict
from kernel_stage.instruments import Instrument, registry


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has no options."""


def run(arguments: argparse.Namespace) -> int:
    """One row for each instrument, filter and pupil; a broken plugin is named at the end."""
    plugins = registry()
    rows = [("plugin", "instrument", "filter", "pupil", "lambda/D (mas)", "sampling", "detectors")]
    owners: dict[str, list[str]] = defaultdict(list)
    for name, modes in plugins.modes.items():
        by_mode: dict[str, list[Instrument]] = defaultdict(list)
        for mode in modes:
            by_mode[mode.mode].append(mode)
        for label, same in by_mode.items():
            owners[label].append(name)
            coarsest = max(same, key=lambda mode: max(mode.detector.pixel_mas))
            rows.append(
                (
                    f"{name} {plugins.versions[name]}",
                    coarsest.name,
                    coarsest.band.name,
                    coarsest.pupil_name,
                    f"{coarsest.resolution_mas:.0f}",
                    sampling_verdict(coarsest),
                    " ".join(mode.detector.name for mode in same),
                )
            )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )
    for label, names in owners.items():
        if len(names) > 1:
            print(f"{label} is claimed by {' and '.join(names)}. Choose with --plugin=NAME.")
    for name, why in plugins.failures.items():
        print(f"The plugin {name} is broken: {why}")
    return 0
