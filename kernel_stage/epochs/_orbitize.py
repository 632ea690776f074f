"""Positions in the columns that orbitize! reads."""

import numpy as np
from astropy.table import Table

from kernel_stage.epochs._positions import Position, Track
from kernel_stage.optics import polar, sky_offset_mas


def orbitize_table(tracks: list[Track]) -> Table:
    """A row for each object and date: MJD, mas and degrees east of north."""
    return Table(
        [_row(number, position) for number, track in enumerate(tracks, 1) for position in track]
    )


def _row(number: int, position: Position) -> dict[str, float]:
    separation_mas, angle_deg = map(float, polar(position.offset_mas))
    outwards, around = sky_offset_mas(1.0, np.array([angle_deg, angle_deg + 90]))
    to_polar = np.array([outwards, np.degrees(around / separation_mas)])
    covariance = to_polar @ position.covariance_mas2 @ to_polar.T
    errors = np.sqrt(np.diag(covariance))
    return {
        "epoch": position.mjd,
        "object": number,
        "sep": separation_mas,
        "sep_err": errors[0],
        "pa": angle_deg,
        "pa_err": errors[1],
        "seppa_corr": covariance[0, 1] / errors.prod(),
        "modulo_180": int(position.ambiguous),
    }
