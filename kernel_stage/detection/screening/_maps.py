"""Stars of one mode, set against each other.

A search of each would cost far more than the target's. So one linear map sets each against the
others and names the suspects, and `screen_star` judges those.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from kernel_stage.base import Array
from kernel_stage.detection.fitting import problem_of
from kernel_stage.detection.screening._star import (
    FALSE_REJECTION,
    Screening,
    screen_star,
    screening_settings,
)
from kernel_stage.detection.search import INNER, Region, Search
from kernel_stage.noise import Calibration, Dataset, Mode, Stack, Yardstick

JURY = 4  # stars: among fewer, the map alone cannot tell whose a peak is
_ECHO = 0.6  # of the worst suspect's significance: its companion's echo in another star's map
_MOST_SPREAD = 4.0  # of a ring: the wavefront differs that much over a detector, and binaries more
_MOST_SUSPECTS = 3  # that are searched in one round


@dataclass(frozen=True, eq=False)
class Maps:
    """The search's linear map with a typical star's errors, which costs one whitening for all."""

    yardstick: Yardstick
    search: Search

    @classmethod
    def of(cls, stars: list[Stack], mode: Mode) -> "Maps":
        """For these stars, of which there are at least two."""
        yardstick, unit_mas = Yardstick.of(stars, mode), mode.setup.instrument.resolution_mas
        problem = problem_of(yardstick.typical)
        region = Region(INNER * unit_mas, mode.setup.reach_mas, unit_mas / 2.5, unit_mas)
        return cls(yardstick, Search(problem, region, problem.no_sources))

    def suspects(self, stars: list[Stack]) -> list[Stack]:
        """Those whose map against the others' mean has a high peak, the highest first."""
        weights = np.array([star.signal_to_noise**2 for star in stars])
        total = weights @ [star.ratio for star in stars]
        deviations = [
            self.yardstick.deviation(star, (total - weight * star.ratio) / (weights.sum() - weight))
            for star, weight in zip(stars, weights, strict=True)
        ]
        maps = self.search.scores(self.yardstick.whitened(np.array(deviations)))[..., 0]
        # The variances are not fitted, so the maps' own spread stands in for them: that of all
        # stars in each ring, where they are too many for one's echo to set it, and then each
        # star's.
        region = self.search.region
        rings = np.hypot(*region.offsets_mas.T) // region.resolution_mas
        for ring in np.unique(rings) if len(stars) >= 2 * JURY else ():
            maps[:, rings == ring] /= _spread(maps[:, rings == ring].ravel()).clip(1, _MOST_SPREAD)
        peaks = maps.max(axis=1) / _spread(maps)
        bar = max(-special.ndtri(FALSE_REJECTION / maps.shape[1]), _ECHO * peaks.max())
        return [stars[index] for index in np.argsort(-peaks) if peaks[index] > bar]

    def doubles(self, stars: list[Stack]) -> dict[Stack, Screening]:
        """The stars that have a source against the others, which are taken out one at a time."""
        found: dict[Stack, Screening] = {}
        while len(kept := [star for star in stars if star not in found]) > 1:
            tried = self._searched_suspects(kept)
            if not tried:
                break
            # Close to the star, a pair makes the others look like a pair at right angles to it.
            worst = max(tried, key=lambda star: len(tried) > 1 and tried[star].share.value)
            found[worst] = tried[worst]
        return found

    def _searched_suspects(self, stars: list[Stack]) -> dict[Stack, Screening]:
        """Those with a source, until it is plain whose that is."""
        suspects, tried = self.suspects(stars)[:_MOST_SUSPECTS], {}
        for star in suspects:
            screening = self.screened(star, Stack.mean([s for s in stars if s is not star]))
            if screening.source:
                tried[star] = screening
                if len(suspects) == 1 or screening.share.is_own:
                    break
        return tried

    def screened(self, star: Stack, others: Stack | None) -> Screening:
        """The star's search against the others, or the model star, as far as the window reaches."""
        mode = self.yardstick.typical.dataset.mode
        settings = replace(
            screening_settings(mode.settings),
            min_separation=None,
            max_separation=mode.setup.reach_mas,
            search_step=None,
        )
        return screen_star(Dataset(star, Calibration(mode, others)), settings)


def _spread(scores: Array) -> Array:
    """Their robust rms along the last axis, and at least 1."""
    return np.maximum(1.4826 * np.median(np.abs(scores), axis=-1), 1)
