"""The loop that adds, refits and prunes sources, on one statistic.

A source's T_B is chi-square without it less chi-square with it, the others being free. Both are
under the errors that the sky would have without it, at the variances that are fitted with it free.
No step looks at the threshold, so T_B depends on the data alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from kernel_stage.base import Array
from kernel_stage.detection._block import ANGLE, FLUX, SEPARATION
from kernel_stage.detection._problem import Problem
from kernel_stage.detection._refine import refine
from kernel_stage.detection._region import INNER, Region
from kernel_stage.detection._search import Search

CLEARLY = 9.0  # in chi-square, by which one model must fit better than another: three sigma
SWAPPED_FLUX = 2.0  # how far a fit may follow a lone companion past its primary
_MOST_OUTSIDE = 3
_MOST_CORRECTIONS = 6
_SETTLED = 25.0  # in chi-square: the correction is a small part of so small a move
_SECOND_ORDER = 3.0  # sigmas: about a move's squared length over the signature's length
_SHAPES_ERRORS = 0.05  # a brighter source changes the star's own errors as it moves


def worth_fitting(bands: int) -> float:
    """The T_B that noise reaches in about one search of ten. Twice that, it never does."""
    return 14.0 + 2 * bands


@dataclass(frozen=True, eq=False)
class Level:
    """How far the variances' fit raised the stated noise; and the `Variances.spread` and `bias`
    that it leaves in the variance of a source's flux, at each of some places."""

    noise_scale: float
    spreads: Array
    biases: Array

    @property
    def error_scale(self) -> float:
        """The root of the expected true variance over the fitted one."""
        return float(np.sqrt(np.mean(self.biases * np.exp(self.spreads**2 / 2))))


class Data(Protocol):
    """What is searched."""

    @property
    def bands(self) -> list[str]:
        """The filters' names."""

    def problem(self, sources: Array, earlier: Problem | None = None) -> Problem:
        """The problem with these sources' errors, and variances that are fitted with them free."""

    def without(self, problem: Problem, others: Array, free: Array | None = None) -> Problem:
        """The problem with the errors of the `others` alone, at that problem's variances, or at
        those that are fitted with the sources `free`."""

    def reframed(self, problem: Problem, sources: Array) -> Problem:
        """A cheaper one, with that problem's errors."""

    def signature(self, problem: Problem, others: Array, sources: Array) -> Array:
        """What the `sources` add, in a problem that is set up for the `others`."""

    def level(self, problem: Problem, sources: Array, offsets_mas: Array) -> Level:
        """At these places, in a problem whose variances were fitted beside these sources."""

    def bright_starts(self) -> list[Array]:
        """First sources to try beside the map's peaks."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """The best further source of one search, and the other peaks that were refined."""

    region: Region
    source: Array
    statistic: float
    rivals: Array
    rival_statistics: Array


@dataclass(frozen=True, eq=False)
class Solution:
    """Sources fitted together, each with the candidate that it began as, and its T_B now."""

    problem: Problem
    sources: Array
    origins: tuple[Candidate, ...] = ()
    single: Problem | None = None  # the problem without any source, if it has been made

    def bounds(self) -> tuple[Array, Array]:
        """Each source stays in the region where it was found."""
        pairs = [origin.region.bounds(self.problem.bands) for origin in self.origins]
        return np.array([low for low, _ in pairs]), np.array([high for _, high in pairs])

    def keeping(self, indices: list[int]) -> "Solution":
        """Some of its sources, in the same problem."""
        return Solution(
            self.problem, self.sources[indices], tuple(self.origins[i] for i in indices)
        )

    def within(self, region: Region) -> list[int]:
        """The sources of that region, strongest first."""
        own = [index for index, origin in enumerate(self.origins) if origin.region is region]
        return sorted(own, key=lambda index: -self.origins[index].statistic)


@dataclass(frozen=True, eq=False)
class Finder:
    """Everything that stays the same from one source to the next."""

    first: Search
    data: Data
    most: int  # in the region
    reach_mas: float

    def run(self) -> Solution:
        """Every source that is worth fitting, and the region's best even if it is not."""
        region, solution = self.first.region, Solution(self.first.problem, self.first.known)
        for _ in range(2 * self.most + _MOST_OUTSIDE):
            found = [solution.origins[index].statistic for index in solution.within(region)]
            if len(found) >= self.most or min(found, default=np.inf) < self._bar:
                break
            candidate = self._next(solution)
            # Two peaks of the noise can prop each other up, so one of two must be beyond doubt.
            if found and candidate.statistic < self._bar * (1 if max(found) > 2 * self._bar else 2):
                break
            solution = self._pruned(self._with(solution, candidate))
        if not solution.within(region):
            solution = self._with(solution, self._best(solution, region))
        return solution

    @property
    def _bar(self) -> float:
        return worth_fitting(self.first.problem.bands)

    def _next(self, solution: Solution) -> Candidate:
        """The region's best, unless that is a side lobe of a source beyond its edges."""
        region = self.first.region
        best = self._best(solution, region)
        if len(solution.origins) - len(solution.within(region)) >= _MOST_OUTSIDE:
            return best
        # The plain signature's own error is a small share of a strong statistic.
        needed = 1.01 * max(best.statistic, 2 * self._bar) + CLEARLY
        outside = [self._best(solution, zone, needed / 3) for zone in self._zones]
        return max([best, *(c for c in outside if c.statistic > needed)], key=lambda c: c.statistic)

    @cached_property
    def _zones(self) -> list[Region]:
        region = self.first.region
        step_mas, nearest_mas = region.resolution_mas / 2.5, INNER * region.resolution_mas
        edges = [(region.outer_mas, self.reach_mas), (nearest_mas, region.inner_mas - step_mas / 2)]
        return [
            replace(region, inner_mas=inner_mas, outer_mas=outer_mas, step_mas=step_mas)
            for inner_mas, outer_mas in edges
            if outer_mas > inner_mas
        ]

    def _best(self, solution: Solution, region: Region, least: float = 0.0) -> Candidate:
        """A map that stays under `least` is not refined."""
        search, known = self.first, solution.sources
        if len(known) or region is not search.region:
            search = Search(solution.problem.blind_to(known), region, known)
        data = search.problem.data
        if least and search.statistic_map(search.problem.residual(known)[None]).max() < least:
            return Candidate(region, known[:0], 0.0, known[:0], np.zeros(0))
        sources, statistics = search.best(data[None])
        if statistics[0] > self._bar:
            others, theirs = search.thorough(data)
            sources, statistics = np.vstack([others, sources]), np.r_[theirs, statistics]
        top = statistics.argmax()
        found = Candidate(region, sources[top], float(statistics[top]), sources, statistics)
        return found if len(known) else self._or_bright(found)

    def _or_bright(self, found: Candidate) -> Candidate:
        """The better of that first candidate and the bright pairs in its region."""
        first, slack_mas = self.first.problem, found.region.resolution_mas / 3
        low, high = found.region.bounds(first.bands)
        near = (low[SEPARATION] - slack_mas, high[SEPARATION] + slack_mas)
        starts = [start for start in self._bright_starts if near[0] < start[SEPARATION] < near[1]]
        if not starts:
            return found
        bar = max(found.statistic, self._bar)
        fits = [self._fitted(start, (low, high)) for start in starts]
        statistic, source = max(fits, key=lambda fit: fit[0])
        if statistic <= 2 * bar:
            # So bright a pair may have passed for a blur or a wild wavefront, which then hid it.
            own = self.data.problem(source[None])
            ((source,),), (statistic,) = refine(
                own, own.data, source[None, None], (low, high), 1e-2
            )
        return replace(found, source=source, statistic=statistic) if statistic > bar else found

    def _fitted(self, start: Array, bounds: tuple[Array, Array]) -> tuple[float, Array]:
        """T_B and the source, with the errors of a single star."""
        first, sources = self.first.problem, start[None]
        for _ in range(2):
            problem = self.data.reframed(first, sources)
            sources = refine(problem, problem.data, sources[None], bounds, 1e-2, 10)[0][0]
        return float(first.data @ first.data - np.sum(problem.residual(sources) ** 2)), sources[0]

    @cached_property
    def _bright_starts(self) -> list[Array]:
        return self.data.bright_starts()

    def _with(self, solution: Solution, candidate: Candidate) -> Solution:
        sources = np.vstack([solution.sources, candidate.source])
        result = Solution(solution.problem, sources, (*solution.origins, candidate))
        if len(sources) == 1 and candidate.statistic < self._bar:
            # So weak a source is linear, and has no errors that matter. One problem then serves.
            single = self.data.without(solution.problem, solution.sources, sources)
            (sources,), (statistic,) = refine(single, single.data, sources[None], result.bounds())
            origins = (replace(candidate, statistic=max(float(statistic), 0.0)),)
            result = Solution(single, sources, origins, single)
            if statistic < self._bar:
                return result
        self.first.forget_filters()
        return self._settled(result)

    def _pruned(self, solution: Solution) -> Solution:
        """Less any source that the last has made idle: a side lobe, say, that was found first."""
        earlier = [origin.statistic for origin in solution.origins[:-1]]
        if min(earlier, default=np.inf) >= self._bar:
            return solution
        rest = [index for index in range(len(solution.origins)) if index != np.argmin(earlier)]
        return self._pruned(self._settled(solution.keeping(rest)))

    def _settled(self, solution: Solution) -> Solution:
        """With the problem that suits its sources, the sources that fit it, and their T_B."""
        low, high = solution.bounds()
        problem, sources, widened = solution.problem, solution.sources, high.copy()
        if len(sources) == 1 and not problem.only_phases:
            widened[:, FLUX:] = SWAPPED_FLUX
        for _ in range(_MOST_CORRECTIONS):
            problem, before = self.data.problem(sources, problem), sources
            sources = refine(problem, problem.data, before[None], (low, widened))[0][0]
            moved = problem.residual(before) - problem.residual(sources)
            if is_swapped := sources[0, FLUX] > 1:
                sources[0, ANGLE] = (sources[0, ANGLE] + 180) % 360
                sources[0, FLUX:] = 1 / sources[0, FLUX:].clip(1, None)
                widened = high  # it is the right way round now
            elif moved @ moved < _allowed_move(problem, sources):
                break
        if is_swapped:
            problem = self.data.problem(sources, problem)
        if is_swapped or sources[:, FLUX:].max() > 1:
            sources = refine(problem, problem.data, sources[None], (low, high))[0][0]
        origins, without = [], problem
        for index, origin in enumerate(solution.origins):
            others = np.delete(sources, index, axis=0)
            without = self.data.without(problem, others)
            origins.append(replace(origin, statistic=self._gain(without, others, sources)))
        return Solution(problem, sources, tuple(origins), without if len(sources) == 1 else None)

    def _gain(self, without: Problem, others: Array, sources: Array) -> float:
        """T_B of the one source that `others` lack: (y . x)^2 / (x . x), for its signature x.

        Its flux is free again, because its own errors had a say in the fit and have none here.
        """
        blind = without.blind_to(others)
        data, signature = blind.residual(others), self.data.signature(blind, others, sources)
        return max(float(data @ signature), 0) ** 2 / float(signature @ signature + 1e-300)


def _allowed_move(problem: Problem, sources: Array) -> float:
    """The chi-square of a move that leaves the problem as it is. The variances were fitted with the
    sources free, so only the move's second order counts, which the weakest source limits."""
    if sources[:, FLUX:].max() > _SHAPES_ERRORS:
        return _SETTLED
    lengths = np.linalg.norm(problem.signature(sources[:, None]), axis=1)
    return max(_SETTLED, _SECOND_ORDER * float(lengths.min()))
