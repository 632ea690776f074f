"""Which calibrators of a library are single.

One linear map of each against the others names the suspects, and the search judges those.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from kernel_stage.base import Array, Notice
from kernel_stage.detection._bright_pair import plain_pair
from kernel_stage.detection._imaged import Imaged
from kernel_stage.detection._region import INNER, Region
from kernel_stage.detection._screening import screened
from kernel_stage.detection._search import Search
from kernel_stage.noise import ALL, Calibration, Dataset, Library, Mode, Stack, Variances, Yardstick
from kernel_stage.optics import Pair

_FALSE_REJECTION = 1e-3  # for each calibrator, at most
_ECHO = 0.6  # of the worst suspect's significance: its companion's echo in another star's map
_MOST_JUDGED = 3  # in one round


def vetted(offered: list[Stack], target: Stack, mode: Mode) -> Library:
    """The calibrators that are single as far as they can tell of each other.

    A star has one vote, or a binary's dithers would outvote the single stars. Exposures under one
    name are tested against each other first, since a name may be missing or used twice.
    """
    kept, notices = _without_plain_pairs(offered, target)
    maps = _Maps.of(kept, mode) if len(kept) > 1 else None
    if maps:
        stars: dict[str, list[list[Stack]]] = {}
        for stack in kept:
            stars.setdefault(stack.members[0].stamp.exposure.star, []).append([stack])
        singles = _singles([_singles(own, maps, notices) for own in stars.values()], maps, notices)
        kept = [stack for stack in kept if stack in singles]
    aside = tuple(member for stack in offered if stack not in kept for member in stack.members)
    return Library(mode, kept, maps.yardstick if maps else None, aside, tuple(notices))


@dataclass(frozen=True, eq=False)
class _Maps:
    """The search's linear map with a typical calibrator's errors, which costs one whitening."""

    search: Search

    @classmethod
    def of(cls, library: list[Stack], mode: Mode) -> "_Maps":
        middle = sorted(library, key=lambda stack: stack.signal_to_noise)[len(library) // 2]
        dataset = Dataset(middle, Calibration(mode, _mean([s for s in library if s is not middle])))
        problem = Imaged([dataset], ALL, [Variances()]).single
        unit_mas = mode.setup.instrument.resolution_mas
        region = Region(INNER * unit_mas, mode.setup.reach_mas, unit_mas / 3, unit_mas)
        return cls(Search(problem, region, problem.no_sources))

    @property
    def yardstick(self) -> Yardstick:
        return Yardstick(self.search.problem.comparisons[0])

    def suspects(self, stars: list[Stack]) -> list[Stack]:
        """Those whose map against the others has a high peak, the highest first."""
        weights = np.array([star.signal_to_noise**2 for star in stars])
        total = weights @ [star.ratio for star in stars]
        deviations = [
            self.yardstick.deviation(star, (total - weight * star.ratio) / (weights.sum() - weight))
            for star, weight in zip(stars, weights, strict=True)
        ]
        maps = self.search.scores(self.yardstick.whitened(np.array(deviations)))[..., 0]
        # Systematic errors favour the signatures' directions, so the map's own spread counts too.
        own = 1.4826 * np.median(np.abs(maps), axis=1, keepdims=True)
        peaks = np.max(maps / np.maximum(self._usual_spread(maps), own), axis=1)
        bar = max(-special.ndtri(_FALSE_REJECTION / maps.shape[1]), _ECHO * peaks.max())
        return [stars[index] for index in np.argsort(-peaks) if peaks[index] > bar]

    def _usual_spread(self, maps: Array) -> Array:
        """At each point, how much the typical calibrator's map scatters at that separation.

        Where the budget is too small, every calibrator would otherwise be a suspect.
        """
        region = self.search.region
        if len(maps) < 3:
            return np.ones(maps.shape[1])
        rings = (np.hypot(*region.offsets_mas.T) / (1.5 * region.resolution_mas)).astype(int)
        squares = (maps - np.median(maps, axis=0)) ** 2
        by_ring = [np.bincount(rings, row) / np.bincount(rings).clip(1) for row in squares]
        return np.sqrt(np.median(by_ring, axis=0).clip(1))[rings]


def _mean(stacks: list[Stack]) -> Stack:
    weights = np.array([stack.signal_to_noise**2 for stack in stacks])
    return Stack.sum(stacks, weights / weights.sum())


def _singles(groups: list[list[Stack]], maps: _Maps, notices: list[Notice]) -> list[Stack]:
    """The members of the groups whose mean shows no source against the other groups."""
    kept, mode = {_mean(group): group for group in groups}, maps.yardstick.typical.dataset.mode
    while len(kept) > 1:
        suspects, guilty = maps.suspects(list(kept))[:_MOST_JUDGED], {}
        for star in suspects:
            others = _mean([other for other in kept if other is not star])
            judged = screened(star, others, mode, _FALSE_REJECTION)
            if judged.source:
                guilty[star] = judged
                if len(suspects) == 1 or judged.share.is_own:
                    break
        if not guilty:
            break
        # Close to the star, a pair makes the others look like a pair at right angles to it.
        worst = max(guilty, key=lambda star: len(guilty) > 1 and guilty[star].share.value)
        source, found = guilty[worst].source, guilty[worst].found
        assert source
        sigma = max(origin.statistic for origin in found.accepted.origins) ** 0.5
        notices += _set_aside(worst, source.separation_mas, source.contrasts[0], sigma)
        del kept[worst]
    return [member for group in kept.values() for member in group]


def _without_plain_pairs(library: list[Stack], target: Stack) -> tuple[list[Stack], list[Notice]]:
    """Less those that need no search, and whose fringes would spoil every other star's map.

    If all are such and the target has the like, the model is what is wrong, and they are needed.
    """
    pairs = {stack: pair for stack in library if (pair := plain_pair(stack))}
    kept = [stack for stack in library if stack not in pairs]
    notices = [
        notice
        for stack, pair in pairs.items()
        for notice in _set_aside(stack, np.hypot(*pair.offset), 1 / pair.flux, pair.gain_chi2**0.5)
    ]
    if kept or not library:
        return kept, notices
    own, instrument = plain_pair(target), target.view.setup.instrument
    is_shared = own and all(_is_like(own, pair) for pair in pairs.values())
    if is_shared or not instrument.stability.steady_amplitudes:
        return library, []
    message = (
        f"Every calibrator in {instrument.mode} is a bright pair, so the model's own PSF is used "
        "and the false-alarm rate is not assured."
    )
    lone = [replace(notice, code="companion-in-calibrator") for notice in notices]
    return [], [*lone, Notice("no-calibrator", message)]


def _is_like(one: Pair, other: Pair) -> bool:
    """At any angle, since a fault of the model would turn with the telescope."""
    separations = np.hypot(*one.offset) / np.hypot(*other.offset)
    return bool(abs(separations - 1) < 0.05 and abs(one.flux / other.flux - 1) < 0.2)


def _set_aside(star: Stack, separation_mas: float, contrast: float, sigma: float) -> list[Notice]:
    message = (
        f"was set aside: it shows a companion near {separation_mas:.0f} mas, of contrast "
        f"about {max(contrast, 1):.0f} ({sigma:.0f} sigma)."
    )
    return [member.stamp.exposure.notice("calibrator-binary", message) for member in star.members]
