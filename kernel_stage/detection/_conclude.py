"""From a finished search to its result: p-values, errors, rivals and limits."""

import numpy as np
from scipy import special

from kernel_stage.base import Array
from kernel_stage.detection._detect import Detection
from kernel_stage.detection._distributions import LN10, chi2_log_tail
from kernel_stage.detection._limits import ANGLES_DEG
from kernel_stage.detection._problem import ANGLE, FLUX, SEPARATION
from kernel_stage.detection._result import Companion, Interval, Limits, Outcome, Result, Source
from kernel_stage.detection._uncertainty import uncertainty
from kernel_stage.optics import sky_offset_mas

_FAINTEST = 1e-9  # keeps a contrast finite where a band shows no light
_RIVAL_CHI2 = 9.0  # three sigma: a place that fits worse than this is ruled out


def conclude(found: Detection, drift_share: float = 0.0) -> Result:
    """Everything that the search found, given drift's share of a companion's variance."""
    order = sorted(enumerate(found.accepted.origins), key=lambda pair: -pair[1].statistic)
    inside = [i for i, origin in order if origin.region is found.region and found.detected]
    outside = [i for i, origin in order if origin.region is not found.region]
    data, variance = found.search.problem.data, found.scale.factor**2
    energy = float(data @ data)
    axis_mas, image = found.region.image(found.search.statistic_map(data[None])[0] / variance)
    together = _limits(found, np.ones(len(found.bands), bool))
    alone = np.eye(len(found.bands), dtype=bool)
    best = found.best
    return Result(
        bands=tuple(found.bands),
        region=found.region,
        noise_scale=found.scale.factor,
        binary=_outcome(found, found.statistic),
        energy=Outcome(energy, found.energy_threshold, chi2_log_tail(energy, len(data)) / LN10),
        energy_dof=len(data),
        known=_known_companion(found),
        best_fit=_source(best.sources[found.best_index]),
        companions=tuple(_companion(found, index, drift_share) for index in inside),
        neighbours=tuple(_source(found.accepted.sources[index]) for index in outside),
        limits=together,
        band_limits=tuple(_limits(found, own) if len(alone) > 1 else together for own in alone),
        map_axis_mas=axis_mas,
        map_statistic=image,
        whitened_data=best.problem.data,
        whitened_model=best.problem.data - best.problem.residual(best.sources),
        notices=found.notices,
    )


def _outcome(found: Detection, statistic: float) -> Outcome:
    log_p_value = found.null.log_p_value(statistic, found.scale.dof)
    return Outcome(statistic, found.threshold, min(log_p_value / LN10, 0.0))


def _known_companion(found: Detection) -> tuple[Outcome, float] | None:
    """T_NP, which is a Student ratio where the noise level was estimated."""
    settings, problem, scale = found.settings, found.search.problem, found.scale
    if settings.known_contrast is None:
        return None
    place = [settings.known_separation, settings.known_position_angle]
    source = np.array([*place, *[1 / settings.known_contrast] * problem.bands], float)
    signature = problem.signature(source[None, None])[0] / scale.factor
    statistic, length = signature @ problem.data / scale.factor, np.linalg.norm(signature)
    sigmas, dof = statistic / max(length, 1e-300), min(scale.dof, 1e12)
    tail = special.stdtr(dof, -sigmas)
    # Past the smallest float, the leading term of the Student tail.
    log_tail = np.log(tail) if tail > 1e-280 else -dof / 2 * np.log1p(sigmas**2 / dof)
    threshold = -length * special.stdtrit(dof, settings.false_alarm)
    return Outcome(statistic, threshold, log_tail / LN10), float(length)


def _source(source: Array) -> Source:
    contrasts = 1 / np.maximum(source[FLUX:], _FAINTEST)
    return Source(source[SEPARATION], source[ANGLE], tuple(contrasts))


def _companion(found: Detection, index: int, drift_share: float) -> Companion:
    solution, error_scale = found.accepted, found.error_scale(index, drift_share)
    source = solution.sources[index]
    errors = uncertainty(solution.problem, solution.sources, index, error_scale)
    to_contrast = np.r_[1, 1, -1 / np.maximum(source[FLUX:], _FAINTEST) ** 2]
    return Companion(
        source=_source(source),
        separation_mas=Interval(errors.low[SEPARATION], errors.high[SEPARATION]),
        position_angle_deg=Interval(errors.low[ANGLE], errors.high[ANGLE]),
        contrasts=tuple(
            Interval(1 / np.clip(high, _FAINTEST, 1), 1 / max(low, _FAINTEST))
            for low, high in zip(errors.low[FLUX:], errors.high[FLUX:], strict=True)
        ),
        covariance=errors.covariance * np.outer(to_contrast, to_contrast),
        error_scale=error_scale,
        outcome=_outcome(found, solution.origins[index].statistic / found.scale.factor**2),
        rivals=_rivals(found, index),
    )


def _rivals(found: Detection, index: int) -> tuple[tuple[Source, float], ...]:
    """Other places that fit about as well."""
    origin, rivals = found.accepted.origins[index], []
    taken = [sky_offset_mas(*origin.source[:FLUX])]
    for source, statistic in zip(origin.rivals, origin.rival_statistics, strict=True):
        worse = (origin.statistic - statistic) / found.scale.factor**2
        place = sky_offset_mas(*source[:FLUX])
        apart_mas = np.linalg.norm(place - np.array(taken), axis=1).min()
        if worse < _RIVAL_CHI2 and apart_mas > found.region.resolution_mas / 2:
            taken.append(place)
            rivals.append((_source(source), worse))
    return tuple(rivals)


def _limits(found: Detection, bands: Array) -> Limits:
    separations_mas, (binary, neyman_pearson, energy) = found.limits(bands)
    return Limits(
        separation_mas=separations_mas,
        position_angle_deg=ANGLES_DEG,
        binary=binary,
        neyman_pearson=neyman_pearson,
        energy=energy,
    )
