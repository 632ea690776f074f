"""The `detection`, `companions`, `neighbours` and `limits` parts of a product."""

from typing import Any

import numpy as np
from scipy import special

from kernel_stage._types import Array
from kernel_stage.detection._detect import Detection
from kernel_stage.detection._distributions import LN10, chi2_log_tail
from kernel_stage.detection._limits import ANGLES_DEG
from kernel_stage.detection._problem import ANGLE, FLUX, SEPARATION
from kernel_stage.detection._uncertainty import uncertainty
from kernel_stage.extraction._geometry import sky_offset_mas

_FAINTEST = 1e-9  # keeps a contrast finite where a band shows no light
_RIVAL_CHI2 = 9.0


def detection_trees(found: Detection, drift_share: float = 0.0) -> dict[str, Any]:
    """Everything that the search found, given drift's share of a companion's variance."""
    order = sorted(enumerate(found.accepted.origins), key=lambda pair: -pair[1].statistic)
    inside = [i for i, origin in order if origin.region is found.region and found.detected]
    outside = [i for i, origin in order if origin.region is not found.region]
    return {
        "detection": _detection(found),
        "companions": [_companion(found, index, drift_share) for index in inside],
        "neighbours": [_source(found.accepted.sources[index], found.bands) for index in outside],
        "limits": _limits(found),
    }


def _detection(found: Detection) -> dict[str, Any]:
    data, region, variance = found.search.problem.data, found.region, found.scale.factor**2
    energy = float(data @ data)
    axis_mas, image = region.image(found.search.statistic_map(data[None])[0] / variance)
    residual = found.best.problem.residual(found.best.sources)
    tree = {
        "detected": found.detected,
        "false_alarm": found.settings.false_alarm,
        "noise_scale": found.scale.factor,
        "binary": {
            "statistic": found.statistic,
            "threshold": found.threshold,
            "log10_p_value": _log10_p_value(found, found.statistic),
        },
        "energy": {
            "statistic": energy,
            "threshold": found.energy_threshold,
            "log10_p_value": chi2_log_tail(energy, len(data)) / LN10,
            "dof": len(data),
        },
        "best_fit": _source(found.best.sources[found.best_index], found.bands),
        "search": {
            "min_separation_mas": region.inner_mas,
            "max_separation_mas": region.outer_mas,
            "step_mas": region.step_mas,
            "resolution_mas": region.resolution_mas,
        },
        "map": {"east_mas": axis_mas, "north_mas": axis_mas, "statistic": image},
        "whitened_data": found.best.problem.data,
        "whitened_model": found.best.problem.data - residual,
    }
    if found.settings.known_contrast is not None:
        tree["neyman_pearson"] = _known_companion(found, found.settings.known_contrast)
    return tree


def _known_companion(found: Detection, contrast: float) -> dict[str, Any]:
    """T_NP, which is a Student ratio where the noise level was estimated."""
    settings, problem, scale = found.settings, found.search.problem, found.scale
    place = [settings.known_separation, settings.known_position_angle]
    source = np.array([*place, *[1 / contrast] * problem.bands], float)
    signature = problem.signature(source[None, None])[0] / scale.factor
    statistic, length = signature @ problem.data / scale.factor, np.linalg.norm(signature)
    sigmas, dof = statistic / max(length, 1e-300), min(scale.dof, 1e12)
    tail = special.stdtr(dof, -sigmas)
    # Past the smallest float, the leading term of the Student tail.
    log_tail = np.log(tail) if tail > 1e-280 else -dof / 2 * np.log1p(sigmas**2 / dof)
    threshold = -length * special.stdtrit(dof, settings.false_alarm)
    return {
        "statistic": statistic,
        "threshold": threshold,
        "log10_p_value": log_tail / LN10,
        "detected": statistic > threshold,
        "signal_to_noise": length,
    }


def _log10_p_value(found: Detection, statistic: float) -> float:
    return min(found.null.log_p_value(statistic, found.scale.dof) / LN10, 0.0)


def _source(source: Array, bands: list[str]) -> dict[str, Any]:
    """`contrast` is that of the first filter, the reddest."""
    contrasts = 1 / np.maximum(source[FLUX:], _FAINTEST)
    return {
        "separation_mas": source[SEPARATION],
        "position_angle_deg": source[ANGLE],
        "contrast": contrasts[0],
        "filters": [{"filter": b, "contrast": c} for b, c in zip(bands, contrasts, strict=True)],
    }


def _companion(found: Detection, index: int, drift_share: float) -> dict[str, Any]:
    solution, scale = found.accepted, found.scale.factor
    source, error_scale = solution.sources[index], found.error_scale(index, drift_share)
    errors = uncertainty(solution.problem, solution.sources, index, error_scale)
    tree = _source(source, found.bands)
    tree |= _interval("separation_mas", errors.low[SEPARATION], errors.high[SEPARATION])
    tree |= _interval("position_angle_deg", errors.low[ANGLE], errors.high[ANGLE])
    for band, low, high in zip(tree["filters"], errors.low[FLUX:], errors.high[FLUX:], strict=True):
        band |= _interval("contrast", 1 / np.clip(high, _FAINTEST, 1), 1 / max(low, _FAINTEST))
    tree |= {key: tree["filters"][0][key] for key in ("contrast_err", "contrast_interval")}
    to_contrast = np.r_[1, 1, -1 / np.maximum(source[FLUX:], _FAINTEST) ** 2]
    statistic = solution.origins[index].statistic / scale**2
    return tree | {
        "covariance": errors.covariance * np.outer(to_contrast, to_contrast),
        "error_scale": error_scale,
        "statistic": statistic,
        "log10_p_value": _log10_p_value(found, statistic),
        "rivals": _rivals(found, index),
    }


def _interval(name: str, low: float, high: float) -> dict[str, Any]:
    return {f"{name}_err": (high - low) / 2, f"{name}_interval": [low, high]}


def _rivals(found: Detection, index: int) -> list[dict[str, Any]]:
    """Other places that fit about as well."""
    origin, rivals = found.accepted.origins[index], []
    taken = [sky_offset_mas(*origin.source[:FLUX])]
    for source, statistic in zip(origin.rivals, origin.rival_statistics, strict=True):
        worse = (origin.statistic - statistic) / found.scale.factor**2
        place = sky_offset_mas(*source[:FLUX])
        apart = (
            np.linalg.norm(place - np.array(taken), axis=1).min() > found.region.resolution_mas / 2
        )
        if worse < _RIVAL_CHI2 and apart:
            taken.append(place)
            rivals.append(_source(source, found.bands) | {"delta_chi2": worse})
    return rivals


def _limits(found: Detection) -> dict[str, Any]:
    def for_bands(bands: Array) -> dict[str, Any]:
        separations_mas, (binary, neyman_pearson, energy) = found.limits(bands)
        return {
            "separation_mas": separations_mas,
            "position_angle_deg": ANGLES_DEG,
            "binary": binary,
            "neyman_pearson": neyman_pearson,
            "energy": energy,
        }

    together = for_bands(np.ones(len(found.bands), bool))
    alone = np.eye(len(found.bands), dtype=bool)
    filters = [
        {"filter": name, **(for_bands(own) if len(alone) > 1 else together)}
        for name, own in zip(found.bands, alone, strict=True)
    ]
    probability = found.settings.detection_probability
    return together | {"detection_probability": probability, "filters": filters}
