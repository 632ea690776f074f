"""Whether a detection is a point source like the star, and whether it stays with the sky."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from kernel_stage.base import Array
from kernel_stage.detection._block import FLUX, SEPARATION, offsets_of
from kernel_stage.detection._detect import Detection
from kernel_stage.detection._problem import Problem
from kernel_stage.noise import Comparison, Measurement, divided, seen_by

_WIDTHS = np.array(
    [0.15, 0.3, 0.6, 1.0]
)  # lambda/D rms, of a galaxy, or of a patch of the detector
_RADII = np.array([0.7, 1.1])  # lambda/D, of a patch with an edge
_BLOB_STEP = 0.35  # lambda/D
_LINEAR_FLUX = 0.05
_SIGMAS = 3.0  # over all those shapes, a point source passes this about once in 200
_LEAST_SHARE = 0.3  # of the flux in another shape: the model's own errors can give less
_TOGETHER = 2.5  # lambda/D: one blob may have been fitted as several points this close
_SMOOTH_FLUX = 0.3
_MISSING = 0.35  # of the flux: an exposure that shows less does not have the source


@dataclass(frozen=True)
class Sighting:
    """A source's flux in one exposure, over its flux in all."""

    member: Measurement
    share: float
    error: float

    @property
    def is_seen(self) -> bool:
        """Whether this exposure has it by itself."""
        return self.share > max(_MISSING, _SIGMAS * self.error)

    def is_missing(self, among: int) -> bool:
        """Whether this exposure lacks it, beyond what one of so many could by chance."""
        return (
            self.share < _MISSING and 1 - self.share > (_SIGMAS + 0.3 * np.log(among)) * self.error
        )


def misshapen_sigma(found: Detection, index: int) -> float:
    """How much better a blob fits than this accepted point source; 0 if it is not significant."""
    problem, sources = found.accepted.problem, found.accepted.sources
    gaps_mas = np.hypot(*(offsets_of(sources) - offsets_of(sources[index])).T)
    strengths = np.array([origin.statistic for origin in found.accepted.origins])
    is_part = (gaps_mas < _TOGETHER * found.region.resolution_mas) & (strengths < strengths[index])
    kept, blind = sources[~is_part], problem.blind_to(sources[~is_part])
    residual, source = blind.residual(kept), sources[index]
    as_points = residual @ residual - np.sum(blind.residual(sources) ** 2)
    shapes = _shapes(blind, offsets_of(source)[None], kept, source[FLUX:])
    lengths = np.linalg.norm(shapes, axis=1)
    gain = (
        np.where(
            shapes @ residual > _LEAST_SHARE * lengths**2, shapes @ residual / lengths, 0
        ).max()
        ** 2
    )
    if source[FLUX:].max() < _LINEAR_FLUX:
        # A point may have settled on a blob's rim, so blobs are tried in its place too.
        others = sources[~is_part & (gaps_mas > 0)]
        gain = max(
            gain,
            _blob_gain(problem.blind_to(others), source, others) + np.sum(residual**2),
        )
    sigma = np.sqrt(gain)
    return float(sigma) if sigma > _SIGMAS and gain > 0.6 * as_points else 0.0


def _blob_gain(problem: Problem, source: Array, others: Array) -> float:
    """Minus the least chi-square with one blob near this source."""
    steps = np.mgrid[-3:4, -3:4].reshape(2, -1).T * _BLOB_STEP * problem.blocks[0].resolution_mas
    offsets_mas = (offsets_of(source) + steps).astype(np.float32)
    shapes, residual = (
        _shapes(problem, offsets_mas, others, source[FLUX:]),
        problem.residual(others),
    )
    scores = shapes @ residual / (np.linalg.norm(shapes, axis=1) + 1e-30)
    return float(scores.max().clip(0) ** 2 - residual @ residual)


def _shapes(problem: Problem, offsets_mas: Array, known: Array, fluxes: Array) -> Array:
    """(k, m) signatures of blobs with about a source's peak, on the sky and on the detector."""
    parts = []
    for block, comparison in zip(problem.blocks, problem.comparisons, strict=True):
        transfer = comparison.dataset.science.view.unaliased
        frequencies = np.hypot(*block.frequencies.T) * block.resolution_mas
        blurs = np.exp(-2 * (np.pi * _WIDTHS[:, None] * frequencies) ** 2)
        sharp = transfer.clip(0, 0.02) / 0.02 / transfer.clip(0.02)  # a detector's has no rings
        discs = 2 * special.j1(radians := 2 * np.pi * _RADII[:, None] * frequencies) / radians
        shapes = np.vstack([blurs[:-1], blurs * sharp, discs * sharp])
        shapes /= (shapes @ transfer**2 / np.sum(transfer**2))[:, None].clip(0.2)
        shapes = (fluxes[block.band] * shapes).astype(offsets_mas.dtype)
        parts.append(
            block.faint(offsets_mas[:, None], known, shapes).reshape(-1, len(block.operator))
        )
    return problem.join(parts)


def sightings(found: Detection, index: int) -> list[Sighting]:
    """Of an accepted source, in each exposure that can tell by itself."""
    problem, sources = found.accepted.problem, found.accepted.sources
    source, seen = sources[index], []
    if source[SEPARATION] < 0.7 * found.region.resolution_mas or source[FLUX:].max() > 0.1:
        return []  # each exposure's own centre and flux would then matter
    for block, comparison in zip(problem.blocks, problem.comparisons, strict=True):
        science = comparison.dataset.science
        change = comparison.faint_sources(offsets_of(source)[None]) * source[FLUX + block.band]
        white = comparison.root @ comparison.observed(change[:, 0])
        if not science.undoes_aliasing and white.any():
            probe = comparison.observed.filters(white @ comparison.root / (white @ white))
            common = 1 / (white @ white)
            seen += [_sighting(comparison, m, probe, common) for m in science.members]
    return seen


def _sighting(comparison: Comparison, member: Measurement, probe: Array, common: float) -> Sighting:
    science = comparison.dataset.science
    own = comparison.residual + (member.seen.ratio - science.ratio) / comparison.expected
    variance = common
    if len(science.members) > 1:
        variance += seen_by(
            probe[None],
            divided(
                comparison.variances.applied(member.budget),
                comparison.expected,
                comparison.observed.name,
            ),
        )
    return Sighting(member, 1 + float((probe.conj() @ own).real), float(np.sqrt(variance)))


def share_in(other: Detection, sources: Array, index: int) -> tuple[float, float]:
    """How much of one of these sources another search's data show, and the error of that.

    The phases of a bright pair jump at its fringes' nulls, so they are not judged.
    """
    if sources[:, FLUX:].max() > _SMOOTH_FLUX:
        return 1.0, np.inf
    others = np.delete(sources, index, axis=0)
    problem = other.best.problem.blind_to(others)
    residual = problem.residual(others)
    signature = residual - problem.residual(sources)
    length = float(np.linalg.norm(signature)) + 1e-30
    return float(signature @ residual) / length**2, 1 / length
