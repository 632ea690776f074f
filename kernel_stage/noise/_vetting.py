"""The leave-one-out test that finds a calibrator with a companion."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from kernel_stage.base import Array, Notice
from kernel_stage.extraction import Setup
from kernel_stage.noise._context import ModeContext
from kernel_stage.noise._effects import combine
from kernel_stage.noise._measurement import Measurement
from kernel_stage.noise._probes import faint_signatures
from kernel_stage.noise._whitening import inverse_root
from kernel_stage.optics import polar

_FALSE_REJECTION = 1e-3  # for each calibrator, at most


@dataclass(frozen=True)
class _Suspicion:
    """The best companion in one calibrator's difference from the others."""

    sigma: float
    point: int
    flux: float
    is_significant: bool


def vet(
    library: list[Measurement], setup: Setup, mode: ModeContext
) -> tuple[list[Measurement], list[Notice]]:
    """The calibrators that are single as far as they can tell of each other.

    A star has one vote, or a binary's dithers would outvote the single stars. Exposures under one
    name are tested against each other first, since a name may be missing or used twice.
    """
    if len(library) < 2:
        return library, []
    stars: dict[str, list[Measurement]] = {}
    for measurement in library:
        stars.setdefault(measurement.stamp.exposure.star, []).append(measurement)
    notices: list[Notice] = []
    groups = [_singles([[m] for m in own], setup, mode, notices) for own in stars.values()]
    kept = _singles(groups, setup, mode, notices)
    return [measurement for measurement in library if measurement in kept], notices


def _singles(
    groups: list[list[Measurement]], setup: Setup, mode: ModeContext, notices: list[Notice]
) -> list[Measurement]:
    """The members of the groups whose mean shows no companion against the other groups."""
    if len(groups) < 2:
        return groups[0]
    offsets_mas = _grid(setup)
    signatures = faint_signatures(setup, offsets_mas).astype(np.float32)
    rings = (polar(offsets_mas)[0] / (1.5 * setup.instrument.resolution_mas)).astype(int)
    size = signatures.shape[1]
    covariances = [combine((1 / len(g), m.total()) for m in g).covariance(size) for g in groups]
    phases = np.array([np.mean([m.phases.kernel_phases for m in g], axis=0) for g in groups])
    kept = list(range(len(groups)))
    while len(kept) > 1:
        found = _leave_one_out(phases[kept], [covariances[i] for i in kept], signatures, rings)
        suspects = {i: s for i, s in zip(kept, found, strict=True) if s.is_significant}
        if not suspects:
            break
        worst = max(suspects, key=lambda i: suspects[i].sigma)
        # A binary makes the others look like its mirror image. A majority settles who has the
        # companion, and failing that the raw phases, which a single star keeps near zero.
        rivals = [i for i in suspects if suspects[i].sigma > 0.7 * suspects[worst].sigma]
        if len(rivals) > 1:
            static = setup.instrument.wavefront_nm**2 * mode.drift_factor @ mode.drift_factor.T
            root = inverse_root(covariances[worst] + static)
            signature = root @ signatures[suspects[worst].point]
            worst = max(rivals, key=lambda i: abs(signature @ root @ phases[i]))
        kept.remove(worst)
        notices += [_set_aside(member, suspects[worst], offsets_mas) for member in groups[worst]]
    return [member for i in kept for member in groups[i]]


def _grid(setup: Setup) -> Array:
    """Half of the search area; the other half has the opposite signatures."""
    step = setup.instrument.resolution_mas / 3
    reach = int(setup.reach_mas / step)
    points = np.mgrid[0 : reach + 1, -reach : reach + 1].reshape(2, -1).T
    inside = (np.hypot(*points.T) <= reach) & ((points[:, 0] > 0) | (points[:, 1] > 0))
    return points[inside] * step


def _leave_one_out(
    phases: Array, covariances: list[Array], signatures: Array, rings: Array
) -> list[_Suspicion]:
    weights = np.array([1 / np.median(np.diag(covariance)) for covariance in covariances])
    pooled = sum(w**2 * covariance for w, covariance in zip(weights, covariances, strict=True))
    maps = []
    for own, weight, covariance in zip(phases, weights, covariances, strict=True):
        rest = weights.sum() - weight
        difference = own - (weights @ phases - weight * own) / rest
        root = inverse_root(covariance + (pooled - weight**2 * covariance) / rest**2)
        templates, whitened = signatures @ root.T.astype(np.float32), root @ difference
        norms = np.linalg.norm(templates, axis=1)
        maps.append((templates @ whitened / norms, norms, whitened))
    usual = _usual_spread(np.array([scores for scores, _, _ in maps]), rings)
    return [_best_companion(*parts, usual) for parts in maps]


def _usual_spread(scores: Array, rings: Array) -> Array:
    """At each point, how much the typical calibrator's map scatters at that separation.

    Where the budget is too small, every calibrator would otherwise look double.
    """
    if len(scores) < 3:
        return np.ones(len(rings))
    squares = (scores - np.median(scores, axis=0)) ** 2
    by_ring = [np.bincount(rings, row) / np.bincount(rings).clip(1) for row in squares]
    return np.sqrt(np.median(by_ring, axis=0).clip(1))[rings]


def _best_companion(scores: Array, norms: Array, whitened: Array, usual: Array) -> _Suspicion:
    dof = len(whitened) - 3
    residual = np.sqrt(max(whitened @ whitened - np.max(scores**2), 0) / dof)
    # Systematic errors favour the signatures' directions, so the map's own spread counts too.
    sigmas = np.abs(scores) / np.maximum(usual, max(residual, 1.4826 * np.median(np.abs(scores))))
    point = int(sigmas.argmax())
    significant = 2 * len(scores) * special.stdtr(dof, -sigmas[point]) < _FALSE_REJECTION
    flux = float(scores[point] / norms[point])
    return _Suspicion(float(sigmas[point]), point, flux, bool(significant))


def _set_aside(measurement: Measurement, suspicion: _Suspicion, offsets_mas: Array) -> Notice:
    separation_mas, _ = polar(offsets_mas[suspicion.point])
    return measurement.stamp.exposure.notice(
        "calibrator-binary",
        f"was set aside: against the other calibrators it shows a companion near "
        f"{separation_mas:.0f} mas, of contrast about {1 / abs(suspicion.flux):.0f} "
        f"({suspicion.sigma:.0f} sigma).",
    )
