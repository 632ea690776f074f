"""The built-in terms of the error budget, one module each, with their priors.

A term is a function that returns errors of the (n,) ratio of a star's visibilities to the model
star's. `TERMS` are those of one exposure. The others belong to the difference of a target and its
reference, and `Dataset.differences` gathers them. One that sets a real star apart from the model
star belongs in the blended reference's `_Deviation` too.
"""

from collections.abc import Callable

from kernel_stage.noise._errors import Budget
from kernel_stage.noise.terms import (
    bad_pixels,
    flat,
    jitter,
    pattern,
    pixels,
    position,
    ramps,
    sky,
    spectrum,
    stripes,
    well_depth,
)
from kernel_stage.noise.terms._context import Context

TERMS: tuple[Callable[[Context], Budget], ...] = (
    pixels.photon,
    pixels.read,
    pattern.pattern,
    stripes.stripes,
    flat.flat,
    bad_pixels.bad_pixels,
    ramps.ramps,
    sky.sky,
    spectrum.spectrum,
    position.position,
    jitter.jitter,
    well_depth.well_depth,
)
