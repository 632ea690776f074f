"""`kernel-stage demo`."""

import argparse
import logging
from pathlib import Path
from typing import cast

from kernel_stage import KernelPhaseStep
from kernel_stage.instruments import find_instrument
from kernel_stage.product import Product
from kernel_stage.simulation import Companion, Scene, simulate

_TRUTH = Companion(separation_mas=220, position_angle_deg=305, contrast=150)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Its options."""
    parser.add_argument("--output", type=Path, default=Path("kernel-stage-demo"), help="a folder")


def run(arguments: argparse.Namespace) -> int:
    """Exits with 1 if the companion is not found."""
    folder = arguments.output
    scene = Scene(
        photons=5e7, companions=(_TRUTH,), roll_deg=40, offset_px=(0.2, -0.3), bad_pixels=20
    )
    target, calibrator = simulate(find_instrument("NIRISS", "F480M"), scene).write(folder)
    print("Simulated a binary and a calibrator in NIRISS F480M. Running the equivalent of\n")
    print(f"    strun kernel_phase {target} --calibrators={calibrator} --output_dir={folder}\n")
    logging.getLogger().handlers[0].setLevel(logging.ERROR)  # the summary below has the warnings
    step = KernelPhaseStep(
        calibrators=[calibrator], output_dir=str(folder), save_results=True, save_report=True
    )
    product = cast(Product, step.run(target))
    print(product.summary())
    found = product["detection"]["best_fit"]
    print(f"\n{'':22}{'truth':>8}{'found':>8}")
    for name, label in (
        ("separation_mas", "separation (mas)"),
        ("position_angle_deg", "position angle (deg)"),
        ("contrast", "contrast"),
    ):
        print(f"{label:22}{getattr(_TRUTH, name):8.1f}{found[name]:8.1f}")
    path = folder / product["meta"]["filename"]
    print(f"\nProduct: {path}\nReport:  {path.with_suffix('.html')}")
    return 0 if product["detection"]["detected"] else 1
