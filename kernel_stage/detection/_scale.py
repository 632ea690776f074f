"""The last guard: scaling the noise up where the residual says that the budget is too small."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from kernel_stage._types import Array
from kernel_stage.detection._problem import Problem
from kernel_stage.detection._region import Region

_SIGNIFICANCE = 0.01
_ZONES = (2.0, 3.5)  # lambda/D


@dataclass(frozen=True)
class Scale:
    """The factor on every standard deviation, and the degrees of freedom behind it."""

    factor: float = 1.0
    dof: float = math.inf


def noise_scale(problem: Problem, sources: Array, region: Region) -> Scale:
    """The largest significant excess of the residual after fitting `sources`.

    What a budget misses is mostly near the core, where companions are sought, and the many kernel
    phases that see only the wings would dilute it. So zones near the core are tested too.
    """
    residual = problem.residual(sources)
    blind = problem.blind_to(sources)
    tests = [(float(residual @ residual), len(residual) - sources.size)]
    for zone in _ZONES:
        basis = _zone_basis(blind, zone * region.resolution_mas, region.resolution_mas)
        tests.append((float(np.sum((basis @ residual) ** 2)), len(basis)))
    scales = [
        Scale(math.sqrt(energy / dof), dof)
        for energy, dof in tests
        if dof > 0 and special.chdtrc(dof, energy) < _SIGNIFICANCE / len(tests)
    ]
    return max(scales, key=lambda scale: scale.factor, default=Scale())


def _zone_basis(problem: Problem, radius_mas: float, resolution_mas: float) -> Array:
    """Orthonormal rows that span the signatures of faint sources within a radius."""
    zone = Region(0.3 * resolution_mas, radius_mas, resolution_mas / 3, resolution_mas)
    templates = problem.templates(zone.half_mas, problem.no_sources).astype(float)
    templates = templates.reshape(-1, templates.shape[-1])
    templates /= np.linalg.norm(templates, axis=1, keepdims=True) + 1e-300
    values, vectors = np.linalg.eigh(templates @ templates.T)
    keep = values > 0.1
    return (vectors[:, keep] / np.sqrt(values[keep])).T @ templates
