"""Everything that a search found, as finished numbers."""

from dataclasses import dataclass

from kernel_stage.base import Array, Notice
from kernel_stage.detection._region import Region


@dataclass(frozen=True)
class Outcome:
    """Of one test."""

    statistic: float
    threshold: float
    log10_p_value: float

    @property
    def detected(self) -> bool:
        """The test's verdict."""
        return self.statistic > self.threshold


@dataclass(frozen=True)
class Interval:
    """A 68% interval."""

    low: float
    high: float

    @property
    def error(self) -> float:
        """Half of its width."""
        return (self.high - self.low) / 2


@dataclass(frozen=True)
class Source:
    """A point source, with its contrast in each band, the reddest first."""

    separation_mas: float
    position_angle_deg: float
    contrasts: tuple[float, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Companion:
    """A significant source. `rivals` are other places, each with its excess of chi-square."""

    source: Source
    separation_mas: Interval
    position_angle_deg: Interval
    contrasts: tuple[Interval, ...]
    covariance: Array
    error_scale: float
    outcome: Outcome
    rivals: tuple[tuple[Source, float], ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Limits:
    """The (separations, angles) contrasts that each test detects."""

    separation_mas: Array
    position_angle_deg: Array
    binary: Array
    neyman_pearson: Array
    energy: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """`known` is T_NP of the companion that the settings name, with its signal-to-noise ratio."""

    bands: tuple[str, ...]
    region: Region
    noise_scale: float
    binary: Outcome
    energy: Outcome
    energy_dof: int
    known: tuple[Outcome, float] | None
    best_fit: Source
    companions: tuple[Companion, ...]
    neighbours: tuple[Source, ...]
    limits: Limits
    band_limits: tuple[Limits, ...]
    map_axis_mas: Array
    map_statistic: Array
    whitened_data: Array
    whitened_model: Array
    notices: tuple[Notice, ...]
