"""The problem of kernel phases whose covariance another tool has given."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kernel_stage.base import Array
from kernel_stage.detection._block import FLUX
from kernel_stage.detection._problem import Problem
from kernel_stage.detection._region import INNER, Region
from kernel_stage.detection._sources import Level
from kernel_stage.noise import Term, VarianceBlock, Variances, at_least_stated, maximise

_GIVEN = Term("given", at_least_stated(spread=1.5), is_random=True)
_SIGNATURE_ERROR = 0.01  # of the flux, on each baseline: without the image, no better is known
_INNER_ZONE = 4.0  # lambda/D
_SPANNED = 0.05  # of the templates' strongest direction, in power


@dataclass(frozen=True)
class _Scale:
    """The whitening of this many times the variance."""

    factor: float

    def __call__(self, vectors: Array) -> Array:
        return vectors * self.factor**-0.5


@dataclass(frozen=True, eq=False)
class External:
    """The covariance has one unknown factor. What it misses is rarely white, so that factor is
    fitted in the directions that close companions have."""

    plain: Problem
    bands: list[str]

    def problem(self, sources: Array, earlier: Problem | None = None) -> Problem:
        """With that factor, for these sources."""
        return self._scaled(self._beside(sources), self._factor(sources))

    def without(self, problem: Problem, others: Array, free: Array | None = None) -> Problem:
        """With that problem's factor, or that for the sources `free`."""
        last = problem.updates[-1]
        assert isinstance(last, _Scale)
        return self._scaled(
            self._beside(others), last.factor if free is None else self._factor(free)
        )

    def _factor(self, sources: Array) -> float:
        return self._variances(self._beside(sources), sources).factor(_GIVEN)

    def _scaled(self, problem: Problem, factor: float) -> Problem:
        scale = _Scale(factor)
        return replace(problem, updates=(*problem.updates, scale), data=scale(problem.data))

    def reframed(self, problem: Problem, sources: Array) -> Problem:
        """Kernel phases have no frame."""
        return problem

    def signature(self, problem: Problem, others: Array, sources: Array) -> Array:
        """The plain one."""
        return problem.residual(others) - problem.residual(sources)

    def level(self, problem: Problem, sources: Array, offsets_mas: Array) -> Level:
        """Of the one factor."""
        variances = self._variances(self._beside(sources), sources)
        shares = {_GIVEN: np.ones(len(offsets_mas))}
        return Level(variances.excess(shares), variances.spread(shares), variances.bias(shares))

    def bright_starts(self) -> list[Array]:
        """There are no amplitudes to give any."""
        return []

    def _beside(self, sources: Array) -> Problem:
        """A bright source's signature is not exact, and its residual must not pass for another."""
        problem = self.plain
        for index, block in enumerate(problem.blocks if len(sources) else ()):
            sigma = _SIGNATURE_ERROR * sources[:, FLUX + block.band].sum()
            phases = sigma * np.eye(len(block.frequencies))
            parts = [np.zeros((len(phases), len(b.operator))) for b in problem.blocks]
            parts[index] = block.whiten(phases)
            problem = problem.with_noise(problem.join(parts))
        return problem

    def _variances(self, problem: Problem, sources: Array) -> Variances:
        residual = self._directions @ problem.residual(sources)
        ones = np.eye(len(residual))
        slopes = problem.signature_and_slopes(sources[None])[1][0] if len(sources) else None
        free = np.zeros((0, len(ones))) if slopes is None else slopes @ self._directions.T
        free *= 1e3 / (np.linalg.norm(free, axis=1, keepdims=True) + 1e-300)
        return maximise([VarianceBlock(residual, ones + free.T @ free, {_GIVEN: ones})])

    @cached_property
    def _directions(self) -> Array:
        """Orthonormal rows that span the signatures of close companions."""
        unit_mas = min(block.resolution_mas for block in self.plain.blocks)
        zone = Region(INNER * unit_mas, _INNER_ZONE * unit_mas, unit_mas / 2.2, unit_mas)
        templates = self.plain.templates(zone.half_mas, self.plain.no_sources)[: len(zone.half_mas)]
        rows = templates.reshape(-1, templates.shape[-1]).astype(float)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30
        _, values, directions = np.linalg.svd(rows, full_matrices=False)
        return directions[values**2 > _SPANNED * values[0] ** 2]
