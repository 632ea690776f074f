"""Finding every significant source: fit, test the residual, refit together."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from kernel_stage.base import Array, Settings
from kernel_stage.detection._null import Null
from kernel_stage.detection._problem import Problem
from kernel_stage.detection._refine import refine
from kernel_stage.detection._region import INNER, Region
from kernel_stage.detection._scale import Scale, noise_scale
from kernel_stage.detection._search import Search

_STRONG = (
    2.0  # times the threshold: noise never gets here, so more effort cannot raise false alarms
)
_OUTSIDE_MARGIN = 9.0  # in chi-square, by which a source outside the region must fit better
_MOST_OUTSIDE = 3
_MOST_CORRECTIONS = 3
_SETTLED = 25.0  # in chi-square: the correction is a small part of so small a move


@dataclass(frozen=True, eq=False)
class Candidate:
    """The best further source of one search, and the other peaks that were refined."""

    region: Region
    source: Array
    statistic: float  # unscaled
    rivals: Array
    rival_statistics: Array


@dataclass(frozen=True, eq=False)
class Solution:
    """Sources fitted together, each with the candidate that it began as."""

    problem: Problem
    sources: Array
    origins: tuple[Candidate, ...] = ()
    scale: Scale = field(default_factory=Scale)

    def bounds(self) -> tuple[Array, Array]:
        """Each source stays in the region where it was found."""
        pairs = [origin.region.bounds(self.problem.bands) for origin in self.origins]
        return np.array([low for low, _ in pairs]), np.array([high for _, high in pairs])


@dataclass(frozen=True, eq=False)
class Finder:
    """Everything that stays the same from one source to the next.

    `correct` takes the first problem and some sources to the problem that suits them.
    """

    first: Search
    correct: Callable[[Problem, Array], Problem]
    null: Null
    settings: Settings
    reach_mas: float

    def run(self) -> tuple[Solution, Solution]:
        """The significant sources; and those with the best in the region, significant or not."""
        problem, region = self.first.problem, self.first.region
        accepted = current = Solution(problem, problem.no_sources)
        best_inside = None
        while sum(o.region is region for o in current.origins) < self.settings.max_companions:
            inside = self._inside(current)
            chosen = self._outside(current, inside) or inside
            # After a doubtful source only a strong one counts, or spurious ones could add up.
            margin = 1.0 if current is accepted or best_inside is None else _STRONG
            if best_inside is not None and not self._exceeds(chosen, Scale(), margin):
                break
            current = self._with(current, chosen)
            if chosen is inside and best_inside is None:
                best_inside = current
            if self._exceeds(chosen, current.scale, margin):
                accepted = current
            elif not self._exceeds(chosen, Scale(), _STRONG):
                break  # else another companion's residual may be what hides this one
        if best_inside is None:
            best_inside = self._with(accepted, self._inside(accepted))
        return accepted, best_inside

    def _inside(self, solution: Solution) -> Candidate:
        return self._candidate(self._search(solution, self.first.region))

    def _exceeds(self, candidate: Candidate, scale: Scale, margin: float = 1.0) -> bool:
        threshold = self.null.threshold(self.settings.false_alarm, scale.dof)
        return candidate.statistic / scale.factor**2 > margin * threshold

    def _search(self, solution: Solution, region: Region) -> Search:
        if region is self.first.region and not solution.origins:
            return self.first
        return Search(solution.problem.blind_to(solution.sources), region, solution.sources)

    def _candidate(self, search: Search) -> Candidate:
        sources, statistics = search.best(search.problem.data[None])
        if statistics[0] > self.null.threshold(self.settings.false_alarm):
            others, theirs = search.thorough(search.problem.data)
            if theirs[0] > statistics[0]:
                sources, statistics = others, theirs
            return Candidate(search.region, sources[0], float(statistics[0]), others, theirs)
        return Candidate(search.region, sources[0], float(statistics[0]), sources, statistics)

    def _outside(self, solution: Solution, inside: Candidate) -> Candidate | None:
        """A source beyond the region's edges, whose side lobes would pass for a companion."""
        region = self.first.region
        if sum(origin.region is not region for origin in solution.origins) >= _MOST_OUTSIDE:
            return None
        step_mas, nearest_mas = region.resolution_mas / 3, INNER * region.resolution_mas
        zones = [(region.outer_mas, self.reach_mas), (nearest_mas, region.inner_mas - step_mas / 2)]
        floor = max(_STRONG * self.null.threshold(self.settings.false_alarm), inside.statistic)
        found = []
        for inner_mas, outer_mas in zones:
            if outer_mas <= inner_mas:
                continue
            zone = replace(region, inner_mas=inner_mas, outer_mas=outer_mas, step_mas=step_mas)
            search = self._search(solution, zone)
            residual = search.problem.residual(solution.sources)[None]
            if search.statistic_map(residual).max() > floor / 3:
                found.append(self._candidate(search))
        best = max(found, key=lambda candidate: candidate.statistic, default=None)
        # The plain signature's own error is a small share of a strong statistic.
        return best if best and best.statistic > 1.01 * floor + _OUTSIDE_MARGIN else None

    def _with(self, solution: Solution, candidate: Candidate) -> Solution:
        """The solution with one more source, all refitted, and the noise scale of what is left."""
        sources = np.vstack([solution.sources, candidate.source])
        result = Solution(solution.problem, sources, (*solution.origins, candidate))
        for _ in range(_MOST_CORRECTIONS if self._exceeds(candidate, Scale()) else 0):
            problem, before = self.correct(self.first.problem, result.sources), result.sources
            fitted, _ = refine(problem, problem.data, before[None], result.bounds())
            result = replace(result, problem=problem, sources=fitted[0])
            moved = problem.residual(before) - problem.residual(result.sources)
            if moved @ moved < _SETTLED:
                break
        return replace(result, scale=noise_scale(result.problem, result.sources, self.first.region))
