"""The loop that adds, refits and prunes sources.

A source's T_B is chi-square without it less chi-square with it, the others being free. Both are
under the errors that the sky would have without it, at the variances that are fitted with it free.
No step looks at the threshold, so T_B depends on the data alone.

A star whose best peak is under `worth_fitting` costs one fit of the variances, one whitening and
one search. Only a stronger source has the problem set up again.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kernel_stage.base import Array
from kernel_stage.detection.fitting._data import Data
from kernel_stage.detection.search import INNER, Peak, Region, Search
from kernel_stage.detection.templates import (
    FLUX,
    MOST_FLUX,
    SEPARATION,
    Problem,
    offsets_of,
    refine,
    swapped,
)
from kernel_stage.optics import polar

CLEARLY = 9.0  # in chi-square, by which one model must fit better than another: three sigma
SWAPPED_FLUX = 2.0  # how far a fit may follow a lone companion past its primary
_MOST_OUTSIDE = 3  # sources beyond the region's edges
_MOST_REFITS = 6
_IN_COMMON = (
    0.5  # of the fainter one's light: two sources that share more in the same bands are two
)
_SETTLED = 25.0  # in a dataset's chi-square: so small a move leaves its errors as they were


def worth_fitting(bands: int) -> float:
    """The T_B that noise reaches in about one search of ten. Twice that, it never does."""
    return 14.0 + 2 * bands


@dataclass(frozen=True, eq=False)
class Candidate:
    """The best further source that one search found.

    Attributes
    ----------
    region
        Where it was sought, and where it stays.
    source, statistic
        Its (2 + bands,) row as first fitted, and its latest T_B.
    peaks, peak_statistics
        The (k, 2 + bands) peaks that were refined, itself among them, and their T_B.
    negative
        The deepest source of negative light that the same data showed, for its rivals.
    """

    region: Region
    source: Array
    statistic: float
    peaks: Array
    peak_statistics: Array
    negative: Peak


@dataclass(frozen=True, eq=False)
class Solution:
    """(s, 2 + bands) sources that were fitted together, each with the candidate that it began as.

    `single` is the problem of a single star at the same variances, if that has been made.
    """

    problem: Problem
    sources: Array
    candidates: tuple[Candidate, ...] = ()
    single: Problem | None = None

    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest (s, 2 + bands) parameters."""
        pairs = [candidate.region.bounds(self.problem.bands) for candidate in self.candidates]
        low, high = (np.array(ends) for ends in zip(*pairs, strict=True))
        high[:, FLUX:] = self.problem.most_fluxes(1.0)
        return low, high

    def keeping(self, indices: list[int]) -> "Solution":
        """Some of its sources, in the same problem."""
        candidates = tuple(self.candidates[index] for index in indices)
        return Solution(self.problem, self.sources[indices], candidates)

    def within(self, region: Region) -> list[int]:
        """The indices of that region's sources, strongest first."""
        inside = [i for i, candidate in enumerate(self.candidates) if candidate.region is region]
        return sorted(inside, key=lambda index: -self.candidates[index].statistic)


@dataclass(frozen=True, eq=False)
class Finder:
    """Fits at `most` so many sources in the region of the `first` search, which is a single
    star's, and a few outside it, as far as `reach_mas`."""

    first: Search
    data: Data
    most: int
    reach_mas: float

    def run(self) -> tuple[Solution, Peak]:
        """Every source that is worth fitting, and the region's best even if it is not; and the
        deepest negative source of the last map."""
        region, solution = self.first.region, Solution(self.first.problem, self.first.known)
        for _ in range(2 * self.most + _MOST_OUTSIDE):
            found = [solution.candidates[index].statistic for index in solution.within(region)]
            if len(found) >= self.most or min(found, default=np.inf) < self._bar:
                break
            bar = self._bar_beside(solution)
            if min(found, default=np.inf) < bar:
                break
            is_full = len(solution.sources) - len(found) >= _MOST_OUTSIDE
            candidate = self._next(solution, [] if is_full else self._zones)
            # Two peaks of the noise can prop each other up, so one of two must be beyond doubt.
            if found and candidate.statistic < bar * (1 if max(found) > 2 * bar else 2):
                break
            if not len(solution.sources) and (pair := self._mirrored_pair(candidate)):
                solution = self._pruned(self._settled(pair))
            else:
                solution = self._pruned(self._as_one_pair(self._with(solution, candidate)))
        if not solution.within(region):
            solution = self._with(solution, candidate := self._next(solution, []))
        return solution, candidate.negative

    @property
    def _bar(self) -> float:
        return worth_fitting(self.first.problem.bands)

    def _bar_beside(self, solution: Solution) -> float:
        """For a further source. Freeing each peak of an uneven noise would shrink its variance."""
        if not len(solution.sources):
            return self._bar
        places_mas = self.first.region.samples_mas
        fit = self.data.flux_variance(solution.sources, solution.problem, places_mas)
        return fit.raised(self._bar)

    @cached_property
    def _zones(self) -> list[Region]:
        """Beyond the region's outer edge, and inside its inner one."""
        region = self.first.region
        step_mas, nearest_mas = region.resolution_mas / 2.5, INNER * region.resolution_mas
        edges = [(region.outer_mas, self.reach_mas), (nearest_mas, region.inner_mas - step_mas / 2)]
        return [
            replace(region, inner_mas=inner_mas, outer_mas=outer_mas, step_mas=step_mas)
            for inner_mas, outer_mas in edges
            if outer_mas > inner_mas
        ]

    def _next(self, solution: Solution, zones: list[Region]) -> Candidate:
        """The region's best further source, unless that is a side lobe of one in these zones."""
        known = solution.sources
        blind = solution.problem.blind_to(known)
        best = self._best(Search(blind, self.first.region, known) if len(known) else self.first)
        # The formula's own error is a small share of a strong statistic.
        needed, negatives = 1.01 * max(best.statistic, 2 * self._bar) + CLEARLY, [best.negative]
        for search in (Search(blind, zone, known) for zone in zones):
            negatives.append(search.peak(-1))
            if search.peak(1).statistic > needed / 3:  # a coarse grid may lose that much
                outside = self._best(search)
                best = outside if outside.statistic > max(needed, best.statistic) else best
        return replace(best, negative=max(negatives, key=lambda peak: peak.statistic))

    def _best(self, search: Search) -> Candidate:
        data = search.problem.data
        peaks, statistics = search.best(data[None])
        if statistics[0] > self._bar:
            others, theirs = search.thorough(data)
            peaks, statistics = np.vstack([others, peaks]), np.r_[theirs, statistics]
        source, statistic = peaks[statistics.argmax()], float(statistics.max())
        found = Candidate(search.region, source, statistic, peaks, statistics, search.peak(-1))
        return found if len(search.known) else self._or_bright_pair(found)

    def _or_bright_pair(self, found: Candidate) -> Candidate:
        """The better of that first candidate and the bright pairs in its region."""
        slack_mas = found.region.resolution_mas / 3
        bounds = low, high = found.region.bounds(self.first.problem.bands)
        high[FLUX:] = self.first.problem.most_fluxes(1.0)
        near_mas, far_mas = low[SEPARATION] - slack_mas, high[SEPARATION] + slack_mas
        starts = [pair for pair in self._bright_pairs if near_mas < pair[SEPARATION] < far_mas]
        if not starts:
            return found
        bar = max(found.statistic, self._bar)
        statistic, source = max((self._pair_fit(s, bounds) for s in starts), key=lambda fit: fit[0])
        if statistic <= 2 * bar:
            # So bright a pair may have passed for a blur or a wild wavefront, which then hid it.
            # Such errors also shrink its fluxes, so those start again from the amplitudes' own.
            source[FLUX:] = np.maximum(source[FLUX:], starts[0][FLUX:])
            problem = self.data.fitted(source[None])
            fit = refine(problem, problem.data, source[None, None], bounds, 1e-2)
            ((source,),), (statistic,) = fit
        return replace(found, source=source, statistic=statistic) if statistic > bar else found

    def _pair_fit(self, start: Array, bounds: tuple[Array, Array]) -> tuple[float, Array]:
        """T_B and the source, with the errors of a single star."""
        first, sources = self.first.problem, start[None]
        for _ in range(2):
            problem = self.data.registered(sources, first)
            sources = refine(problem, problem.data, sources[None], bounds, 1e-2, 10)[0][0]
        return float(first.data @ first.data - np.sum(problem.residual(sources) ** 2)), sources[0]

    @cached_property
    def _bright_pairs(self) -> list[Array]:
        return self.data.bright_pairs()

    def _mirrored_pair(self, single: Candidate) -> Solution | None:
        """Two like sources on opposite sides, if they fit far better than the best `single` one.

        They leave no phases, which refutes either alone, and the variances then absorb both.
        """
        problem, bar = self.first.problem, 2 * max(self._bar, single.statistic)
        if self.most < 2 or not problem.has_amplitudes:
            return None
        peak, places_mas = self.first.mirrored_peak(), self.first.region.samples_mas
        if peak.statistic < bar:
            return None
        doubt = self.data.flux_variance(self.first.known, problem, places_mas)
        if peak.statistic < doubt.raised(2 * self._bar):
            return None
        places = np.column_stack(polar(np.array([peak.offset_mas, -peak.offset_mas])))
        sources = np.c_[places, np.full((2, problem.bands), min(peak.flux, 0.5))]
        both = (
            replace(single, source=s, peaks=s[None], peak_statistics=np.array([peak.statistic]))
            for s in sources
        )
        return Solution(problem, sources, tuple(both))

    def _with(self, solution: Solution, candidate: Candidate) -> Solution:
        sources = np.vstack([solution.sources, candidate.source])
        result = Solution(solution.problem, sources, (*solution.candidates, candidate))
        if len(sources) > 1 or candidate.statistic >= self._bar:
            self.first.forget_filters()
            return self._settled(result)
        if self._once_freed(candidate) >= self._bar:
            settled = self._settled(result)
            if settled.candidates[0].statistic >= self._bar:
                return settled
        return replace(result, single=solution.problem)

    def _once_freed(self, first: Candidate) -> float:
        """About the most that a first source's T_B becomes if the variances are fitted beside it.

        A single star's variances have taken up some of its light. Where the logarithm of a flux's
        variance is uncertain by s, a peak of T raises it by s^2 T / 2.
        """
        place_mas = offsets_of(first.source[None])
        (spread,) = self.data.flux_variance(self.first.known, self.first.problem, place_mas).spreads
        return first.statistic * float(np.exp(spread**2 * min(first.statistic, self._bar) / 2))

    def _as_one_pair(self, solution: Solution) -> Solution:
        """With the last source and an earlier one as one, if they are one pair's two aspects.

        Each band's image is centred on its own brighter star. So a pair whose brighter star
        changes with the band shows as two sources at opposite places, in different bands.
        """
        sources, last = solution.sources, len(solution.sources) - 1
        resolution_mas = max(block.resolution_mas for block in solution.problem.blocks)
        for other in range(last if solution.problem.has_amplitudes else 0):
            kept, blue = sorted((other, last), key=lambda index: -sources[index, FLUX])
            both = sources[[kept, blue]]
            gap_mas = np.linalg.norm(offsets_of(both).sum(axis=0))
            is_swapped = (both[1, FLUX:] > both[0, FLUX:]) & (both[1, FLUX:] * MOST_FLUX > 1)
            in_common, fainter = both[:, FLUX:].min(axis=0).sum(), both[:, FLUX:].max(axis=1).min()
            is_opposite = gap_mas < min(both[0, SEPARATION], resolution_mas) / 2
            if is_opposite and is_swapped.any() and in_common < _IN_COMMON * fainter:
                one = replace(solution, sources=sources.copy())
                one.sources[kept, FLUX:][is_swapped] = swapped(both[1])[FLUX:][is_swapped]
                return self._settled(one.keeping([i for i in range(last + 1) if i != blue]))
        return solution

    def _pruned(self, solution: Solution) -> Solution:
        """Less any source that the last has made idle: a side lobe, say, that was found first."""
        earlier = [candidate.statistic for candidate in solution.candidates[:-1]]
        if min(earlier, default=np.inf) >= self._bar:
            return solution
        rest = [index for index in range(len(solution.sources)) if index != np.argmin(earlier)]
        return self._pruned(self._settled(solution.keeping(rest)))

    def _settled(self, solution: Solution) -> Solution:
        """With the problem that suits its sources, the sources that fit it, and each one's T_B."""
        problem, sources = self._refitted(solution)
        candidates = []
        for index, candidate in enumerate(solution.candidates):
            others = np.delete(sources, index, axis=0)
            without = self.data.with_errors_of(others, problem)
            candidates.append(replace(candidate, statistic=self._gain(sources, others, without)))
        return Solution(problem, sources, tuple(candidates), without if len(sources) == 1 else None)

    def _refitted(self, solution: Solution) -> tuple[Problem, Array]:
        """Fit the variances and the sources in turn, until the sources stay where they are."""
        low, high = solution.bounds()
        problem, sources, widened = solution.problem, solution.sources, high.copy()
        if len(sources) == 1 and problem.has_amplitudes:
            widened[:, FLUX] = SWAPPED_FLUX
        for _ in range(_MOST_REFITS):
            problem, before = self.data.fitted(sources, problem), sources
            sources = refine(problem, problem.data, before[None], (low, widened))[0][0]
            moved = problem.residual(before) - problem.residual(sources)
            if is_swapped := sources[0, FLUX] > 1:
                sources, widened = swapped(sources), high  # it is the right way round now
            elif max(own @ own for own in problem.apart(moved)) < _SETTLED:
                break
        if is_swapped:
            problem = self.data.fitted(sources, problem)
            sources = refine(problem, problem.data, sources[None], (low, high))[0][0]
        return problem, sources

    def _gain(self, sources: Array, others: Array, without: Problem) -> float:
        """T_B of the one source that `others` lack: (y . x)^2 / (x . x), for its signature x.

        Its flux is free again, because its own errors had a say in the fit and have none here.
        """
        blind = without.blind_to(others)
        data, signature = blind.residual(others), self.data.added_by(sources, others, blind)
        return max(float(data @ signature), 0) ** 2 / float(signature @ signature + 1e-300)
