"""The screening of several stars of one mode.

A search of each would cost far more than the target's. So one linear map sets each against the
others and names the suspects, and `screen_star` judges those. A star that has no other calibrator
to be compared with is compared with the target.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from kernel_stage.base import Array, Notice
from kernel_stage.detection.fitting import problem_of
from kernel_stage.detection.screening._star import Screening, screen_star, screening_settings
from kernel_stage.detection.search import INNER, Region, Search
from kernel_stage.noise import (
    SIGNATURE,
    Calibration,
    Change,
    Correction,
    Dataset,
    Library,
    Mode,
    Stack,
    Yardstick,
    register,
)

JURY = 4  # stars: among fewer, the map alone cannot tell whose a peak is
# A round blur is no source, but a galaxy or a saturated core still spoils every star it serves.
RESOLVED = 0.5  # a sixth of lambda/D rms, which takes 40% of the amplitude at D/lambda
_FALSE_REJECTION = 1e-3  # for each calibrator, at most
_ECHO = 0.6  # of the worst suspect's significance: its companion's echo in another star's map
_MOST_SPREAD = 4.0  # of a ring: the wavefront differs that much over a detector, and binaries more
_MOST_SUSPECTS = 3  # that are searched in one round
_FREED = 30.0  # sigmas, by which the parameters of a companion that is divided out are left free
_DARKEST = 0.02  # of the pair's visibility: darker baselines are not raised any further


def screen_library(offered: list[Stack], target: Stack, mode: Mode) -> Library:
    """Which of the `offered` visits are of single stars, as far as they can tell of each other.

    A star has one vote, or a binary's dithers would outvote the single stars. Exposures under one
    name are compared first, since a name may be missing or used twice.
    """
    kept, notices = offered, list[Notice]()
    is_lone = len({stack.stamp.exposure.star for stack in kept}) == 1
    # Against one other star, kernel phases cannot tell whose a companion is.
    is_steady = mode.setup.instrument.stability.steady_amplitudes
    needs_target = is_lone and is_steady and not kept[0].is_of_psf_library
    maps, correction = None, None
    if len(kept) + needs_target > 1:
        maps = _Maps.of(kept if len(kept) > 1 else [target, *kept], mode)
        stars: dict[str, list[list[Stack]]] = {}
        for stack in kept:
            stars.setdefault(stack.stamp.exposure.star, []).append([stack])
        singles = _singles(
            [_singles(star, maps, notices) for star in stars.values()], maps, notices
        )
        kept = [stack for stack in kept if stack in singles]
        correction = _correction(Stack.mean(kept), target, maps, notices) if needs_target else None
    aside = tuple(member for stack in offered if stack not in kept for member in stack.members)
    return Library(mode, kept, maps.yardstick if maps else None, aside, correction, tuple(notices))


def above_suspicion(stars: list[Stack], mode: Mode) -> list[Stack]:
    """Those of these stars that need no search: no blur, and no peak in the map."""
    blurs = [register(star.ratio, star.sigma, star.view).blur for star in stars]
    kept = [star for star, blur in zip(stars, blurs, strict=True) if blur < RESOLVED]
    maps = _Maps.of(kept, mode) if len(kept) >= JURY else None
    while maps and len(kept) >= JURY and (suspects := maps.suspects(kept)):
        kept = [star for star in kept if star not in suspects]
    return kept if len(kept) >= JURY else []


@dataclass(frozen=True, eq=False)
class _Maps:
    """The search's linear map with a typical star's errors, which costs one whitening for all."""

    yardstick: Yardstick
    search: Search

    @classmethod
    def of(cls, stars: list[Stack], mode: Mode) -> "_Maps":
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
        bar = max(-special.ndtri(_FALSE_REJECTION / maps.shape[1]), _ECHO * peaks.max())
        return [stars[index] for index in np.argsort(-peaks) if peaks[index] > bar]

    def screened(self, star: Stack, others: Stack) -> Screening:
        """The star's search against the others, as far out as the window reaches."""
        mode = self.yardstick.typical.dataset.mode
        settings = replace(
            screening_settings(mode.settings, _FALSE_REJECTION),
            min_separation=None,
            max_separation=mode.setup.reach_mas,
            search_step=None,
        )
        return screen_star([Dataset(star, Calibration(mode, others))], settings)


def _spread(scores: Array) -> Array:
    """Their robust rms along the last axis, and at least 1."""
    return np.maximum(1.4826 * np.median(np.abs(scores), axis=-1), 1)


def _singles(groups: list[list[Stack]], maps: _Maps, notices: list[Notice]) -> list[Stack]:
    """The members of the groups whose mean shows no source against the other groups."""
    kept = {Stack.mean(group): group for group in groups}
    while len(kept) > 1:
        suspects, doubles = maps.suspects(list(kept))[:_MOST_SUSPECTS], {}
        for star in suspects:
            screening = maps.screened(star, Stack.mean([s for s in kept if s is not star]))
            if screening.source:
                doubles[star] = screening
                if len(suspects) == 1 or screening.share.is_own:
                    break
        if not doubles:
            break
        # Close to the star, a pair makes the others look like a pair at right angles to it.
        worst = max(doubles, key=lambda star: len(doubles) > 1 and doubles[star].share.value)
        source, accepted = doubles[worst].source, doubles[worst].found.accepted
        assert source
        sigma = max(candidate.statistic for candidate in accepted.candidates) ** 0.5
        message = (
            f"was set aside: it shows a companion near {source.separation_mas:.0f} mas, of "
            f"contrast about {source.contrasts[0]:.0f} ({sigma:.0f} sigma)."
        )
        notices += [m.stamp.exposure.notice("calibrator-binary", message) for m in worst.members]
        del kept[worst]
    return [member for group in kept.values() for member in group]


def _correction(
    star: Stack, target: Stack, maps: _Maps, notices: list[Notice]
) -> Correction | None:
    """What divides out the companion of the only calibrator, if it has one."""
    if maps.suspects([star, target])[:1] != [star]:
        return None
    screening = maps.screened(star, target)
    if not ((source := screening.source) and screening.share.is_own):
        return None
    sources, problem = screening.found.accepted.sources, screening.found.accepted.problem
    (comparison,), (block,) = problem.comparisons, problem.blocks
    gain = comparison.registration.multiplier / comparison.model
    gain *= np.minimum(np.abs(comparison.model) / _DARKEST, 1)
    slopes = block.visibility_and_slopes(sources[None])[1][0] / comparison.divisor
    lengths = np.linalg.norm(problem.signature_and_slopes(sources[None])[1][0], axis=1)
    free = Change(slopes.T * _FREED / (lengths + 1e-300), term=SIGNATURE, relative=True)
    message = (
        f"this calibrator has a source of its own at {source.place} and contrast "
        f"{source.contrasts[0]:.3g}. It was fitted and removed. A single star would be a safer "
        "calibrator."
    )
    notices.append(star.stamp.exposure.notice("companion-in-calibrator", message))
    return Correction(gain, [*(e for e in comparison.science if e.term.is_of_source), free])
