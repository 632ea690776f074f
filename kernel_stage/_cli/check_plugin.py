"""`kernel-stage check-plugin`."""

import argparse

from kernel_stage.simulation import check_plugin


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Its options."""
    parser.add_argument("name", help="of the plugin's entry point")


def run(arguments: argparse.Namespace) -> int:
    """Exits with 1 if there is a problem."""
    problems = check_plugin(arguments.name)
    for problem in problems:
        print(problem)
    print(f"{arguments.name}: {len(problems) or 'no'} problem(s) found")
    return 1 if problems else 0
