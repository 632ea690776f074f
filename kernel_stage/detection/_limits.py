"""Contrast limits: the faintest source whose signature is as long as each test needs."""

import numpy as np

from kernel_stage.base import Array
from kernel_stage.detection._problem import Problem
from kernel_stage.detection._region import Region
from kernel_stage.optics import sky_offset_mas

ANGLES_DEG = np.arange(0.0, 360.0, 5.0)
_LINEAR_FLUX = 0.01
_FLUXES = np.geomspace(_LINEAR_FLUX, 0.9, 12)
_ROUND_STEPS = np.outer([1, 10, 100], [1, 2, 2.5, 5]).ravel()
_CHUNK = 720


def limit_separations(region: Region) -> Array:
    """The region's edges, and round numbers between them about lambda/6D apart."""
    wanted = max(region.resolution_mas / 6, (region.outer_mas - region.inner_mas) / 60)
    step = _ROUND_STEPS[np.abs(np.log(_ROUND_STEPS / wanted)).argmin()]
    between = np.arange(step, region.outer_mas - step / 10, step)
    return np.r_[
        region.inner_mas, between[between > region.inner_mas + step / 10], region.outer_mas
    ]


def contrast_limits(
    problem: Problem, known: Array, separations_mas: Array, amplitudes: Array, bands: Array
) -> Array:
    """(amplitudes, separations, angles) contrasts at which |x| reaches each amplitude.

    The source has the same contrast in the `bands` marked true, and no light in the others.
    The contrast is 1 where no companion is bright enough.
    """
    places = np.stack(np.meshgrid(separations_mas, ANGLES_DEG, indexing="ij"), -1).reshape(-1, 2)
    offsets = sky_offset_mas(*places.T)
    norms = np.concatenate(
        [
            np.linalg.norm(problem.templates(chunk, known)[:, bands].sum(axis=1), axis=1)
            for chunk in np.split(offsets, range(_CHUNK, len(offsets), _CHUNK))
        ]
    )
    fluxes = amplitudes[:, None] / np.maximum(norms.astype(float), 1e-30)
    bright = np.flatnonzero((fluxes > _LINEAR_FLUX).any(axis=0))
    if len(bright):
        lengths = _lengths(problem, known, places[bright], bands, amplitudes.max())
        for row, amplitude in zip(fluxes, amplitudes, strict=True):
            row[bright] = np.where(
                lengths[0] < amplitude, _crossing(lengths, amplitude), row[bright]
            )
    return (1 / fluxes.clip(1e-30, 1)).reshape(len(amplitudes), len(separations_mas), -1)


def _lengths(problem: Problem, known: Array, places: Array, bands: Array, enough: float) -> Array:
    """(fluxes, places) |x| of the exact model, for each place until it is long enough."""
    base = problem.signature(known[None]).astype(np.float32)
    lengths, open_places = np.zeros((len(_FLUXES), len(places))), np.arange(len(places))
    for row, flux in zip(lengths, _FLUXES, strict=True):
        added = np.c_[places[open_places], np.tile(flux * bands, (len(open_places), 1))]
        sources = np.concatenate([np.tile(known, (len(added), 1, 1)), added[:, None]], axis=1)
        row[open_places] = np.linalg.norm(
            problem.signature(sources.astype(np.float32)) - base, axis=1
        )
        open_places = open_places[row[open_places] < enough]
        if not len(open_places):
            break
    return lengths


def _crossing(lengths: Array, amplitude: float) -> Array:
    """The first flux at which each column reaches the amplitude, or 1."""
    above = (lengths >= amplitude).argmax(axis=0).clip(1)
    low, high = (
        np.log(np.take_along_axis(lengths, i[None], 0)[0] + 1e-30) for i in (above - 1, above)
    )
    share = (np.log(amplitude + 1e-30) - low) / np.maximum(high - low, 1e-12)
    flux = _FLUXES[above - 1] * (_FLUXES[1] / _FLUXES[0]) ** share.clip(0, 1)
    return np.where((lengths >= amplitude).any(axis=0), flux, 1.0)
