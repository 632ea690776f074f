"""`kernel-stage associate`."""

import argparse
import json
import sys
from pathlib import Path

from kernel_stage.base import KernelPhaseError, atomic_path
from kernel_stage.reading import build_association, expand_paths


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Its options."""
    parser.add_argument(
        "files", nargs="+", help="exposures of targets and calibrators, globs or folders"
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("kerphase_asn.json"), help="[%(default)s]"
    )
    parser.add_argument(
        "--calibrators", nargs="+", default=[], help="calibrator files that lack IS_PSF, or globs"
    )
    parser.add_argument(
        "--calibrator-star",
        action="append",
        default=[],
        metavar="NAME",
        help="the TARGPROP of a calibrator; may be repeated",
    )


def run(arguments: argparse.Namespace) -> None:
    """Prints each product, and what does not match."""
    output = arguments.output
    if output.suffix.lower() != ".json":
        raise KernelPhaseError(f"{output}: an association's name must end in .json.")
    files, calibrators = expand_paths(arguments.files), expand_paths(arguments.calibrators)
    tree, remarks = build_association(files, output.parent, calibrators, arguments.calibrator_star)
    with atomic_path(output) as scratch:
        scratch.write_text(json.dumps(tree, indent=2) + "\n")
    for product in tree["products"]:
        roles = [member["exptype"] for member in product["members"]]
        print(f"{product['name']}: {roles.count('science')} science, {roles.count('psf')} psf")
    for remark in remarks:
        print(f"Warning: {remark}", file=sys.stderr)
    print(f"Wrote {output}")
