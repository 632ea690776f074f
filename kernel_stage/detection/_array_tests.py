"""The paper's three tests on arrays. y is the whitened data and x a whitened signature."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from kernel_stage.base import RAD_PER_MAS, Array, KernelPhaseError, Settings
from kernel_stage.detection._block import Block
from kernel_stage.detection._null import Null, draw_null
from kernel_stage.detection._operators import OnPhases
from kernel_stage.detection._problem import Problem
from kernel_stage.detection._region import choose_region
from kernel_stage.detection._search import Search
from kernel_stage.noise import inverse_root
from kernel_stage.optics import Gain, Window

_BATCH = 500


def neyman_pearson_statistic(whitened: ArrayLike, signature: ArrayLike) -> Array:
    """T_NP = y.x, for (..., p) data and a known signature."""
    return np.asarray(whitened) @ np.asarray(signature)


def energy_statistic(whitened: ArrayLike) -> Array:
    """T_E = y.y, for (..., p) data."""
    return np.sum(np.square(whitened), axis=-1)


def neyman_pearson_tail(threshold: ArrayLike, signature: ArrayLike, present: bool = False) -> Array:
    """P(T_NP > threshold). T_NP is normal with variance x.x, and mean x.x if x is `present`."""
    energy = energy_statistic(signature)
    return special.ndtr((present * energy - np.asarray(threshold)) / np.sqrt(energy))


def energy_tail(threshold: ArrayLike, signature: ArrayLike, present: bool = False) -> Array:
    """P(T_E > threshold). T_E is chi-square of p degrees, non-central by x.x if `present`."""
    dof = np.shape(signature)[-1]
    if not present:
        return special.chdtrc(dof, threshold)
    return 1 - special.chndtr(threshold, dof, energy_statistic(signature))


def neyman_pearson_roc(false_alarm: ArrayLike, signature: ArrayLike) -> Array:
    """The probability that T_NP detects x, at each false-alarm probability."""
    return special.ndtr(special.ndtri(false_alarm) + np.sqrt(energy_statistic(signature)))


def energy_roc(false_alarm: ArrayLike, signature: ArrayLike) -> Array:
    """The probability that T_E detects x, at each false-alarm probability."""
    return energy_tail(special.chdtri(np.shape(signature)[-1], false_alarm), signature, True)


@dataclass(frozen=True, eq=False)
class BinaryTest:
    """T_B with the step's own global search, for any kernel model and covariance.

    Attributes
    ----------
    frequencies_per_mas
        (n, 2) in cycles per mas, east and north. `from_baselines` makes them from metres.
    kernel, covariance
        (p, n) acting on Fourier phases, and (p, p) of the calibrated kernel phases.
    min_separation_mas, max_separation_mas
        By default 0.3 and 6.5 lambda/D. A window's dimming of companions is not modelled.
    """

    frequencies_per_mas: Array
    kernel: Array
    covariance: Array
    min_separation_mas: float | None = None
    max_separation_mas: float | None = None
    null_draws: int = 10_000
    seed: int = 2019

    def __post_init__(self) -> None:
        shapes = [np.shape(a) for a in (self.frequencies_per_mas, self.kernel, self.covariance)]
        count, baselines = (*shapes[1], 0, 0)[:2]
        if shapes != [(baselines, 2), (count, baselines), (count, count)]:
            raise KernelPhaseError(f"The shapes {shapes} must be (n, 2), (p, n) and (p, p).")

    @classmethod
    def from_baselines(
        cls, baselines_m: Array, wavelength_m: float, kernel: Array, covariance: Array
    ) -> "BinaryTest":
        """With angles counted from the baselines' second axis towards their first."""
        return cls(np.asarray(baselines_m) * RAD_PER_MAS / wavelength_m, kernel, covariance)

    def whiten(self, kernel_phases: ArrayLike) -> Array:
        """y of (..., p) kernel phases. Near-null directions are dropped, so it may be shorter."""
        return np.asarray(kernel_phases) @ self._root.T

    def signature(self, separation_mas: float, position_angle_deg: float, contrast: float) -> Array:
        """x of a companion."""
        source = np.array([[[separation_mas, position_angle_deg, 1 / contrast]]], float)
        return self._search.problem.signature(source)[0]

    def fit(self, whitened: ArrayLike) -> tuple[Array, Array]:
        """T_B of (..., p) data, and the (..., 3) best separation, position angle and contrast."""
        data = np.asarray(whitened, np.float32)
        rows = data.reshape(-1, data.shape[-1])
        results = [self._search.best(rows[i : i + _BATCH]) for i in range(0, len(rows), _BATCH)]
        sources, statistics = (
            np.concatenate(part).astype(float) for part in zip(*results, strict=True)
        )
        for index in np.flatnonzero((statistics > 40) & (sources[:, 2] > 0.1)):  # may be non-linear
            others, theirs = self._search.thorough(rows[index].astype(float))
            if theirs[0] > statistics[index]:
                sources[index], statistics[index] = others[0], theirs[0]
        sources[:, 2] = 1 / np.maximum(sources[:, 2], 1e-9)
        return statistics.reshape(data.shape[:-1]), sources.reshape(*data.shape[:-1], 3)

    def statistic(self, whitened: ArrayLike) -> Array:
        """T_B = 2 y.x - x.x at the best x, for (..., p) data."""
        return self.fit(whitened)[0]

    def threshold(self, false_alarm: float) -> float:
        """For the whole search."""
        return self._null.threshold(Settings(false_alarm=false_alarm).false_alarm)

    def log10_p_value(self, statistic: float) -> float:
        """For the whole search."""
        return self._null.log_p_value(float(statistic)) / np.log(10)

    def monte_carlo_roc(
        self, false_alarm: ArrayLike, signature: Array, draws: int = 2000, seed: int = 0
    ) -> dict[str, Array]:
        """The detection probabilities of `neyman_pearson`, `binary` and `energy`.

        Thresholds and detections are both counted from `draws` realisations (paper 3.5).
        """
        noise = np.random.default_rng(seed).standard_normal((2, draws, len(signature)))
        noise[1] += signature
        statistics = {
            "neyman_pearson": neyman_pearson_statistic(noise, signature),
            "binary": self.statistic(noise),
            "energy": energy_statistic(noise),
        }
        share = 1 - np.asarray(false_alarm)
        return {
            name: np.mean(present > np.quantile(absent, share)[..., None], axis=-1)
            for name, (absent, present) in statistics.items()
        }

    @cached_property
    def _root(self) -> Array:
        return inverse_root(np.asarray(self.covariance, float))

    @cached_property
    def _search(self) -> Search:
        frequencies = np.asarray(self.frequencies_per_mas, float)
        operator = OnPhases((self._root @ self.kernel).T)
        block = Block(frequencies, operator, Gain.of_window(Window(1e9), len(frequencies)))
        problem = Problem((block,), (), np.zeros(len(self._root)))
        lengths = np.hypot(*frequencies.T)
        settings = Settings(
            min_separation=self.min_separation_mas, max_separation=self.max_separation_mas
        )
        region, _ = choose_region(settings, [1 / lengths.max()], 0.45 / lengths.min())
        return Search(problem, region, problem.no_sources)

    @cached_property
    def _null(self) -> Null:
        return draw_null(self._search, Settings(null_draws=self.null_draws).null_draws, self.seed)
