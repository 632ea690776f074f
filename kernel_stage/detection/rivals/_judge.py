"""Setting each source against its rivals, and the class that follows."""

from dataclasses import dataclass, replace

import numpy as np

from kernel_stage.detection._block import SEPARATION, offsets_of
from kernel_stage.detection._detect import Detection
from kernel_stage.detection._result import Judgement, RivalFit, Source
from kernel_stage.detection._sources import CLEARLY, worth_fitting
from kernel_stage.detection.rivals._case import Case, Explanation, Rival
from kernel_stage.detection.rivals._passing import OneExposure, OneIntegration
from kernel_stage.detection.rivals._patches import Blob, CalibratorsCompanion, Clump, Negative
from kernel_stage.detection.rivals._shapes import CalibratorsDisc, Disc, Galaxy, Guiding

NEGATIVE: tuple[Rival, ...] = (Negative(), CalibratorsCompanion())
# Of two that fit equally well, the earlier is the simpler cause.
RIVALS: tuple[Rival, ...] = (
    OneIntegration(),
    OneExposure(),
    Guiding(),
    *NEGATIVE,
    Galaxy(),
    Disc(),
    CalibratorsDisc(),
    Blob(),
    Clump(),
)
_RESOLVED = 0.1  # the `Frame.blur` from which a galaxy is worth a fit
_TOGETHER = 3.0  # lambda/D: one shape may have been fitted as several points this close


@dataclass(frozen=True, eq=False)
class Hearing:
    """The rivals' fits to one source, or if `source` is None to what the sources leave."""

    source: Source | None
    statistic: float
    fits: tuple[Explanation, ...]

    @property
    def best(self) -> Explanation | None:
        """The rival that fits best."""
        return min(self.fits, key=lambda fit: fit.delta_chi2, default=None)

    @property
    def is_lost(self) -> bool:
        """Whether a rival fits clearly better than a point source does."""
        return self.best is not None and self.best.delta_chi2 < -CLEARLY

    @property
    def judgement(self) -> Judgement:
        """As the product gives it."""
        doubts = [fit for fit in self.fits if fit.delta_chi2 < fit.kind.doubt_below]
        best = min(doubts, key=lambda fit: fit.delta_chi2, default=None)
        fits = tuple(RivalFit(f.kind.name, f.kind.classification, f.delta_chi2) for f in self.fits)
        if best is None:
            return Judgement("companion", self.source, self.statistic, fits)
        classification = best.kind.classification if self.is_lost else "uncertain"
        return Judgement(
            classification, self.source, self.statistic, fits, best.kind.name, best.details
        )


def hear(found: Detection) -> dict[int | None, Hearing]:
    """Of each source of the best fit that is worth it, by its index; and of what they leave."""
    problem, sources = found.best.problem, found.best.sources
    if not problem.comparisons:
        return {}
    bar, hearings = worth_fitting(problem.bands), dict[int | None, Hearing]()
    for index in found.best.within(found.region):
        if (statistic := found.best.origins[index].statistic) > bar:
            cases = [Case(problem, sources, own, statistic) for own in _groups(found, index)]
            hearings[index] = Hearing(
                Source.of(sources[index]), statistic, _fits(cases, RIVALS, bar)
            )
    # Neither a negative source nor a nearly round galaxy need pass for a companion.
    if not hearings and len(sources) == 1:
        problem, sources = found.search.problem, found.search.known
    case, fits = Case(problem, sources, (), 0.0), tuple[Explanation, ...]()
    if problem.only_phases:
        return hearings
    if (depth := case.hollow_statistic) > bar:
        fits += _fits([case], NEGATIVE, 2 * bar)
    if max(comparison.frame.blur for comparison in problem.comparisons) > _RESOLVED:
        fits += _fits([replace(case, is_of_star=True)], (Galaxy(),), 2 * bar)
    if fits:
        hearings[None] = Hearing(None, depth, fits)
    return hearings


def _groups(found: Detection, index: int) -> list[tuple[int, ...]]:
    """The source alone; and with those near it, or near the star if it is."""
    sources, reach_mas = found.best.sources, _TOGETHER * found.region.resolution_mas
    is_near = np.hypot(*(offsets_of(sources) - offsets_of(sources[index])).T) < reach_mas
    is_near |= np.maximum(sources[:, SEPARATION], sources[index, SEPARATION]) < reach_mas
    others = [int(other) for other in np.flatnonzero(is_near) if other != index]
    return [(index,), (index, *others)][: 1 + bool(others)]


def _fits(cases: list[Case], rivals: tuple[Rival, ...], price: float) -> tuple[Explanation, ...]:
    """Each rival's best, with that `price` in chi-square on every source that it adds or spares."""
    best = []
    for rival in rivals:
        if rival.kind.needs_amplitudes and cases[0].problem.only_phases:
            continue
        fits = [
            replace(fit, delta_chi2=fit.delta_chi2 - price * (len(case.replaced) - 1))
            for case in cases
            if (fit := rival.explain(case))
        ]
        best += sorted(fits, key=lambda fit: fit.delta_chi2)[:1]
    return tuple(best)
