"""The sources in question, and what a rival says of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from kernel_stage.base import Array
from kernel_stage.detection._block import FLUX, SEPARATION, offsets_of
from kernel_stage.detection._problem import Problem
from kernel_stage.detection._region import INNER, Region
from kernel_stage.detection._search import Search
from kernel_stage.detection._sources import CLEARLY
from kernel_stage.noise import Comparison, Dataset

EXTENDED, ARTEFACT = "extended", "artefact"
_CORE = 1.5  # lambda/D: nearer in, a source is part of the star's shape
# Of the amplitude at D/lambda: the usual round blur against a calibrator, and against the model.
_BLUR, _MODEL_BLUR = 0.03, 0.1
_BLUR_DOF = 4.0  # it is often far larger
_MODEL_ERROR = 0.01  # of a ratio, so that a bright star's short baselines do not lead the frame


@dataclass(frozen=True)
class Kind:
    """A rival's name in the product, the class that it gives, and its warning.

    One that `holds_a_point` becomes a point source in some limit, or nearly so. A point can then
    never fit clearly better, and the rival raises a doubt only where it fits better itself.
    """

    name: str
    classification: str
    code: str
    words: str
    holds_a_point: bool = False
    needs_amplitudes: bool = True

    @property
    def doubt_below(self) -> float:
        """The delta chi-square under which the source is uncertain."""
        return 0.0 if self.holds_a_point else CLEARLY


@dataclass(frozen=True, eq=False)
class Explanation:
    """A rival's best fit. `delta_chi2` is its cost less the point sources', so a negative one
    favours the rival. `mend` gives the datasets without the fault."""

    kind: Kind
    delta_chi2: float
    mend: Callable[[], list[Dataset]]
    details: dict[str, float | str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Case:
    """Of the fitted `sources`, those to be `replaced`; the first of them is the one in question."""

    problem: Problem
    sources: Array
    replaced: tuple[int, ...]
    statistic: float
    is_of_star: bool = False  # none is replaced, and the star's own shape is in question

    @property
    def source(self) -> Array:
        """The one in question."""
        return self.sources[self.replaced[0]]

    @cached_property
    def others(self) -> Array:
        """Those that stay, and stay free."""
        return np.delete(self.sources, self.replaced, axis=0)

    @cached_property
    def blind(self) -> Problem:
        """The problem in which the others are free."""
        return self.problem.blind_to(self.others)

    @property
    def datasets(self) -> list[Dataset]:
        """As they were searched."""
        return [comparison.dataset for comparison in self.problem.comparisons]

    @property
    def resolution_mas(self) -> float:
        """The finest lambda/D."""
        return min(dataset.mode.setup.instrument.resolution_mas for dataset in self.datasets)

    @cached_property
    def rest(self) -> list[Array]:
        """For each comparison, the other sources' visibility about the star, in its flux."""
        return [self._light(self.others, index) for index in range(len(self.problem.blocks))]

    @cached_property
    def cost(self) -> float:
        """Of the point sources: their chi-square, and the cost of the round blur that they need."""
        models = [1 + self._light(self.sources, i) for i in range(len(self.problem.blocks))]
        blur = self.blur_cost(np.hstack([self.framed(i, m[None])[1] for i, m in enumerate(models)]))
        return float(np.sum(self.blind.residual(self.sources) ** 2) + blur @ blur)

    @property
    def hollow(self) -> tuple[Array, float]:
        """The offset and the flux of the deepest negative source within the window's reach."""
        return self._hollow[1:]

    @property
    def hollow_statistic(self) -> float:
        """Its T_B on the map."""
        return self._hollow[0]

    @cached_property
    def _hollow(self) -> tuple[float, Array, float]:
        unit_mas, reach_mas = (
            self.resolution_mas,
            min(d.mode.setup.reach_mas for d in self.datasets),
        )
        region = Region(INNER * unit_mas, reach_mas, unit_mas / 2, unit_mas)
        search = Search(self.blind, region, self.others)
        scores = search.scores(-self.blind.residual(self.others)[None])
        point = int(search.statistic(scores)[0].argmax())
        flux = np.max(scores[0, point] / search.filters[1][point]).clip(1e-9, 0.5)
        return float(search.statistic(scores)[0, point]), region.offsets_mas[point], float(flux)

    def framed(self, index: int, models: Array) -> tuple[Array, Array]:
        """The flux and phase ramp that take each of (k, n) models to one comparison's data, and
        the round blur that is left, over its usual size. All must be close to the first."""
        comparison, block = self.problem.comparisons[index], self.problem.blocks[index]
        view, weights = comparison.dataset.science.view, self._weights[index]
        ramps = 2j * np.pi * block.frequencies.T * block.resolution_mas
        shapes = np.array(
            [np.ones(len(weights)), *ramps, view.setup.star.blurs[:, 0].clip(-1.5, 0.5)]
        )
        frame, terms = self._framings[index], np.zeros(4)
        for _ in range(3):
            gain = frame * np.exp(terms @ shapes)
            design = shapes * (models[0] * gain)
            pulls = design.conj() * weights
            inverse = np.linalg.inv((pulls @ design.T).real + np.eye(4))
            terms += (inverse @ (pulls @ (comparison.ratio - models[0] * gain)).real).clip(
                -0.5, 0.5
            )
        moves = (((models[0] - models) * gain) @ pulls.T).real @ inverse
        usual = _BLUR if comparison.dataset.calibration.mean else _MODEL_BLUR
        frames = frame * np.exp(terms[:3] @ shapes[:3]) * (1 + moves[:, :3] @ shapes[:3])
        return frames, (terms[3] + moves[:, 3]) / np.sqrt(usual**2 + inverse[3, 3])

    def blur_cost(self, blurs: Array) -> Array:
        """(..., comparisons) residuals whose squares are Student's (nu + 1) ln(1 + b^2 / nu).

        The search leaves a round blur free. But a star that needs one beside a close companion is
        likelier to be resolved.
        """
        is_close = self.replaced and self.source[SEPARATION] < _CORE * self.resolution_mas
        cost = (_BLUR_DOF + 1) * np.log1p(np.square(blurs) / _BLUR_DOF) / blurs.shape[-1]
        return (
            np.sign(blurs)
            * np.sqrt(cost)
            * (bool(is_close or self.is_of_star) and not self.problem.only_phases)
        )

    @cached_property
    def _framings(self) -> list[Array]:
        return [block.framing(self.sources) for block in self.problem.blocks]

    @cached_property
    def _weights(self) -> list[Array]:
        return [1 / (_noise(c) ** 2 + _MODEL_ERROR**2) for c in self.problem.comparisons]

    def _light(self, sources: Array, index: int) -> Array:
        block = self.problem.blocks[index]
        if not len(sources):
            return np.zeros(len(block.frequencies), complex)
        return sources[:, FLUX + block.band] @ block.fringes(offsets_of(sources))


def _noise(comparison: Comparison) -> Array:
    """Doubled, because neighbouring baselines share theirs."""
    dataset = comparison.dataset
    reference = dataset.calibration.reference(comparison.observed.name)
    return 2 * np.hypot(dataset.science.sigma, reference.sigma)


class Rival(Protocol):
    """A model of what else may have made a source."""

    @property
    def kind(self) -> Kind:
        """What it is."""

    def explain(self, case: Case) -> Explanation | None:
        """Its best fit; None where it does not apply."""
