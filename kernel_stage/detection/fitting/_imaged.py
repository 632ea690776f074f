"""The problem of calibrated images, set up anew for whichever sources have been fitted.

Errors that multiply the visibility scale with the sources, and the variances are fitted with them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kernel_stage.base import Array
from kernel_stage.detection.fitting._bright_pair import bright_pair
from kernel_stage.detection.fitting._data import FluxVariance
from kernel_stage.detection.templates import (
    FLUX,
    SEPARATION,
    Block,
    OnPhases,
    OnVisibilities,
    Operator,
    Problem,
    offsets_of,
)
from kernel_stage.noise import (
    ALL,
    Comparison,
    Dataset,
    Root,
    Sky,
    Variances,
    compare,
    whiten_together,
)
from kernel_stage.optics import polar

_MOVE = 2.0  # of a source's flux, and of lambda/D: far beyond the errors of one that shows at all
_MOST_FOR_PAIRS = 4  # datasets whose amplitudes are searched for a bright pair


@dataclass(frozen=True, eq=False)
class Imaged:
    """The `Data` of these datasets, as `ALL` observables or as `KERNEL_PHASES`."""

    datasets: list[Dataset]
    observables: str

    @cached_property
    def bands(self) -> list[str]:
        return list(dict.fromkeys(d.mode.setup.instrument.band.name for d in self.datasets))

    def fitted(self, sources: Array, earlier: Problem | None = None) -> Problem:
        comparisons: list[Comparison] = []
        for index, (dataset, sky) in enumerate(
            zip(self.datasets, self.skies(sources), strict=True)
        ):
            # Visits with one calibration have much the same variances, so each starts the next.
            alike = [c for c in comparisons if c.dataset.calibration is dataset.calibration]
            nearest = alike[-1] if alike else earlier and earlier.comparisons[index]
            start = nearest.variances if nearest else None
            comparisons.append(compare(dataset, self.observables, sky, start=start))
        return self._whitened(comparisons, sources)

    def with_errors_of(self, sources: Array, problem: Problem) -> Problem:
        comparisons = [
            compare(
                c.dataset, self.observables, sky, variances=c.variances, attenuation=c.attenuation
            )
            for c, sky in zip(problem.comparisons, self.skies(sources), strict=True)
        ]
        return self._whitened(comparisons, sources)

    def registered(self, sources: Array, problem: Problem) -> Problem:
        pairs = zip(problem.comparisons, self.skies(sources), strict=True)
        return _with_data(problem, [c.registered_to(sky) for c, sky in pairs], sources)

    def added_by(self, sources: Array, fewer: Array, problem: Problem) -> Array:
        pairs = zip(problem.comparisons, self.skies(sources), strict=True)
        return problem.whiten_relative([c.change_for(sky) for c, sky in pairs])

    def flux_variance(self, sources: Array, problem: Problem, offsets_mas: Array) -> FluxVariance:
        """The datasets' mean spread and bias, and the noisiest one's scale."""
        fits = [(c.variances, c.shares_at(offsets_mas)) for c in problem.comparisons]
        return FluxVariance(
            np.mean([variances.spread(shares) for variances, shares in fits], axis=0),
            np.mean([variances.bias(shares) for variances, shares in fits], axis=0),
            max(variances.excess(shares) for variances, shares in fits),
        )

    def bright_pairs(self) -> list[Array]:
        """Those that the amplitudes show, either way round."""
        starts = []
        for dataset in self.datasets[:_MOST_FOR_PAIRS] if self.observables == ALL else ():
            star = replace(dataset.science, ratio=dataset.ratio)
            if pair := bright_pair(star, dataset.calibration.reference(ALL).ratio):
                fluxes = np.full(len(self.bands), min(pair.flux, 0.9))
                starts += [np.r_[*polar(sign * pair.offset), fluxes] for sign in (1, -1)]
        return starts

    def skies(self, sources: Array) -> list[Sky]:
        """These sources, as each dataset sees them."""
        return [_sky(block, sources) for block in self._blocks]

    def _whitened(self, comparisons: list[Comparison], sources: Array) -> Problem:
        roots, updates = whiten_together(comparisons)
        operators = tuple(map(_operator, comparisons, roots))
        problem = Problem(self._blocks, operators, tuple(updates), np.zeros(0))
        return _with_data(problem, comparisons, sources)

    @cached_property
    def _blocks(self) -> tuple[Block, ...]:
        views, has_amplitudes = [d.science.view for d in self.datasets], self.observables == ALL
        bands = [self.bands.index(view.setup.instrument.band.name) for view in views]
        return tuple(
            Block(view.sky_frequencies, view.gain, band, has_amplitudes)
            for view, band in zip(views, bands, strict=True)
        )


@dataclass(frozen=True, eq=False)
class WithFixedErrors(Imaged):
    """As in the paper, the errors are a single star's whatever is found. Their `variances`, one
    for each dataset, are given."""

    variances: Sequence[Variances]

    def fitted(self, sources: Array, earlier: Problem | None = None) -> Problem:
        return self.registered(sources, self._single) if len(sources) else self._single

    def with_errors_of(self, sources: Array, problem: Problem) -> Problem:
        return self.fitted(sources)

    @cached_property
    def _single(self) -> Problem:
        pairs = zip(self.datasets, self.variances, strict=True)
        comparisons = [compare(dataset, self.observables, variances=v) for dataset, v in pairs]
        return self._whitened(comparisons, np.zeros((0, FLUX + len(self.bands))))


def problem_of(comparison: Comparison) -> Problem:
    """The problem of one comparison that was made for a single star."""
    data = Imaged([comparison.dataset], comparison.observed.name)
    return data._whitened([comparison], np.zeros((0, FLUX + 1)))


def _sky(block: Block, sources: Array) -> Sky:
    if not len(sources):
        return Sky()
    fluxes, origin = sources[:, FLUX + block.band], block.origin(sources)
    step_mas = _MOVE * np.minimum(sources[:, SEPARATION], block.resolution_mas)
    steps = np.c_[step_mas, np.degrees(step_mas / sources[:, SEPARATION]), _MOVE * fluxes]
    moves = block.visibility_and_slopes(sources[None])[1][0].T * steps.ravel()
    return Sky(offsets_of(sources), fluxes, origin[:2], float(np.exp(origin[2])), moves)


def _operator(comparison: Comparison, root: Array | Root) -> Operator:
    if isinstance(root, Root):
        return OnVisibilities(root, comparison.attenuation / comparison.divisor)
    return OnPhases(comparison.dataset.mode.setup.kernel.T @ root.T)


def _with_data(problem: Problem, comparisons: list[Comparison], sources: Array) -> Problem:
    """y is the exact residual plus the formula's x, so the formula is right near these sources."""
    residual = problem.whiten_relative([comparison.residual for comparison in comparisons])
    data = residual + problem.signature(sources)
    return replace(problem, comparisons=tuple(comparisons), data=data)
