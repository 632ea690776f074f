"""From a finished search to its result."""

import numpy as np
from scipy import special

from kernel_stage.detection._companion import describe
from kernel_stage.detection._detect import Detection
from kernel_stage.detection._distributions import chi2_log_tail
from kernel_stage.detection._injection import inject
from kernel_stage.detection._result import Outcome, Result, Source
from kernel_stage.detection._verdict import Verdict


def conclude(verdict: Verdict, papers: Detection | None = None) -> Result:
    """Everything that the search found. `papers` is the search of the kernel phases beside it."""
    found = verdict.found
    data, bands, scale = found.single.data, found.data.bands, found.level.noise_scale
    energy = float(data @ data) * scale**2
    axis_mas, image = found.region.image(found.statistic_map())
    together, alone = found.limits(np.ones(len(bands), bool)), np.eye(len(bands), dtype=bool)
    best, sources, papers = found.best, found.accepted.sources, papers or found
    can_inject = found.settings.injections and best.problem.comparisons
    return Result(
        bands=tuple(bands),
        region=found.region,
        only_phases=best.problem.only_phases,
        noise_scale=scale,
        binary=found.outcome(found.statistic),
        kernel_phase=papers.outcome(papers.statistic),
        energy=Outcome.of(energy, found.energy_threshold, chi2_log_tail(energy, len(data))),
        energy_dof=len(data),
        known=_known_companion(found),
        best_fit=Source.of(best.sources[found.best_index]),
        companions=tuple(describe(found, i, verdict.judgement(i)) for i in found.companions),
        rejected=verdict.rejected,
        neighbours=tuple(Source.of(sources[index]) for index in found.neighbours),
        limits=together,
        band_limits=tuple(found.limits(own) if len(bands) > 1 else together for own in alone),
        injections=inject(found, together) if can_inject else None,
        map_axis_mas=axis_mas,
        map_statistic=image,
        whitened_data=scale * best.problem.data,
        whitened_model=scale * best.problem.signature(best.sources[None])[0],
        notices=(*verdict.notices, *found.notices),
    )


def _known_companion(found: Detection) -> tuple[Outcome, float] | None:
    """The paper's T_NP, which takes the fitted variances as known."""
    settings, problem = found.settings, found.single
    if settings.known_contrast is None:
        return None
    place = [settings.known_separation, settings.known_position_angle]
    source = np.array([*place, *[1 / settings.known_contrast] * problem.bands], float)
    signature = problem.signature(source[None, None])[0]
    statistic, length = signature @ problem.data, np.linalg.norm(signature)
    log_tail = special.log_ndtr(-statistic / max(length, 1e-300))
    threshold = -length * special.ndtri(settings.false_alarm)
    return Outcome.of(statistic, threshold, log_tail), float(length)
