"""Which baselines the pixel grid aliases."""

import numpy as np

from kernel_stage.base import Array
from kernel_stage.extraction._geometry import nominal_geometry
from kernel_stage.extraction._stamp import FULL_WINDOW
from kernel_stage.instruments import Instrument
from kernel_stage.optics import Cache, Geometry, Grid, KernelModel, ModelStar, Window, kernel_model

MIN_KERNELS = 10
_MAX_ALIAS = 0.02  # of the baseline's own amplitude
_PAPER_PITCH = 0.2 / 6.603464  # of the diameter


def grid_for(instrument: Instrument, window: Window, kind: str = "grey") -> Grid:
    """A finer grid would oversample the window, and a coarser one would alias within it."""
    pupil = instrument.pupil
    zoom = FULL_WINDOW * instrument.resolution_mas / window.radius_mas
    if kind == "binary":
        return Grid(round(_PAPER_PITCH * pupil.diameter_m * zoom, 4), grey=False)
    return Grid(round((pupil.cell_pitch_m or pupil.diameter_m / 25) * zoom, 4))


def leaked(frequencies_px: Array, window: Window, pixel_mas: float) -> Array:
    """The higher frequencies that the window mixes into these."""
    spread = 0.4 * pixel_mas / window.radius_mas
    return frequencies_px * (1 + spread / np.hypot(*frequencies_px.T))[:, None]


def aliased(star: ModelStar, geometry: Geometry, model: KernelModel, window: Window) -> Array:
    """For each baseline, whether too much of another frequency folds onto it."""
    frequencies = geometry.frequencies_px(model.baselines_m, star.band.mean_m)
    alias = star.alias(leaked(frequencies, window, geometry.pixel_mas))
    folded = alias > _MAX_ALIAS * np.abs(star.transfer(frequencies))
    return folded | (np.abs(frequencies).max(axis=1) >= 0.5)


def sampling_verdict(instrument: Instrument) -> str:
    """In a few words, whether and how well a mode can be used."""
    if instrument.fully_sampled:
        return "fully sampled"
    window = Window(round(FULL_WINDOW * instrument.resolution_mas, 3))
    model = kernel_model(instrument.pupil, grid_for(instrument, window), Cache())
    geometry = nominal_geometry(instrument.detector, 0)
    star = ModelStar(instrument.pupil, instrument.band, geometry.pixel_to_pupil_mas, 1)
    dropped = aliased(star, geometry, model, window)
    if len(model.keeping(~dropped).kernel) < MIN_KERNELS:
        return "undersampled, too much to use"
    return f"undersampled, {dropped.sum()} of {len(dropped)} baselines dropped"
