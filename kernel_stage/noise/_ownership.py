"""Whose companion it is. A calibrator's shows in the target at the opposite angle."""

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise._calibration import Dataset

_SIGMAS = 3.0


def belongs_to_calibrator(dataset: Dataset, offsets_mas: Array, fluxes: Array, index: int) -> bool:
    """Whether the target's own, uncalibrated phases clearly lack one of the sources found.

    The whole static wavefront is then noise, so only a fairly bright companion can be judged.
    """
    setup, view = dataset.calibration.setup, dataset.science.phases.view
    if not dataset.calibration.members:
        return False
    turns = view.geometry.sky_frequencies(view.frequencies_px) @ offsets_mas.T
    waves = fluxes * setup.window(np.hypot(*offsets_mas.T)) * np.exp(-2j * np.pi * turns)
    others = setup.model.kernel @ np.angle(1 + np.delete(waves, index, axis=1).sum(axis=1))
    signature = setup.model.kernel @ np.angle(1 + waves.sum(axis=1)) - others
    static = setup.instrument.wavefront_nm * setup.drift_factor()
    covariance = dataset.science.total().covariance(len(signature)) + static @ static.T
    weights = np.linalg.solve(covariance, signature)
    energy = float(weights @ signature)
    share = weights @ (dataset.science.phases.kernel_phases - others) / max(energy, 1e-300)
    return bool(share < 0.5 and (1 - share) * np.sqrt(energy) > _SIGMAS)
