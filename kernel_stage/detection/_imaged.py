"""The problem of calibrated images, set up anew for whichever sources have been fitted.

Errors that multiply the visibility scale with the sources, the variances are fitted beside them,
and a companion seen at 1000 sigma needs a signature that is drawn on the real pixels.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from kernel_stage.base import Array
from kernel_stage.detection._block import FLUX, SEPARATION, Block, offsets_of
from kernel_stage.detection._bright_pair import bright_pair
from kernel_stage.detection._operators import OnPhases, OnVisibilities
from kernel_stage.detection._problem import Problem
from kernel_stage.detection._sources import Level
from kernel_stage.noise import (
    ALL,
    SIGNATURE,
    Budget,
    Change,
    Comparison,
    Dataset,
    Frame,
    Root,
    Sky,
    Speckle,
    Variances,
    compare,
    whiten_together,
)
from kernel_stage.optics import polar, recentred

_CORRECTION_ERROR = 0.3  # of what the window and pixels do to a source: the model is unaberrated
_FLOOR = 0.003  # of the flux, for distortion and the detector's own effects
_COLOUR = np.array([1.0, 0.6, 0.4, 0.3, 0.3, 0.2])  # a cooler companion's spectrum, term by term
_MOVE = 2.0  # of a source's flux, and of lambda/D: far beyond the errors of one that shows at all
_FRAME_STARTS = np.linspace(0, 1, 5)  # the stamp may be centred anywhere from primary to companion


@dataclass(frozen=True, eq=False)
class Imaged:
    """Datasets as a choice of observables. Given `variances` are not fitted again, and the
    errors then stay those of a single star, as in the paper."""

    datasets: list[Dataset]
    observables: str
    variances: list[Variances] | None = None

    @cached_property
    def bands(self) -> list[str]:
        """The filters, which each have a flux of their own."""
        return list(dict.fromkeys(d.mode.setup.instrument.band.name for d in self.datasets))

    def problem(self, sources: Array, earlier: Problem | None = None) -> Problem:
        """The problem in which the plain signature of these sources is right within the noise.

        The fit of the variances starts from those of an `earlier` one.
        """
        if self.variances:
            return self.reframed(self.single, sources) if len(sources) else self.single
        return self._whitened(self._compared(sources, earlier), sources)

    def without(self, problem: Problem, others: Array, free: Array | None = None) -> Problem:
        """With the errors of the `others` alone. The variances and the blur are that problem's, or
        are fitted from there with the sources `free`."""
        if self.variances:
            return problem if free is not None else self.problem(others)
        fitted = problem.comparisons if free is None else self._compared(free, problem)
        comparisons = [
            compare(
                c.dataset, self.observables, self.sky(index, others), c.variances, faded=c.fading
            )
            for index, c in enumerate(fitted)
        ]
        return self._whitened(comparisons, others)

    @cached_property
    def single(self) -> Problem:
        """The problem without any source."""
        none = np.zeros((0, FLUX + len(self.bands)))
        return self._whitened(self._compared(none, None), none)

    def _compared(self, sources: Array, earlier: Problem | None) -> list[Comparison]:
        return [
            compare(
                dataset,
                self.observables,
                self.sky(index, sources),
                self.variances[index] if self.variances else None,
                earlier.comparisons[index].variances if earlier else None,
            )
            for index, dataset in enumerate(self.datasets)
        ]

    def _whitened(self, comparisons: list[Comparison], sources: Array) -> Problem:
        roots, updates = whiten_together(comparisons)
        blocks = tuple(
            replace(block, operator=_operator(comparison, root))
            for block, comparison, root in zip(self._bare, comparisons, roots, strict=True)
        )
        return _with_data(Problem(blocks, tuple(updates), np.zeros(0)), comparisons, sources)

    def reframed(self, problem: Problem, sources: Array) -> Problem:
        """With that problem's errors, and the data centred and scaled as suits these sources."""
        comparisons = [c.reframed(self.sky(i, sources)) for i, c in enumerate(problem.comparisons)]
        return _with_data(problem, comparisons, sources)

    def signature(self, problem: Problem, others: Array, sources: Array) -> Array:
        """Drawn on the real pixels."""
        changes = [c.change_for(self.sky(i, sources)) for i, c in enumerate(problem.comparisons)]
        return problem.whiten_relative(changes)

    def level(self, problem: Problem, sources: Array, offsets_mas: Array) -> Level:
        """The noisiest dataset's scale, and the datasets' mean spread and bias."""
        fits = [(c.variances, c.shares_at(offsets_mas)) for c in problem.comparisons]
        each, count = np.zeros(len(offsets_mas)), len(fits)
        return Level(
            max(v.excess(shares) for v, shares in fits),
            sum((v.spread(shares) / count for v, shares in fits), each),
            sum((v.bias(shares) / count for v, shares in fits), each),
        )

    def bright_starts(self) -> list[Array]:
        """A bright pair that the amplitudes show, either way round; no linear map would find it."""
        starts = []
        for dataset in self.datasets[:4] if self.observables == ALL else ():
            pair = bright_pair(dataset.science, dataset.calibration.reference(ALL).ratio)
            if pair is not None:
                fluxes = np.full(len(self.bands), min(pair.flux, 0.9))
                starts += [np.r_[*polar(sign * pair.offset), fluxes] for sign in (1, -1)]
        return starts

    def sky(self, index: int, sources: Array) -> Sky:
        """These sources, as one dataset sees them."""
        if not len(sources):
            return Sky()
        block, dataset = self._bare[index], self.datasets[index]
        centre, plain = block.centre(sources), block.visibility(sources)
        between_mas = (_FRAME_STARTS[:, None, None] * offsets_of(sources)).reshape(-1, 2)
        starts_mas = np.vstack([np.zeros(2), centre[:2] - between_mas])
        exact = partial(_exact, block, dataset, sources)
        return Sky(plain, starts_mas, exact, _moves(block, sources))

    @cached_property
    def _bare(self) -> list[Block]:
        """Blocks that whiten nothing yet."""
        blocks, nothing, only_phases = [], OnPhases(np.zeros((0, 0))), self.observables != ALL
        for dataset in self.datasets:
            view = dataset.science.view
            band = self.bands.index(view.setup.instrument.band.name)
            blocks.append(Block(view.sky_frequencies, nothing, view.gain, band, only_phases))
        return blocks


def _moves(block: Block, sources: Array) -> Array:
    """(n, 3 s) changes of the visibility, for steps that leave each source free."""
    step_mas = _MOVE * np.minimum(sources[:, SEPARATION], block.resolution_mas)
    step_deg = np.degrees(step_mas / sources[:, SEPARATION])
    steps = np.c_[step_mas, step_deg, _MOVE * sources[:, FLUX + block.band]]
    return block.visibility_and_slopes(sources[None])[1][0].T * steps.ravel()


def _operator(comparison: Comparison, root: Array | Root) -> OnPhases | OnVisibilities:
    if isinstance(root, Root):
        return OnVisibilities(root, comparison.fading / comparison.divisor)
    return OnPhases(comparison.dataset.mode.setup.kernel.T @ root.T)


def _with_data(problem: Problem, comparisons: list[Comparison], sources: Array) -> Problem:
    problem = replace(problem, comparisons=tuple(comparisons))
    residual = problem.whiten_relative([comparison.residual for comparison in comparisons])
    return replace(problem, data=residual + problem.signature(sources[None])[0])


def _exact(block: Block, dataset: Dataset, sources: Array, frame: Frame) -> tuple[Array, Budget]:
    """The sources drawn as images and measured as the data were, and what is still uncertain."""
    centre, offsets_mas = block.centre(sources), offsets_of(sources)
    fluxes, setup = sources[:, FLUX + block.band], dataset.mode.setup
    places_mas = frame.shift_mas - centre[:2] + np.vstack([np.zeros(2), offsets_mas])
    drawn = dataset.science.drawn(places_mas, np.r_[1, fluxes], frame.flux * np.exp(-centre[2]))
    exact = recentred(drawn, block.frequencies, frame.shift_mas) * np.exp(-centre[2])
    lights = recentred(block.fringes(offsets_mas), block.frequencies, centre[:2]) * np.exp(
        -centre[2]
    )
    uneven = np.abs(block.gain(offsets_mas) - setup.window(sources[:, SEPARATION])[:, None])
    sigma = _CORRECTION_ERROR * (np.abs(exact - block.visibility(sources)) + fluxes @ uneven)
    # A companion has its own colour, and does not share a blur that full wells give the primary.
    shapes = np.c_[setup.star.colours * _COLOUR, frame.blur * setup.star.blurs[:, 0]]
    colours = [flux * light[:, None] * shapes for flux, light in zip(fluxes, lights, strict=True)]
    return exact, [
        Speckle(term=SIGNATURE, weight=sigma + _FLOOR * fluxes.sum()),
        Change(np.hstack(colours), term=SIGNATURE),
    ]
