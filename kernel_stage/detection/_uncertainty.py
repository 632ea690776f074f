"""Errors of a fitted source that stay true inside lambda/D (paper 3.4)."""

from dataclasses import dataclass

import numpy as np

from kernel_stage.base import Array
from kernel_stage.detection._problem import ANGLE, FLUX, SEPARATION, Problem
from kernel_stage.detection._refine import refine

_POINTS = 20
_TURNING_FLUX = 0.27  # a close pair's signature, as f (1 - f) / (1 + f)**3, peaks here


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Of one source's parameters."""

    covariance: Array  # from the curvature at the best fit
    low: Array  # the profile likelihood's 68% interval
    high: Array


def uncertainty(problem: Problem, sources: Array, index: int, scale: float) -> Uncertainty:
    """Follow the valley along which separation and flux trade off, refitting all else.

    Across the valley the likelihood is Gaussian, so its width there completes each interval.
    """
    width = sources.shape[1]
    own = slice(index * width, (index + 1) * width)
    curvature = _curvatures(problem, sources[None])[0]
    covariance = scale**2 * _inverse(curvature)[own, own]
    starts = _along_valley(problem, sources[index], np.sqrt(covariance[SEPARATION, SEPARATION]))
    trials = np.repeat(sources[None], len(starts), axis=0)
    trials[:, index] = starts
    low, high = np.zeros_like(trials), np.full_like(trials, np.inf)
    low[..., ANGLE], high[..., FLUX:] = -np.inf, 1.0
    low[:, index, SEPARATION] = high[:, index, SEPARATION] = trials[:, index, SEPARATION]
    valley, gains = refine(problem, problem.data, trials, (low, high), 1e-3, 30)
    valley[..., ANGLE] = (
        (valley[..., ANGLE] - sources[:, ANGLE] + 180) % 360 - 180 + sources[:, ANGLE]
    )

    across = _curvatures(problem, valley)
    across[:, own.start, :] = across[:, :, own.start] = 0
    widths = scale * np.sqrt(np.einsum("kii->ki", _inverse(across))[:, own])
    order = np.argsort(valley[:, index, SEPARATION])
    table = np.c_[(gains[0] - gains) / scale**2, valley[:, index], widths][order]
    fine = np.arange(0, len(table) - 0.99, 0.05)
    depth, *columns = (np.interp(fine, np.arange(len(table)), column) for column in table.T)
    centres, spans = np.split(np.array(columns)[:, depth <= 1], 2)
    spans = spans * np.sqrt(1 - depth[depth <= 1].clip(0))
    return Uncertainty(covariance, (centres - spans).min(axis=1), (centres + spans).max(axis=1))


def _along_valley(problem: Problem, best: Array, sigma_mas: float) -> Array:
    """The best fit, then starts at other separations: near it, and if it is close, all over."""
    separation = best[SEPARATION]
    step_mas = min(3 * sigma_mas, 0.8 * separation)
    separations = separation + step_mas * np.r_[0, np.linspace(-1, 1, _POINTS)]
    starts = np.tile(best, (len(separations), 1))
    starts[:, SEPARATION] = separations
    resolution_mas = 1 / max(np.hypot(*block.frequencies.T).max() for block in problem.blocks)
    if separation > resolution_mas:
        return starts
    far = np.tile(best, (_POINTS, 1))
    far[:, SEPARATION] = np.geomspace(0.15, 1.5, _POINTS) * resolution_mas
    far[:, FLUX:] = np.minimum(best[FLUX:] * (separation / far[:, :1]) ** 3, _TURNING_FLUX / 2)
    return np.vstack([starts, far[np.abs(far[:, SEPARATION] - separation) > step_mas]])


def _curvatures(problem: Problem, sources: Array) -> Array:
    _, slopes = problem.signature_and_slopes(sources)
    return slopes @ slopes.transpose(0, 2, 1)


def _inverse(matrices: Array) -> Array:
    """Of matrices whose parameters have very different units; zero for one with no effect."""
    diagonal = np.einsum("...ii->...i", matrices)
    unit = np.where(diagonal > 0, 1 / np.sqrt(diagonal + 1e-300), 0)
    units = unit[..., :, None] * unit[..., None, :]
    return np.linalg.inv(matrices * units + 1e-12 * np.eye(unit.shape[-1])) * units
