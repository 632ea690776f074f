"""`kernel-stage masses`."""

import argparse
from pathlib import Path

from kernel_stage.masses import mass_limits
from kernel_stage.product import open_product_or_plan, write_table
from kernel_stage.report import plot_mass_limits, save_png


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Its options."""
    parser.add_argument("product", type=Path, help="a product or a plan")
    parser.add_argument("--isochrones", type=Path, required=True, help="AMES, ATMO, ECSV or CSV")
    parser.add_argument("--parallax-mas", type=float, required=True)
    parser.add_argument("--age-gyr", type=float, required=True)
    primary = parser.add_mutually_exclusive_group(required=True)
    primary.add_argument("--primary-mass-mjup", type=float, help="in Jupiter masses")
    primary.add_argument("--primary-magnitude", type=float, help="apparent, in the band")
    parser.add_argument("--filter", help="one of the product's; by default the reddest")
    parser.add_argument("--column", help="the isochrones' magnitudes; by default the filter's")
    parser.add_argument("-o", "--output", type=Path, help="an ECSV file; by default beside it")


def run(arguments: argparse.Namespace) -> None:
    """Prints the table, and writes it and its figure."""
    names = (
        "parallax_mas",
        "age_gyr",
        "primary_mass_mjup",
        "primary_magnitude",
        "filter",
        "column",
    )
    options = {name: getattr(arguments, name) for name in names}
    table = mass_limits(open_product_or_plan(arguments.product), arguments.isochrones, **options)
    output = arguments.output or arguments.product.with_name(f"{arguments.product.stem}_masses")
    figure, (lightest, heaviest) = plot_mass_limits(table), table.meta["grid_mjup"]
    print(f"Column {table.meta['column']} of {table.meta['isochrones']}")
    print(f"{'mas':>6}{'au':>8}{'contrast':>10}  Jupiter masses")
    off_grid = {
        "below-grid": f"below the grid's lightest, {lightest:.3g}",
        "above-grid": f"above the grid's heaviest, {heaviest:.3g}",
        "no-limit": "no limit",
    }
    for separation_mas, separation_au, contrast, mass_mjup, status in table.iterrows():
        mass = off_grid.get(status, f"{mass_mjup:.3g}")
        print(f"{separation_mas:6.0f}{separation_au:8.2f}{contrast:10.0f}  {mass}")
    print(f"Table: {write_table(table, output.with_suffix('.ecsv'), {})}")
    print(f"Figure: {save_png(figure, output.with_suffix('.png'))}")
