"""A sample of companion signatures, to judge an error by what it does to the search."""

from dataclasses import replace

import numpy as np

from kernel_stage.base import RAD_PER_MAS, Array
from kernel_stage.extraction import Setup
from kernel_stage.noise._effects import Errors
from kernel_stage.noise._whitening import inverse_root
from kernel_stage.optics import sky_offset_mas

_RINGS = np.array([0.7, 1.0, 1.4, 2.0, 2.8])  # lambda/D: where kernel phases beat other methods


def faint_signatures(setup: Setup, offsets_mas: Array) -> Array:
    """(k, p) kernel phases per unit flux of faint companions at offsets in the pupil's frame."""
    frequencies = setup.model.baselines_m * RAD_PER_MAS / setup.instrument.band.mean_m
    return -np.sin(2 * np.pi * offsets_mas @ frequencies.T) @ setup.model.kernel.T


def flux_estimators(setup: Setup, covariance: Array) -> Array:
    """(k, p) best linear estimators of those companions' fluxes, each of unit variance."""
    separations_mas = _RINGS[:, None] * setup.instrument.resolution_mas
    offsets_mas = sky_offset_mas(separations_mas, np.arange(0, 180, 15)).reshape(-1, 2)
    root = inverse_root(covariance)
    whitened = faint_signatures(setup, offsets_mas) @ root.T
    return whitened / np.linalg.norm(whitened, axis=1, keepdims=True) @ root


def seen_by(estimators: Array, errors: Errors) -> Errors:
    """The errors of those estimates."""
    private = errors.private
    if isinstance(private, np.ndarray):
        private = estimators @ private @ estimators.T
    shared = tuple(replace(effect, factor=estimators @ effect.factor) for effect in errors.shared)
    return Errors(private, shared)
