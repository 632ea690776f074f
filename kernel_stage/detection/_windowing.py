"""What the window and the pixels do to a bright source's signature, beyond dimming it.

The plain signature is good to a few per cent. That is ample for a search, but a companion seen at
1000 sigma would leave a residual that passes for a second one. So fitted sources are drawn as
images and measured as the data were, and what is still uncertain joins the noise.
"""

import numpy as np

from kernel_stage.base import Array
from kernel_stage.detection._joint import build_problem
from kernel_stage.detection._problem import ANGLE, FLUX, SEPARATION, Block, Problem
from kernel_stage.extraction import View
from kernel_stage.instruments import Effect
from kernel_stage.noise import Dataset, Errors
from kernel_stage.optics import find_shift, recentred, sky_offset_mas

_CORRECTION_ERROR = 0.3  # of the correction, baseline by baseline: the model star is unaberrated
_FLOOR = 0.003  # of the flux, for distortion and the detector's own effects


def corrected(datasets: list[Dataset], problem: Problem, sources: Array) -> Problem:
    """The problem in which the plain signature of these sources is right within the noise."""
    corrections = []
    for block, dataset in zip(problem.blocks, datasets, strict=True):
        view, exposure = dataset.science.phases.view, dataset.science.stamp.exposure
        phases, sigma, colour = _correction(block, view, sources)
        kernel = view.setup.model.kernel
        # Exposures of one mode at one roll have the same error, so it does not average down.
        key = ("signature", exposure.instrument.mode, exposure.visit)
        effect = Effect(np.hstack([kernel * sigma, kernel @ colour.T]), 1.0, key)
        corrections.append((kernel @ phases, Errors.of([effect])))
    return build_problem(datasets, corrections)[0]


def _correction(block: Block, view: View, sources: Array) -> tuple[Array, Array, Array]:
    """Exact less plain Fourier phases (n,), their errors, and (sources, n) ones of colour."""
    real, imaginary, cos, sin = block.visibility(sources)
    plain, fluxes = real + 1j * imaginary, sources[:, FLUX + block.band]
    frequencies = view.frequencies_px
    offsets_mas = sky_offset_mas(sources[:, SEPARATION], sources[:, ANGLE])
    offsets_px = offsets_mas @ np.linalg.inv(view.geometry.pixel_to_sky_mas).T
    # The window was centred on the whole system, which is not quite on the primary.
    primary_px = -find_shift(plain, frequencies, np.abs(view.model.transfer(frequencies)))
    places_px = np.vstack([np.zeros(2), primary_px, primary_px + offsets_px])
    single, *stars = view.model_visibilities(places_px)
    exact = recentred(np.r_[1, fluxes] @ np.array(stars) / single, frequencies, primary_px)

    dimmed = (block.window(sources[:, SEPARATION]) * fluxes)[:, None] * (cos - 1j * sin)
    sigma = _CORRECTION_ERROR * np.abs(exact - plain) + _FLOOR * fluxes.sum()
    # A companion of another colour has its own transfer function, which differs most at the edge.
    colour = _colour_slope(view) * (dimmed / plain).imag
    return np.angle(exact / plain), sigma / np.abs(plain), colour


def _colour_slope(view: View) -> Array:
    """The relative change of amplitude when the mean wavelength moves by a tenth of the band."""
    band, frequencies = view.setup.instrument.band, view.frequencies_px
    redder, bluer = (
        view.model.transfer(frequencies * (1 + s * 0.1 * band.relative_width)) for s in (1, -1)
    )
    return (redder - bluer) / (np.abs(redder + bluer) + 1e-6)
