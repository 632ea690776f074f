"""The built-in terms of the error budget, one module each. The drift is in `_drift.py`."""

from collections.abc import Callable

from kernel_stage.noise._budget import Budget
from kernel_stage.noise._context import Context
from kernel_stage.noise._terms import (
    bad_pixels,
    cross,
    envelope,
    flat,
    jitter,
    pixels,
    position,
    ramps,
    sky,
    spectrum,
    stripes,
    well_depth,
)

TERMS: dict[str, Callable[[Context], Budget]] = {
    "photon": pixels.photon,
    "read": pixels.read,
    "stripes": stripes.stripes,
    "flat": flat.flat,
    "envelope": envelope.envelope,
    "bad_pixels": bad_pixels.bad_pixels,
    "ramps": ramps.ramps,
    "cross": cross.cross,
    "sky": sky.sky,
    "spectrum": spectrum.spectrum,
    "position": position.position,
    "jitter": jitter.jitter,
    "well_depth": well_depth.well_depth,
}
