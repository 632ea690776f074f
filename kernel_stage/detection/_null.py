"""The distribution of T_B around a single star, for the whole search."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.optimize
from scipy import special

from kernel_stage.base import Array
from kernel_stage.detection._search import Search

_WORTH = 40  # plain draws that each noise map replaces, at equal accuracy at a false alarm of 1%
_FEWEST = 80
_LURES = np.array([0.0, 3.2, 4.4])  # sigmas of the false companions that are added to each map
_REPEATS = np.array([2, 3, 2])  # how many of each strength
_LURE_POINTS = 1500  # of the grid: a few for each resolution element
_REFINED = 30  # one draw in this many, since refinement adds only a few per cent
_ANCHOR = 0.13  # of the draws lie above the point where the formula for the tail takes over
_LEAST_SPREAD = 1e-3
_VALUES_PER_BATCH = 400_000


@dataclass(frozen=True, eq=False)
class Null:
    """Weighted Monte Carlo draws down to about 1e-4, and the Euler-characteristic law beyond."""

    draws: Array  # rising
    log_tails: Array  # the chance of exceeding each
    bands: int

    def log_p_value(
        self, statistic: float, spread: Array | float = 0.0, bias: Array | float = 1.0
    ) -> float:
        """ln P(T_B > statistic), where the true variance of a flux is f times the fitted one.

        At each of some places, f is near `bias`, and ln f has the rms `spread`. f is taken as a
        gamma variable, as the variance of a product of two wavefronts is. Each place has its own,
        so it is the expected number of peaks N(statistic / f) that is averaged: P = 1 - exp(-E[N]).
        """
        if np.max(spread) < _LEAST_SPREAD:
            return float(self._log_tail(np.array(statistic)))
        spread = np.maximum(np.reshape(spread, (-1, 1)), _LEAST_SPREAD)
        shape, mean = spread**-2, np.exp(spread**2 / 2) * np.reshape(bias, (-1, 1))
        likeliest = np.log((1 + np.sqrt(1 + 2 * statistic / (shape * mean))) / 2)
        logs = np.linspace(-8 * spread[:, 0], (likeliest + 6 * spread)[:, 0], 300).T  # of f / mean
        log_chances = special.log_softmax(shape * (logs - np.exp(logs)), 1) - np.log(len(logs))
        log_tails = self._log_tail(statistic / mean / np.exp(logs))
        tails = np.exp(log_tails).clip(1e-9, 1 - 1e-9)
        log_peaks = special.logsumexp(log_chances + log_tails + np.log(-np.log1p(-tails) / tails))
        peaks = max(math.exp(log_peaks), 1e-9)
        return float(log_peaks + math.log(-math.expm1(-peaks) / peaks))

    def threshold(
        self, false_alarm: float, spread: Array | float = 0.0, bias: Array | float = 1.0
    ) -> float:
        """The statistic whose p-value is `false_alarm`."""

        def miss(log_statistic: float) -> float:
            return self.log_p_value(math.exp(log_statistic), spread, bias) - math.log(false_alarm)

        return math.exp(scipy.optimize.brentq(miss, -10, 12, xtol=1e-9))

    def _log_tail(self, statistic: Array) -> Array:
        start = max(self.draws[-1], self.bands)  # the law falls only beyond `bands`
        far = np.maximum(statistic, start)
        law = self.bands / 2 * np.log(far / start) - (far - start) / 2
        return np.interp(statistic, np.r_[0, self.draws], np.r_[0, self.log_tails]) + law


def draw_null(search: Search, worth: int, seed: int) -> Null:
    """Search draws of white noise that are worth this many plain ones.

    Most get a false companion at a random place, and count by how likely noise alone is to look
    so (importance sampling). That puts the draws where the threshold is. The map is linear, so each
    noise and each false companion is mapped once, and serves in several pairings.
    """
    rng, (filters, _) = np.random.default_rng(seed), search.filters
    maps, (points, bands, size) = max(worth // _WORTH, _FEWEST), filters.shape
    lured, colours = rng.choice(points, min(points, _LURE_POINTS), replace=False), _colours(bands)
    noise = rng.standard_normal((maps, size), np.float32)
    colour = colours[rng.integers(len(colours), size=maps)]
    lures = np.einsum("kb,kbm->km", colour, filters[np.resize(lured, maps)])
    batches = np.array_split(np.arange(maps), max(maps // max(_VALUES_PER_BATCH // points, 20), 1))
    parts = [_batch(search, lured, noise, lures, batch) for batch in batches]
    factors, pairs, values, weights = map(np.concatenate, zip(*parts, strict=True))
    # Some go through the very refinement that the data get, and lend its gain to their like.
    groups, lenders = _lenders(values)
    chosen = np.concatenate(lenders)
    draws = factors[chosen, :1] * noise[pairs[chosen, 0]]
    draws += factors[chosen, 1:] * lures[pairs[chosen, 1]]
    gains = (search.best(draws, tolerance=0.1)[1] / np.maximum(values[chosen], 1e-30)).clip(1)
    for group, own in zip(groups, np.split(gains, [len(lenders[0])]), strict=True):
        values[group] *= np.resize(own, len(group))[rng.permutation(len(group))]
    order = np.argsort(values)
    tails = (np.cumsum(weights[order][::-1])[::-1] - weights[order] / 2) / weights.sum()
    kept = int(len(values) * (1 - _ANCHOR))
    return Null(values[order][:kept].astype(float), np.log(tails[:kept]), bands)


def _colours(bands: int) -> Array:
    """Of the false companions: each band alone, and all of them."""
    grey = np.full((int(bands > 1), bands), bands**-0.5)
    return np.vstack([np.eye(bands), grey]).astype(np.float32)


def _lenders(values: Array) -> tuple[list[Array], list[Array]]:
    """The low draws and the high ones, and a few from all through each."""
    groups, count = np.split(np.argsort(values), [len(values) // 4]), len(values) / _REFINED
    return groups, [
        group[np.linspace(0, len(group) - 1, int(share * count)).astype(int)]
        for group, share in zip(groups, (0.2, 0.8), strict=True)
    ]


def _batch(
    search: Search, lured: Array, noise: Array, lures: Array, batch: Array
) -> tuple[Array, ...]:
    """For each pairing: the factors on its noise and its lure, which those are, its map's highest
    value, and its weight."""
    bands, count, rounds = search.problem.bands, len(batch), []
    maps = search.scores(np.concatenate([noise[batch], lures[batch]]))
    along = (maps[:, lured].reshape(-1, bands) @ _colours(bands).T).reshape(len(maps), -1)
    strengths = (_LURES * (1 + 0.06 * (bands - 1))).astype(np.float32)
    for turn, sigma in enumerate(np.repeat(strengths, _REPEATS)):
        partners, sign = np.roll(np.arange(count), turn), (-1) ** turn
        scores, seen = (
            sign * each[:count] + sigma * each[count + partners] for each in (maps, along)
        )
        odds = [np.exp(s * (seen - s / 2)).mean(axis=1) if s else np.ones(count) for s in strengths]
        factors = np.full((count, 2), (sign, sigma), np.float32)
        highest = search.statistic(scores).max(axis=1)
        weights = 1 / np.average(odds, axis=0, weights=_REPEATS)
        rounds.append((factors, np.c_[batch, batch[partners]], highest, weights))
    return tuple(map(np.concatenate, zip(*rounds, strict=True)))
