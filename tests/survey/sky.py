"""Simulated surveys: different stars behind one static wavefront, each with its own drift."""

from dataclasses import replace

import numpy as np

from kernel_stage.instruments import find_instrument
from kernel_stage.optics._wavefront import power_law
from kernel_stage.simulation import Scene, simulate

MODE = ("NIRISS", "F480M")
_SAMPLES = 128


def observed(index, mode=MODE, seed=0, **scene):
    """Star number `index`. Any two differ by 16 nm rms, and lie a degree apart on the sky."""
    return dithered(index, mode, seed, **scene)[0]


def dithered(index, mode=MODE, seed=0, noise_seed=0, **scene):
    """Each of its dithers."""
    instrument = find_instrument(*mode)

    def screen(*key):
        return power_law(instrument.pupil, _SAMPLES, 1, 2.5, np.random.default_rng(key))[
            0, 1:-1, 1:-1
        ]

    opd_nm = instrument.wavefront_nm * screen(seed, 0) + 16 / 2**0.5 * screen(seed, 1, index)
    options = {"photons": 5e7, "calibrators": 0, "seed": 100_000 * seed + index} | scene
    options["seed"] += noise_seed
    return [
        _named(star, index)
        for star in simulate(instrument, Scene(opd_nm=opd_nm, **options)).targets
    ]


def _named(star, index):
    ra_deg, header = float(index % 360), star.primary_header
    primary = {
        "TARGPROP": f"STAR{index}",
        "TARG_RA": ra_deg,
        "EXPMID": header["EXPSTART"] + index / 200,
    }
    return replace(
        star,
        primary_header=star.primary_header | primary,
        science_header=star.science_header | {"CRVAL1": ra_deg, "RA_REF": ra_deg},
    )
