"""From a finished search to its result."""

import numpy as np
from scipy import special

from kernel_stage.detection._companion import describe
from kernel_stage.detection._detect import Detection
from kernel_stage.detection._distributions import chi2_log_tail
from kernel_stage.detection._injection import inject
from kernel_stage.detection._result import Outcome, Result, Source


def conclude(found: Detection, papers: Detection | None = None) -> Result:
    """Everything that the search found. `papers` is the search of the kernel phases beside it."""
    data, variance = found.search.problem.data, found.scale.factor**2
    energy, bands = float(data @ data), found.data.bands
    axis_mas, image = found.region.image(found.search.statistic_map(data[None])[0] / variance)
    together, alone = found.limits(np.ones(len(bands), bool)), np.eye(len(bands), dtype=bool)
    best, sources, papers = found.best, found.accepted.sources, papers or found
    can_inject = found.settings.injections and best.problem.comparisons
    return Result(
        bands=tuple(bands),
        region=found.region,
        only_phases=best.problem.only_phases,
        noise_scale=found.scale.factor,
        binary=found.outcome(found.statistic),
        kernel_phase=papers.outcome(papers.statistic),
        energy=Outcome.of(energy, found.energy_threshold, chi2_log_tail(energy, len(data))),
        energy_dof=len(data),
        known=_known_companion(found),
        best_fit=Source.of(best.sources[found.best_index]),
        companions=tuple(describe(found, index) for index in found.companions),
        neighbours=tuple(Source.of(sources[index]) for index in found.neighbours),
        limits=together,
        band_limits=tuple(found.limits(own) if len(bands) > 1 else together for own in alone),
        injections=inject(found, together) if can_inject else None,
        map_axis_mas=axis_mas,
        map_statistic=image,
        whitened_data=best.problem.data,
        whitened_model=best.problem.data - best.problem.residual(best.sources),
        notices=found.notices,
    )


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
    return Outcome.of(statistic, threshold, log_tail), float(length)
