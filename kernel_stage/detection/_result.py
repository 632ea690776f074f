"""Everything that a search found, as finished numbers."""

import math
from dataclasses import dataclass, field

from scipy import special

from kernel_stage.base import Array, Notice
from kernel_stage.detection._region import Region

CLASSES = ("companion", "uncertain", "extended", "artefact")  # the first that applies counts
FAINTEST = 1e-9  # keeps a contrast finite where a band shows no light


@dataclass(frozen=True)
class Outcome:
    """Of one test. `sigma` is the one-sided Gaussian equivalent of the p-value."""

    statistic: float
    threshold: float
    log10_p_value: float
    sigma: float

    @classmethod
    def of(cls, statistic: float, threshold: float, log_p_value: float) -> "Outcome":
        """From the natural logarithm of the p-value."""
        sigma = -special.ndtri_exp(min(log_p_value, -1e-9))
        return cls(statistic, threshold, min(log_p_value / math.log(10), 0.0), float(sigma))

    @property
    def detected(self) -> bool:
        """The test's verdict."""
        return self.statistic > self.threshold


@dataclass(frozen=True)
class Interval:
    """A 68% interval. If `bound` is "lower" or "upper", the data give only that end of it."""

    low: float
    high: float
    error: float
    bound: str | None = None


@dataclass(frozen=True)
class Source:
    """A point source, with its contrast in each band, the reddest first."""

    separation_mas: float
    position_angle_deg: float
    contrasts: tuple[float, ...]

    @classmethod
    def of(cls, row: Array) -> "Source":
        """From its separation, angle and fluxes."""
        separation_mas, angle_deg, *fluxes = map(float, row)
        return cls(separation_mas, angle_deg % 360, tuple(1 / max(f, FAINTEST) for f in fluxes))

    @property
    def place(self) -> str:
        """As a message gives it."""
        return f"{self.separation_mas:.0f} mas, {self.position_angle_deg:.0f} deg"


@dataclass(frozen=True)
class RivalFit:
    """A model of what else a source may be. A negative `delta_chi2` favours it."""

    model: str
    classification: str
    delta_chi2: float


@dataclass(frozen=True, eq=False)
class Judgement:
    """What a source is. Unless it is a companion, `model` names the rival, and `details` its fit.

    `source` is the point that was first fitted, if any was.
    """

    classification: str
    source: Source | None
    statistic: float
    fits: tuple[RivalFit, ...] = ()
    model: str | None = None
    details: dict[str, float | str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class Companion:
    """A significant source. `rivals` are other places, each with its excess of chi-square."""

    source: Source
    separation_mas: Interval
    position_angle_deg: Interval
    contrasts: tuple[Interval, ...]
    covariance: Array
    posterior: Array  # (draws, 2 + bands): separation, angle and contrasts
    error_scale: float
    outcome: Outcome
    rivals: tuple[tuple[Source, float], ...]
    judgement: Judgement


@dataclass(frozen=True, eq=False, kw_only=True)
class Limits:
    """The (separations, angles) contrasts that each test detects.

    `binary` holds for every brighter companion down to the contrast `brightest`.
    """

    separation_mas: Array
    position_angle_deg: Array
    binary: Array
    neyman_pearson: Array
    energy: Array
    five_sigma: Array
    brightest: Array


@dataclass(frozen=True)
class Zone:
    """The share of the injections between two separations that were found."""

    min_separation_mas: float
    max_separation_mas: float
    count: int
    share: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Injections:
    """Companions that were added to the target's pixels at the limit, and which were found."""

    separation_mas: Array
    position_angle_deg: Array
    contrast: Array
    detected: Array
    by_separation: tuple[Zone, ...]
    contradicts_limit: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """`known` is T_NP of the companion that the settings name, with its signal-to-noise ratio.

    `kernel_phase` is the paper's T_B, which is `binary` itself if those are the observables.
    """

    bands: tuple[str, ...]
    region: Region
    only_phases: bool
    noise_scale: float
    binary: Outcome
    kernel_phase: Outcome
    energy: Outcome
    energy_dof: int
    known: tuple[Outcome, float] | None
    best_fit: Source
    companions: tuple[Companion, ...]
    rejected: tuple[Judgement, ...]
    neighbours: tuple[Source, ...]
    limits: Limits
    band_limits: tuple[Limits, ...]
    injections: Injections | None
    map_axis_mas: Array
    map_statistic: Array
    whitened_data: Array
    whitened_model: Array
    notices: tuple[Notice, ...]

    @property
    def classification(self) -> str:
        """The star's: that of a companion if it has any, else that of what was taken out."""
        found = {
            j.classification for j in (*(c.judgement for c in self.companions), *self.rejected)
        }
        return next((name for name in CLASSES if name in found), "single")
