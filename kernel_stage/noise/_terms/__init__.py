"""The built-in terms of the error budget, one module each."""

from collections.abc import Callable

from kernel_stage.instruments import Effect
from kernel_stage.noise._context import Context
from kernel_stage.noise._terms import (
    bad_pixels,
    drift,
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

TERMS: dict[str, Callable[[Context], list[Effect]]] = {
    "photon": pixels.photon,
    "read": pixels.read,
    "second_order": pixels.second_order,
    "stripes": stripes.stripes,
    "flat": flat.flat,
    "bad_pixels": bad_pixels.bad_pixels,
    "ramps": ramps.ramps,
    "drift": drift.drift,
    "sky": sky.sky,
    "spectrum": spectrum.spectrum,
    "position": position.position,
    "jitter": jitter.jitter,
    "well_depth": well_depth.well_depth,
}
