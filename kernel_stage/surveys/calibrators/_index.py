"""Who may calibrate whom, and which few of them each star gets."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import fields

import numpy as np

from kernel_stage.analysis import mismatch
from kernel_stage.base import RAD_PER_MAS, Array, Notice
from kernel_stage.detection import Standing
from kernel_stage.reading import (
    ONE_EPOCH_DAYS,
    ONE_VISIT_DAYS,
    Sameness,
    apart_mas,
    direction,
    plain_name,
    sameness,
)
from kernel_stage.surveys.calibrators._facts import Facts
from kernel_stage.surveys.listing import SAME_OBJECT_MAS, StarInFile

_SAME_PIXEL = 2.0  # above the scatter of one star's centre, below the nearest pair found as two
_OTHER_DETECTOR_PX = 4000.0  # beyond a detector's diagonal, so that its own stars come first
_SHARE_MARGIN = 0.02  # of the baselines: what a star may lose for a wider choice of calibrators
_LEAST_WINDOW = 0.7  # of the star's own: below that the model's PSF serves it better
_SHUFFLE = 1.0  # in units of `_mismatch`: more spreads the load, and matches stars less well


class StarIndex:
    """Every usable star's `facts`, held as columns so that choosing among thousands stays cheap.

    `sources` lists the n stars in files, in an order that does not depend on that of the inputs.
    Every (n,) array follows it. With `distinct`, stars in different files are different stars,
    whatever their headers say.
    """

    def __init__(self, facts: Mapping[StarInFile, Facts], distinct: bool = False) -> None:
        self.facts, self._distinct = facts, distinct
        self.sources = sorted(facts, key=lambda s: (facts[s].pixels_digest, repr(s)))
        self._index = {source: index for index, source in enumerate(self.sources)}
        self._columns: dict[str, Array] = {
            spec.name: np.array([getattr(facts[source], spec.name) for source in self.sources])
            for spec in fields(Facts)
        }
        self._directions = direction(self._columns["sky_deg"].reshape(-1, 2))
        self._files = _codes([source.sha256 for source in self.sources])
        self._twins = _codes(self._columns["pixels_digest"])
        self._is_target = np.array([source.pixel is None for source in self.sources])
        names = [facts[s].star if s.pixel is None else s.label for s in self.sources]
        plain = [plain_name(name) for name in names]
        self._names, self._named = _codes(plain), np.array([bool(name) for name in plain])
        self._hashes = np.array([int(facts[s].pixels_digest[:16], 16) for s in self.sources], "u8")

    def same_star(self, source: StarInFile) -> list[StarInFile]:
        """Every source that may be the same star as `source`, itself included."""
        return [self.sources[index] for index in np.flatnonzero(self._same(self._index[source]))]

    def stars(self, sources: Sequence[StarInFile]) -> list[tuple[StarInFile, ...]]:
        """`sources` in groups, each of one star, whatever their dates and modes."""
        left, groups = set(sources), []
        for first in sources:
            if first in left:
                same = (s for s in self.same_star(first) if not self._are_neighbours(first, s))
                groups.append(tuple(source for source in same if source in left))
                left -= set(groups[-1])
        return groups

    def cache_order(self, source: StarInFile) -> tuple[str, float]:
        """A sort key, (mode, signal-to-noise ratio), that brings stars together in a pass.

        Stars that are close in it get many of the same calibrators, which a worker then has cached.
        """
        return self.facts[source].mode, self.facts[source].signal_to_noise

    def epochs(
        self, sources: Sequence[StarInFile], kind: Callable[[StarInFile], Hashable]
    ) -> list[tuple[StarInFile, ...]]:
        """`sources` in groups, each of one star, one epoch and one value of `kind(source)`.

        An epoch lasts ONE_EPOCH_DAYS from its first exposure. No group holds a file twice.
        """
        by_date = sorted(sources, key=lambda s: (np.nan_to_num(self.facts[s].mjd), repr(s)))
        left, groups = {source: kind(source) for source in by_date}, []
        while left:
            first = next(iter(left))
            first_kind, mjd = left.pop(first), self.facts[first].mjd
            by_file = {first.sha256: first}
            # A frame may hold a close neighbour too, which the nearer on the sky keeps out.
            for source in self._nearest_first(first):
                is_then = not abs(self.facts[source].mjd - mjd) > ONE_EPOCH_DAYS
                is_free = left.get(source) == first_kind and source.sha256 not in by_file
                if is_then and is_free and not self._are_neighbours(first, source):
                    by_file[source.sha256] = source
                    del left[source]
            groups.append(tuple(sorted(by_file.values(), key=repr)))
        return groups

    def choose(
        self, science: Sequence[StarInFile], count: int, standings: Array | None = None
    ) -> tuple[list[StarInFile], list[Notice]]:
        """Up to `count` calibrators for `science`, which is one star in one mode, and any warnings.

        `standings` is (n,), from `screen`; without it every star counts as single. Doubtful stars
        serve only if no single one can, and worse ones never. Within a standing, stars that would
        shrink the window or cost baselines serve only if there is no other. The rest are ranked by
        `_mismatch`. The list is in the order of `sources`, and may be empty.
        """
        science_rows = [self._index[source] for source in science]
        window, share = self._columns["window_mas"], self._columns["baseline_share"]
        others = self._columns["mode"] == self._columns["mode"][science_rows[0]]
        others &= ~np.any([self._same(index) for index in science_rows], axis=0)
        # One window and one set of baselines serve all, so the weakest star would set them.
        weakest = min((window[index], share[index] - _SHARE_MARGIN) for index in science_rows)
        harmless = (window > weakest[0]) | ((window == weakest[0]) & (share >= weakest[1]))
        for standing in (Standing.SINGLE, Standing.DOUBTFUL):
            fit = others if standings is None else others & (standings == standing)
            notices = [_DOUBTFUL] if standing is Standing.DOUBTFUL else []
            if (fit & harmless).any():
                return self._best(science_rows, fit & harmless, count), notices
            if (widest := window[fit].max(initial=0)) >= _LEAST_WINDOW * weakest[0]:
                fit = fit & (window == widest)
                fit &= share >= share[fit].max() - _SHARE_MARGIN
                return self._best(science_rows, fit, count), [*notices, _WEAK]
        return [], [_why_none(others, standings)]

    def _are_neighbours(self, one: StarInFile, other: StarInFile) -> bool:
        """Whether two field stars are apart, though too near for one to calibrate the other."""
        if one.pixel is None or other.pixel is None or one.label == other.label != "":
            return False
        first, second = self.facts[one], self.facts[other]
        is_told = bool(one.label and other.label) or abs(first.mjd - second.mjd) < ONE_VISIT_DAYS
        return is_told and apart_mas(first.sky_deg, second.sky_deg) > SAME_OBJECT_MAS

    def _nearest_first(self, source: StarInFile) -> list[StarInFile]:
        index = self._index[source]
        same = np.flatnonzero(self._same(index))
        apart = np.linalg.norm(self._directions[same] - self._directions[index], axis=1)
        return [self.sources[i] for i in same[np.argsort(apart, kind="stable")]]

    def _same(self, index: int) -> Array:
        """(n,) whether each source may be the same star as the one at `index`."""
        columns = self._columns
        apart_px = np.hypot(*(columns["detector_px"] - columns["detector_px"][index]).T)
        in_file = self._files == self._files[index]
        certain = (self._twins == self._twins[index]) | (in_file & (apart_px < _SAME_PIXEL))
        if self._distinct:
            return certain
        gap_mas = np.linalg.norm(self._directions - self._directions[index], axis=1) / RAD_PER_MAS
        same_name = self._named & (self._names == self._names[index])
        both_targets = self._is_target & self._is_target[index]
        at_once = ~(np.abs(columns["mjd"] - columns["mjd"][index]) > 0)
        moving = columns["moving"] | columns["moving"][index]
        by_header = (
            sameness(same_name, gap_mas, both_targets & at_once, moving) >= Sameness.POSSIBLY
        )
        # Without a WCS, a field's star can be known only by its pixel.
        by_pixel = np.isnan(gap_mas) & (apart_px < _SAME_PIXEL) & ~both_targets
        return certain | (~in_file & (by_header | by_pixel))

    def _best(self, science_rows: list[int], candidates: Array, count: int) -> list[StarInFile]:
        """The `count` best matches to the sources at `science_rows`, of the (n,) mask `candidates`.

        Different stars come first, because only those can outvote a binary.
        """
        cost = np.mean([self._mismatch(index) for index in science_rows], axis=0)
        cost = np.where(candidates, cost + _SHUFFLE * self._tie_breaker(min(science_rows)), np.inf)
        chosen: list[int] = []
        while len(chosen) < count and np.isfinite(cost.min()):
            chosen.append(best := int(cost.argmin()))
            cost[self._same(best)] += 1e3
            cost[self._twins == self._twins[best]] = np.inf
        return [self.sources[index] for index in sorted(chosen)]

    def _mismatch(self, index: int) -> Array:
        """(n,) the `mismatch` of each source as a calibrator of the one at `index`."""
        columns = self._columns
        apart_px = np.hypot(*(columns["detector_px"] - columns["detector_px"][index]).T)
        apart_px[columns["detector"] != columns["detector"][index]] = _OTHER_DETECTOR_PX
        days = np.nan_to_num(columns["mjd"] - columns["mjd"][index])
        signals, peaks = (columns[n].clip(1e-9) for n in ("signal_to_noise", "peak_electrons"))
        is_crowded = columns["neighbours"] > 0
        return mismatch(apart_px, days, signals / signals[index], peaks / peaks[index], is_crowded)

    def _tie_breaker(self, index: int) -> Array:
        """(n,) a number in [0, 1) for each source's pair with `index`, fixed by their pixels alone.

        Were the best few used for everyone, their noise would raise all false alarms together.
        """
        mixed = self._hashes * (self._hashes[index] | np.uint64(1))
        return mixed / 2.0**64


def _why_none(others: Array, standings: Array | None) -> Notice:
    """For a star that gets no calibrator, given the (n,) mask of its mode's other stars."""
    fit = others if standings is None else others & (standings <= Standing.DOUBTFUL)
    why = "The survey has no other usable star in this mode."
    if others.any():
        why = (
            f"Of this mode's {others.sum()} other star(s), {np.sum(others & ~fit)} failed the "
            "screening."
        ) + " The rest would cut this star's window by too much." * bool(fit.any())
    return Notice("no-calibrator", why)


def _codes(values: Array | list[str]) -> Array:
    return np.unique(values, return_inverse=True)[1]


_DOUBTFUL = Notice(
    "calibrator-doubtful",
    "No other star was clearly single. A companion found here may be a calibrator's, "
    "seen at the opposite position angle.",
)
_WEAK = Notice(
    "calibrator-weak",
    "Every calibrator is fainter or nearer the edge than this star, and limits its search.",
)
