"""From calibrated datasets to everything that the product says about companions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from kernel_stage.base import Array, Notice, Settings
from kernel_stage.detection._distributions import chi2_amplitude, neyman_pearson_amplitude
from kernel_stage.detection._joint import build_problem
from kernel_stage.detection._limits import contrast_limits, limit_separations
from kernel_stage.detection._null import Null, draw_null
from kernel_stage.detection._problem import FLUX, Problem
from kernel_stage.detection._region import Region, choose_region
from kernel_stage.detection._scale import Scale, narrowing
from kernel_stage.detection._search import Search
from kernel_stage.detection._sources import Finder, Solution
from kernel_stage.detection._windowing import corrected
from kernel_stage.noise import Dataset


@dataclass(frozen=True, eq=False)
class Detection:
    """`accepted` holds the significant sources; `best` ends with the best in the region."""

    settings: Settings
    bands: list[str]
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
        return self.null.threshold(self.settings.false_alarm, self.scale.dof)

    @property
    def detected(self) -> bool:
        """The binary test's verdict."""
        return self.statistic > self.threshold

    @property
    def energy_threshold(self) -> float:
        """Of T_E."""
        return float(special.chdtri(len(self.search.problem.data), self.settings.false_alarm))

    def error_scale(self, index: int, drift_share: float) -> float:
        """The factor on the budget's errors of an accepted source."""
        if self.scale.factor > 1:
            return self.scale.factor
        problem, sources = self.accepted.problem, self.accepted.sources
        return narrowing(problem, sources, index, self.region, drift_share)

    def limits(self, bands: Array) -> tuple[Array, Array]:
        """Separations, and the (3, r, a) limits of T_B, T_NP and T_E without the sources found."""
        problem, power = self.accepted.problem, self.settings.detection_probability
        amplitudes = [
            # Near a real companion the search fits its position too, which adds to T_B.
            chi2_amplitude(self.threshold, FLUX + problem.bands, power),
            neyman_pearson_amplitude(self.settings.false_alarm, power),
            chi2_amplitude(self.energy_threshold, len(problem.data), power),
        ]
        known, separations_mas = self.accepted.sources, limit_separations(self.region)
        needed = self.scale.factor * np.array(amplitudes)
        blind = problem.blind_to(known)
        return separations_mas, contrast_limits(blind, known, separations_mas, needed, bands)


def detect(datasets: list[Dataset], settings: Settings) -> Detection:
    """Search all datasets together."""
    problem, bands = build_problem(datasets)
    setups = [dataset.calibration.setup for dataset in datasets]
    resolutions_mas = [setup.instrument.resolution_mas for setup in setups]
    reaches_mas = [setup.reach_mas for setup in setups]
    return detect_in(
        problem, bands, resolutions_mas, reaches_mas, settings, partial(corrected, datasets)
    )


def detect_in(
    problem: Problem,
    bands: list[str],
    resolutions_mas: list[float],
    reaches_mas: list[float],
    settings: Settings,
    correct: Callable[[Problem, Array], Problem],
) -> Detection:
    """Search any whitened problem, given each exposure's lambda/D and widest separation."""
    region, notices = choose_region(settings, resolutions_mas, min(reaches_mas))
    search = Search(problem, region, problem.no_sources)
    null = draw_null(search, settings.null_draws, settings.seed)
    accepted, best = Finder(search, correct, null, settings, max(reaches_mas)).run()
    if any(origin.region is region for origin in accepted.origins):
        best = accepted
    index = next(i for i, origin in enumerate(best.origins) if origin.region is region)
    return Detection(settings, bands, search, null, accepted, best, index, tuple(notices))
