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
from kernel_stage.detection._search import Search
from kernel_stage.detection._sources import Data, Finder, Level, Solution
from kernel_stage.noise import Dataset, Variances


@dataclass(frozen=True, eq=False)
class Detection:
    """`search` is that for a first source, with the variances of a single star."""

    settings: Settings
    data: Data
    search: Search
    null: Null
    best: Solution
    notices: tuple[Notice, ...]

    @property
    def region(self) -> Region:
        """What was searched."""
        return self.search.region

    @property
    def best_index(self) -> int:
        """The strongest source in the region, significant or not."""
        return self.best.within(self.region)[0]

    @property
    def statistic(self) -> float:
        """Its T_B."""
        return self.best.origins[self.best_index].statistic

    @cached_property
    def single(self) -> Problem:
        """The problem of a single star, at the variances that are fitted beside the sources."""
        return self.best.single or self.data.without(self.best.problem, self.search.known)

    @cached_property
    def level(self) -> Level:
        """Of the noise beside the fitted sources."""
        return self.data.level(self.single, self.best.sources, self.region.samples_mas)

    @cached_property
    def threshold(self) -> float:
        """For the whole search, allowing for variances that are estimates."""
        return self.null.threshold(self.settings.false_alarm, self.level.spreads, self.level.biases)

    @property
    def log_p_value(self) -> float:
        """Of that statistic, for the whole search."""
        return self.null.log_p_value(self.statistic, self.level.spreads, self.level.biases)

    @property
    def detected(self) -> bool:
        """The binary test's verdict."""
        return self.statistic > self.threshold

    @cached_property
    def accepted(self) -> Solution:
        """The significant sources, and those outside the region."""
        origins = enumerate(self.best.origins)
        kept = [
            i for i, o in origins if o.region is not self.region or o.statistic > self.threshold
        ]
        return self.best.keeping(kept) if kept else Solution(self.search.problem, self.search.known)

    @property
    def energy_threshold(self) -> float:
        """Of T_E."""
        return float(special.chdtri(len(self.search.problem.data), self.settings.false_alarm))

    @property
    def companions(self) -> list[int]:
        """The accepted sources inside the search, strongest first."""
        return self.accepted.within(self.region)

    @property
    def neighbours(self) -> list[int]:
        """Those outside it."""
        return [
            i for i, origin in enumerate(self.accepted.origins) if origin.region is not self.region
        ]

    def statistic_map(self) -> Array:
        """T_B at each point of the region. A weak source has left the variances as they were."""
        is_weak = self.best.problem is self.best.single
        search = self.search if is_weak else replace(self.search, problem=self.single)
        return search.statistic_map(search.problem.data[None])[0]

    def outcome(self, statistic: float) -> Outcome:
        """Of a T_B."""
        log_p_value = self.null.log_p_value(statistic, self.level.spreads, self.level.biases)
        return Outcome.of(statistic, self.threshold, log_p_value)

    def limits(self, bands: Array) -> Limits:
        """Without the sources found, for one that has the same contrast in the marked bands."""
        problem, power = self.accepted.problem, self.settings.detection_probability
        amplitudes = [
            self._binary_amplitude(power),
            neyman_pearson_amplitude(self.settings.false_alarm, power),
            chi2_amplitude(self.energy_threshold, len(self.search.problem.data), power),
            5.0,
        ]
        known, separations_mas = self.accepted.sources, limit_separations(self.region)
        needed, blind = np.array(amplitudes), problem.blind_to(known)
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

    def _binary_amplitude(self, power: float) -> float:
        """The |x| at which T_B passes the threshold with this probability.

        The fit of a real companion's place adds two to T_B. But the errors and the threshold that
        are fitted beside it take about one back, and variances that are estimates widen the odds.
        """
        bands, wider = self.search.problem.bands, self.level.error_scale - 1
        is_fitted = bool(np.any(self.level.spreads))
        amplitude = chi2_amplitude(self.threshold, FLUX + bands - is_fitted, power)
        return amplitude + wider * float(special.ndtri(power))

    @cached_property
    def _band_products(self) -> Array:
        problem, known = self.accepted.problem, self.accepted.sources
        return band_products(problem.blind_to(known), known, limit_separations(self.region))


def detect(
    datasets: list[Dataset], settings: Settings, variances: list[Variances] | None = None
) -> Detection:
    """Search all datasets together. `variances` are theirs, if those are known already."""
    setups = [dataset.mode.setup for dataset in datasets]
    resolutions_mas = [setup.instrument.resolution_mas for setup in setups]
    reaches_mas = [setup.reach_mas for setup in setups]
    data = Imaged(datasets, settings.observables, variances)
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
    best = Finder(search, data, settings.max_companions, max(reaches_mas)).run()
    return Detection(settings, data, search, null, best, tuple(notices))
