"""Finding every significant source: fit, test the residual, refit together."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from kernel_stage.base import Array, Settings
from kernel_stage.detection._block import ANGLE, FLUX
from kernel_stage.detection._null import Null
from kernel_stage.detection._problem import Problem
from kernel_stage.detection._refine import refine
from kernel_stage.detection._region import INNER, Region
from kernel_stage.detection._scale import Scale, noise_scale
from kernel_stage.detection._search import Search

_STRONG = 2.0  # times the threshold: noise never gets here, so more effort raises no false alarm
_MASKED = 0.8  # times the threshold: a real source here may have passed for drift in part
_OUTSIDE_MARGIN = 9.0  # in chi-square, by which a source outside the region must fit better
_MOST_OUTSIDE = 3
_MOST_CORRECTIONS = 6
_SETTLED = 25.0  # in chi-square: the correction is a small part of so small a move
_SECOND_ORDER = 3.0  # sigmas: about a move's squared length over the signature's length
_SHAPES_ERRORS = 0.05  # a brighter source changes the star's own errors as it moves
SWAPPED_FLUX = 2.0  # how far a fit may follow a lone companion past its primary


class Data(Protocol):
    """What is searched."""

    @property
    def bands(self) -> list[str]:
        """The filters' names."""

    @property
    def measures_drift(self) -> bool:
        """Whether a source that is left in the data widens their errors."""

    def problem(self, sources: Array) -> Problem:
        """The problem that suits these sources."""

    def reframed(self, problem: Problem, sources: Array) -> Problem:
        """A cheaper one, with that problem's errors."""

    def calm(self, problem: Problem) -> Problem:
        """The problem without sources, but with the drift that was measured in that one."""

    def bright_starts(self) -> list[Array]:
        """First sources to try beside the map's peaks."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """The best further source of one search, and the other peaks that were refined."""

    region: Region
    source: Array
    statistic: float  # unscaled
    rivals: Array
    rival_statistics: Array
    hollow: float  # the statistic of the deepest negative source


@dataclass(frozen=True, eq=False)
class Solution:
    """Sources fitted together, each with the candidate that it began as."""

    problem: Problem
    sources: Array
    origins: tuple[Candidate, ...] = ()
    scale: Scale = field(default_factory=Scale)
    hollow: float = 0.0  # the statistic of the deepest negative source that is left

    def bounds(self) -> tuple[Array, Array]:
        """Each source stays in the region where it was found."""
        pairs = [origin.region.bounds(self.problem.bands) for origin in self.origins]
        return np.array([low for low, _ in pairs]), np.array([high for _, high in pairs])


@dataclass(frozen=True, eq=False)
class Finder:
    """Everything that stays the same from one source to the next."""

    first: Search
    data: Data
    null: Null
    settings: Settings
    reach_mas: float

    def run(self) -> tuple[Solution, Solution]:
        """The significant sources; and those with the best in the region, significant or not."""
        problem, region = self.first.problem, self.first.region
        accepted = current = Solution(problem, problem.no_sources)
        best_inside = None
        for _ in range(2 * self.settings.max_companions + _MOST_OUTSIDE):
            if sum(o.region is region for o in current.origins) >= self.settings.max_companions:
                break
            inside = self._inside(current)
            if current is accepted:
                hollow = inside.hollow
            chosen = self._outside(current, inside) or inside
            # After a doubtful source only a strong one counts, or spurious ones could add up.
            margin = 1.0 if current is accepted or best_inside is None else _STRONG
            if best_inside is not None and not self._exceeds(chosen, Scale(), margin):
                break
            current = self._with(current, chosen)
            if chosen is inside and best_inside is None:
                best_inside = current
            chosen = current.origins[-1]
            if self._exceeds(chosen, current.scale, margin):
                accepted = current
            elif not self._exceeds(chosen, Scale(), _STRONG):
                break  # else another companion's residual may be what hides this one
        if best_inside is None or not any(o.region is region for o in best_inside.origins):
            best_inside = self._with(accepted, self._inside(accepted), prune=False)
        return replace(accepted, hollow=hollow), best_inside

    def _inside(self, solution: Solution) -> Candidate:
        found = self._candidate(self._search(solution, self.first.region))
        return found if solution.origins else self._or_bright(found)

    def _or_bright(self, found: Candidate) -> Candidate:
        """The better of that first candidate and the bright pairs in its region."""
        first, slack_mas = self.first.problem, found.region.resolution_mas / 3
        low, high = found.region.bounds(first.bands)
        starts = [s for s in self._bright_starts if low[0] - slack_mas < s[0] < high[0] + slack_mas]
        if not starts:
            return found
        bar = max(found.statistic, self.null.threshold(self.settings.false_alarm))
        fits = [self._fitted(start, (low, high)) for start in starts]
        statistic, source = max(fits, key=lambda fit: fit[0])
        if statistic <= _STRONG * bar:
            # So bright a pair may have passed for a blur or a wild wavefront, which then hid it.
            own = self.data.problem(source[None])
            sources = refine(own, own.data, source[None, None], (low, high), 1e-2, 10)[0][0]
            statistic, source = _gain(own, sources, 0), sources[0]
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

    def _exceeds(self, candidate: Candidate, scale: Scale, margin: float = 1.0) -> bool:
        threshold = self.null.threshold(self.settings.false_alarm, scale.dof, scale.leak)
        return candidate.statistic / scale.factor**2 > margin * threshold

    def _search(self, solution: Solution, region: Region) -> Search:
        if region is self.first.region and not solution.origins:
            return self.first
        return Search(solution.problem.blind_to(solution.sources), region, solution.sources)

    def _candidate(self, search: Search) -> Candidate:
        sources, statistics = search.best(search.problem.data[None])
        hollow = float(search.statistic_map(-search.problem.residual(search.known)[None]).max())
        if statistics[0] > self.null.threshold(self.settings.false_alarm):
            others, theirs = search.thorough(search.problem.data)
            if theirs[0] > statistics[0]:
                sources, statistics = others, theirs
            return Candidate(
                search.region, sources[0], float(statistics[0]), others, theirs, hollow
            )
        return Candidate(
            search.region, sources[0], float(statistics[0]), sources, statistics, hollow
        )

    def _outside(self, solution: Solution, inside: Candidate) -> Candidate | None:
        """A source beyond the region's edges, whose side lobes would pass for a companion."""
        region = self.first.region
        if sum(origin.region is not region for origin in solution.origins) >= _MOST_OUTSIDE:
            return None
        step_mas, nearest_mas = region.resolution_mas / 2.5, INNER * region.resolution_mas
        zones = [(region.outer_mas, self.reach_mas), (nearest_mas, region.inner_mas - step_mas / 2)]
        floor = max(_STRONG * self.null.threshold(self.settings.false_alarm), inside.statistic)
        left = solution.problem.residual(solution.sources)
        if not self._exceeds(inside, Scale(), 0.5) and left @ left - len(left) < floor:
            return None  # no side lobe matters, and nothing would raise the noise scale
        found = []
        for inner_mas, outer_mas in zones:
            if outer_mas <= inner_mas:
                continue
            zone = replace(region, inner_mas=inner_mas, outer_mas=outer_mas, step_mas=step_mas)
            search = self._search(solution, zone)
            residual = search.problem.residual(solution.sources)[None]
            if search.statistic_map(residual).max() > floor / 3:
                candidate = self._candidate(search)
                found.append(candidate if solution.origins else self._or_bright(candidate))
        best = max(found, key=lambda candidate: candidate.statistic, default=None)
        # The plain signature's own error is a small share of a strong statistic.
        return best if best and best.statistic > 1.01 * floor + _OUTSIDE_MARGIN else None

    def _with(self, solution: Solution, candidate: Candidate, prune: bool = True) -> Solution:
        """The solution with one more source, all refitted, and the noise scale of what is left."""
        sources = np.vstack([solution.sources, candidate.source])
        result = Solution(solution.problem, sources, (*solution.origins, candidate))
        if self._exceeds(candidate, Scale(), _MASKED if self.data.measures_drift else 1.0):
            result = self._pruned(self._settled(result), prune)
        return replace(result, scale=noise_scale(result.problem, result.sources, self.first.region))

    def _pruned(self, solution: Solution, prune: bool = True) -> Solution:
        """With each source's statistic as it is beside the others, and less any that the last one
        has made idle: a side lobe, say, of a source that was found after it."""
        problem, sources = solution.problem, solution.sources
        gains = [_gain(problem, sources, index) for index in range(len(sources))]
        if len(sources) == 1:  # a single star, the other hypothesis, has none of a source's errors
            gains = [max(gains[0], _gain(self.first.problem, sources, 0))]
        origins = [
            replace(o, statistic=gain) for o, gain in zip(solution.origins, gains, strict=True)
        ]
        weakest = int(np.argmin(gains))
        if prune and weakest < len(origins) - 1 and not self._exceeds(origins[weakest], Scale()):
            del origins[weakest]
            rest = Solution(problem, np.delete(sources, weakest, axis=0), tuple(origins))
            return self._pruned(self._settled(rest))
        return replace(solution, origins=tuple(origins))

    def _settled(self, solution: Solution) -> Solution:
        """With the problem that suits its sources, and the sources that fit that problem."""
        low, high = solution.bounds()
        sources, widened = solution.sources, high.copy()
        if len(sources) == 1 and not solution.problem.only_phases:
            widened[:, FLUX:] = SWAPPED_FLUX
        for _ in range(_MOST_CORRECTIONS):
            problem, before = self.data.problem(sources), sources
            sources = refine(problem, problem.data, before[None], (low, widened))[0][0]
            moved = problem.residual(before) - problem.residual(sources)
            if is_swapped := sources[0, FLUX] > 1:
                sources[0, ANGLE] = (sources[0, ANGLE] + 180) % 360
                sources[0, FLUX:] = 1 / sources[0, FLUX:].clip(1, None)
                widened = high  # it is the right way round now
            elif moved @ moved < _allowed_move(problem, sources):
                break
        if is_swapped:
            problem = self.data.problem(sources)
        if is_swapped or sources[:, FLUX:].max() > 1:
            sources = refine(problem, problem.data, sources[None], (low, high))[0][0]
        return replace(solution, problem=problem, sources=sources)


def _allowed_move(problem: Problem, sources: Array) -> float:
    """The chi-square of a move that leaves the problem as it is. The drift was measured with the
    sources free, so only the move's second order counts, which the weakest source limits."""
    least = _SETTLED * max(1.0, float(np.mean(problem.residual(sources) ** 2)))
    if sources[:, FLUX:].max() > _SHAPES_ERRORS:
        return least
    lengths = np.linalg.norm(problem.signature(sources[:, None]), axis=1)
    return max(least, _SECOND_ORDER * float(lengths.min()))


def _gain(problem: Problem, sources: Array, index: int) -> float:
    """T_B of one source, with the others free."""
    others = np.delete(sources, index, axis=0)
    blind = problem.blind_to(others)
    before, after = (np.sum(blind.residual(some) ** 2) for some in (others, sources))
    return max(float(before - after), 0.0)
