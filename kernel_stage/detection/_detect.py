"""From calibrated datasets to everything that the product says about companions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from kernel_stage.base import Array, Notice, Settings
from kernel_stage.detection._block import FLUX
from kernel_stage.detection._distributions import chi2_amplitude, neyman_pearson_amplitude
from kernel_stage.detection._imaged import Imaged
from kernel_stage.detection._limits import (
    ANGLES_DEG,
    band_products,
    contrast_limits,
    limit_separations,
    with_own_photons,
)
from kernel_stage.detection._null import Null, draw_null
from kernel_stage.detection._problem import Problem
from kernel_stage.detection._region import Region, choose_region
from kernel_stage.detection._result import Limits, Outcome
from kernel_stage.detection._scale import Scale
from kernel_stage.detection._search import Search
from kernel_stage.detection._sources import Data, Finder, Solution
from kernel_stage.noise import Dataset, Wavefront


@dataclass(frozen=True, eq=False)
class Detection:
    """`accepted` holds the significant sources; `best` ends with the best in the region."""

    settings: Settings
    data: Data
    search: Search
    null: Null
    accepted: Solution
    best: Solution
    best_index: int
    notices: tuple[Notice, ...]

    @property
    def region(self) -> Region:
        """What was searched."""
        return self.search.region

    @property
    def scale(self) -> Scale:
        """From the residual of the best fit."""
        return self.best.scale

    @property
    def statistic(self) -> float:
        """T_B, with the noise scaled."""
        return self.best.origins[self.best_index].statistic / self.scale.factor**2

    @property
    def threshold(self) -> float:
        """For the whole search, allowing for an estimated noise scale."""
        return self.null.threshold(self.settings.false_alarm, self.scale.dof, self.scale.leak)

    @property
    def log_p_value(self) -> float:
        """Of that statistic, for the whole search."""
        return self.null.log_p_value(self.statistic, self.scale.dof, self.scale.leak)

    @property
    def detected(self) -> bool:
        """The binary test's verdict."""
        return self.statistic > self.threshold

    @property
    def energy_threshold(self) -> float:
        """Of T_E."""
        return float(special.chdtri(len(self.search.problem.data), self.settings.false_alarm))

    @property
    def companions(self) -> list[int]:
        """The accepted sources inside the search, strongest first."""
        return [i for i in self._by_strength if self._is_inside(i) and self.detected]

    @property
    def neighbours(self) -> list[int]:
        """Those outside it."""
        return [index for index in self._by_strength if not self._is_inside(index)]

    def outcome(self, statistic: float) -> Outcome:
        """Of a scaled T_B."""
        return Outcome.of(
            statistic,
            self.threshold,
            self.null.log_p_value(statistic, self.scale.dof, self.scale.leak),
        )

    def limits(self, bands: Array) -> Limits:
        """Without the sources found, for one that has the same contrast in the marked bands."""
        problem, power = self.accepted.problem, self.settings.detection_probability
        amplitudes = [
            # Near a real companion the search fits its position too, which adds to T_B.
            chi2_amplitude(self.threshold, FLUX + problem.bands, power),
            neyman_pearson_amplitude(self.settings.false_alarm, power),
            chi2_amplitude(self.energy_threshold, len(self.search.problem.data), power),
            5.0,
        ]
        known, separations_mas = self.accepted.sources, limit_separations(self.region)
        needed, blind = self.scale.factor * np.array(amplitudes), problem.blind_to(known)
        contrasts, brightest = contrast_limits(
            blind, known, separations_mas, self._band_products, needed, bands
        )
        *tests, five_sigma = contrasts
        binary, neyman_pearson, energy = (
            with_own_photons(contrast, amplitude, problem, bands)
            for contrast, amplitude in zip(tests, needed, strict=False)
        )
        return Limits(
            separation_mas=separations_mas,
            position_angle_deg=ANGLES_DEG,
            binary=binary,
            neyman_pearson=neyman_pearson,
            energy=energy,
            five_sigma=five_sigma,
            brightest=np.minimum(brightest, binary),
        )

    @cached_property
    def _band_products(self) -> Array:
        problem, known = self.accepted.problem, self.accepted.sources
        return band_products(problem.blind_to(known), known, limit_separations(self.region))

    @property
    def _by_strength(self) -> list[int]:
        origins = self.accepted.origins
        return sorted(range(len(origins)), key=lambda index: -origins[index].statistic)

    def _is_inside(self, index: int) -> bool:
        return self.accepted.origins[index].region is self.region


def detect(
    datasets: list[Dataset], settings: Settings, wavefronts: list[Wavefront] | None = None
) -> Detection:
    """Search all datasets together. `wavefronts` are their drifts, if those are known already."""
    setups = [dataset.mode.setup for dataset in datasets]
    resolutions_mas = [setup.instrument.resolution_mas for setup in setups]
    reaches_mas = [setup.reach_mas for setup in setups]
    data = Imaged(datasets, settings.observables, wavefronts)
    return detect_in(data, resolutions_mas, reaches_mas, settings)


def detect_in(
    data: Data, resolutions_mas: list[float], reaches_mas: list[float], settings: Settings
) -> Detection:
    """Search any data, given each exposure's lambda/D and widest separation."""
    finer = [
        m
        for m, r in zip(reaches_mas, resolutions_mas, strict=True)
        if r <= 2 * min(resolutions_mas)
    ]
    fine_mas = 1.15 * max(finer)
    region, notices = choose_region(settings, resolutions_mas, max(reaches_mas), fine_mas)
    problem = data.problem(np.zeros((0, FLUX + len(data.bands))))
    search = Search(problem, region, problem.no_sources)
    null = draw_null(search, settings.null_draws, settings.seed)
    accepted, best = Finder(search, data, null, settings, max(reaches_mas)).run()
    if len(accepted.sources):
        if data.measures_drift:
            search = replace(search, problem=data.calm(accepted.problem))
        accepted = _restated(accepted, data, search.problem)
    if any(origin.region is region for origin in accepted.origins):
        best = accepted
    index = next(i for i, origin in enumerate(best.origins) if origin.region is region)
    return Detection(settings, data, search, null, accepted, best, index, tuple(notices))


def _restated(accepted: Solution, data: Data, calm: Problem) -> Solution:
    """With the first source's T_B against a single star. The errors that scale with a source cap
    its gain beside the others, and do not exist without it."""
    first, source = accepted.origins[0], accepted.sources[:1]
    gain = calm.data @ calm.data - np.sum(data.reframed(calm, source).residual(source) ** 2)
    restated = replace(first, statistic=max(first.statistic, float(gain)))
    return replace(accepted, origins=(restated, *accepted.origins[1:]))
