"""What the residual says of the budget: the last guard, and the width of a fit's errors."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from kernel_stage.base import Array
from kernel_stage.detection._block import SEPARATION
from kernel_stage.detection._problem import Problem
from kernel_stage.detection._region import INNER, Region

_SIGNIFICANCE = 0.01
_DOUBT = 0.2
_ZONE_EDGE = 4.0  # lambda/D
_NARROWEST = 0.6  # an error that mimics the companion leaves no trace in the residual


@dataclass(frozen=True)
class Scale:
    """The factor on every standard deviation, and the degrees of freedom behind it."""

    factor: float = 1.0
    dof: float = math.inf
    zones: tuple[float, ...] = ()  # the scatter of the residual's map, from the inside out
    leak: float = 0.0  # the drift's share of the variance of a companion's flux

    def chance(self, true_factor: float) -> float:
        """The probability of an estimate this large."""
        return float(special.chdtrc(self.dof, self.dof * (self.factor / true_factor) ** 2))


def noise_scale(problem: Problem, sources: Array, region: Region) -> Scale:
    """The excess of the residual after fitting `sources`, if it is significant.

    What a budget misses is rarely white. If it resembles companions, the many observables that
    do not would dilute it, so the variance of the residual's map is tested too, zone by zone.
    """
    residual = problem.residual(sources)
    dof = max(len(residual) - sources.size, 1)
    whole = Scale(math.sqrt(residual @ residual / dof), dof)
    zones = _zone_scales(problem.blind_to(sources), residual, region)
    leak = min((comparison.leak for comparison in problem.comparisons), default=0.0)
    seen = tuple(zone.factor for zone in zones)
    if whole.chance(1) > _SIGNIFICANCE and all(z.chance(1) > _SIGNIFICANCE / 4 for z in zones):
        return Scale(zones=seen, leak=leak)
    # The budget is now known to be too small, so a zone needs less evidence to raise it further.
    level = max(whole.factor, 1.0)
    worse = [zone for zone in zones if zone.chance(level) < _DOUBT]
    return replace(
        max([Scale(level, dof), *worse], key=lambda scale: scale.factor), zones=seen, leak=leak
    )


def narrowing(scale: Scale, source: Array, region: Region) -> float:
    """The factor, at most 1, on a source's errors where the drift was milder than the budget's.

    The budget allows for a bad kind of drift, as a false-alarm rate must, but an error should be
    true for the drift that happened. The residual's map around the source shows that. Only the
    drift's share of the variance may go.
    """
    is_inner = source[SEPARATION] < _ZONE_EDGE * region.resolution_mas
    floor = max(_NARROWEST, math.sqrt(max(1 - scale.leak, 0)))
    return float(np.clip(scale.zones[0 if is_inner else -1], floor, 1))


def _zone_scales(problem: Problem, residual: Array, region: Region) -> list[Scale]:
    resolution_mas = region.resolution_mas
    outer_mas = max(region.outer_mas, _ZONE_EDGE * resolution_mas)
    grid = Region(
        INNER * resolution_mas, outer_mas, max(resolution_mas / 2.2, outer_mas / 15), resolution_mas
    )
    # Kernel phases are the same at the opposite point, but for their sign.
    offsets_mas = grid.half_mas if problem.only_phases else grid.offsets_mas
    templates = problem.templates(grid.half_mas, problem.no_sources)[: len(offsets_mas)]
    templates /= np.linalg.norm(templates, axis=-1, keepdims=True) + 1e-30
    inner = np.hypot(*offsets_mas.T) < 1.001 * _ZONE_EDGE * resolution_mas
    scales = []
    for members in (inner, ~inner):
        zone = templates[members].reshape(-1, len(residual))
        if zone.any():
            # Neighbouring points overlap, so a zone holds fewer independent values than points.
            independent = len(zone) ** 2 / float(np.sum((zone @ zone.T) ** 2))
            scales.append(
                Scale(math.sqrt(np.mean((zone @ residual.astype(np.float32)) ** 2)), independent)
            )
    return scales
