"""The distribution of T_B around a single star, for the whole search."""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.optimize
from scipy import special

from kernel_stage.base import Array
from kernel_stage.detection._search import Search

_REFINED = 300
_SAMPLED = 200
_ALIKE = 10  # places in the order of height
_ANCHOR = 200  # draws above the point where the formula for the tail takes over
_VALUES_PER_BATCH = 2_000_000


@dataclass(frozen=True, eq=False)
class Null:
    """Monte Carlo draws for the bulk, and the Euler-characteristic law for the tail."""

    draws: Array  # rising
    bands: int
    _thresholds: dict[tuple[float, float], float] = field(default_factory=dict, repr=False)

    def log_p_value(self, statistic: float, dof: float = math.inf) -> float:
        """ln P(T_B > statistic), where the noise level was estimated from `dof` values."""
        if math.isinf(dof):
            return float(self._log_tail(np.array(statistic)))
        # Average over the estimate's chi-square law, on a grid that follows the integrand's peak.
        spread = 12 * math.sqrt(2 / dof)
        low = math.log(dof / (dof + statistic)) - spread
        log_variance = np.linspace(low, spread, 4000)
        log_weight = dof / 2 * (log_variance - np.exp(log_variance))
        log_tail = self._log_tail(statistic * np.exp(log_variance))
        return float(special.logsumexp(log_weight + log_tail) - special.logsumexp(log_weight))

    def threshold(self, false_alarm: float, dof: float = math.inf) -> float:
        """The statistic whose p-value is `false_alarm`."""

        def miss(log_statistic: float) -> float:
            return self.log_p_value(math.exp(log_statistic), dof) - math.log(false_alarm)

        if (false_alarm, dof) not in self._thresholds:
            root = scipy.optimize.brentq(miss, -30, 30, xtol=1e-10)
            self._thresholds[false_alarm, dof] = math.exp(root)
        return self._thresholds[false_alarm, dof]

    def _log_tail(self, statistic: Array) -> Array:
        count = len(self.draws)
        anchor = min(_ANCHOR, count // 10)
        start = max(self.draws[-anchor], self.bands)  # the law falls only beyond `bands`
        bulk = np.interp(statistic, np.r_[0, self.draws], 1 - np.arange(count + 1) / (count + 1))
        far = np.maximum(statistic, start)
        law = self.bands / 2 * np.log(far / start) - (far - start) / 2
        return np.log(np.maximum(bulk, anchor / (count + 1))) + law


def draw_null(search: Search, count: int, seed: int) -> Null:
    """Search `count` draws of white noise.

    The highest, which set the threshold, are refined exactly as data are, and so is a sample of
    all. Each other draw takes the gain of a refined one of about its height.
    """
    rng = np.random.default_rng(seed)
    size = len(search.problem.data)
    batch = max(_VALUES_PER_BATCH // max(size, len(search.region.half_mas)), _SAMPLED)
    on_grid = []
    top, top_values = np.zeros((0, size), np.float32), np.zeros(0, np.float32)
    for start in range(0, count, batch):
        noise = rng.standard_normal((min(batch, count - start), size), np.float32)
        values = search.grid_maximum(noise)
        on_grid.append(values)
        if not start:
            sample, sample_values = noise[:_SAMPLED], values[:_SAMPLED]
        rising = values > (top_values[0] if len(top) == _REFINED else -1)
        top, top_values = np.concatenate([top, noise[rising]]), np.r_[top_values, values[rising]]
        keep = np.argsort(top_values)[-_REFINED:]
        top, top_values = top[keep], top_values[keep]
    _, refined = search.best(np.concatenate([top, sample]), tolerance=1e-2)
    rest = np.sort(np.concatenate(on_grid))[: -len(top)]
    gains = _borrowed_gains(rest, np.r_[top_values, sample_values], refined, rng)
    return Null(np.sort(np.r_[rest * gains, refined[: len(top)]]), search.problem.bands)


def _borrowed_gains(values: Array, before: Array, after: Array, rng: np.random.Generator) -> Array:
    order = np.argsort(before)
    middle = np.searchsorted(before[order], values).clip(_ALIKE, len(order) - _ALIKE)
    lenders = order[middle + rng.integers(-_ALIKE, _ALIKE, len(values))]
    return after[lenders] / np.maximum(before[lenders], 1e-30)
