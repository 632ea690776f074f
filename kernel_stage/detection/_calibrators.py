"""A lone calibrator's own companion, which no other calibrator can expose."""

from dataclasses import replace

import numpy as np

from kernel_stage.base import Notice, Settings
from kernel_stage.detection._detect import Detection
from kernel_stage.detection._result import Source
from kernel_stage.detection._screening import screened
from kernel_stage.detection._sources import worth_fitting
from kernel_stage.noise import SIGNATURE, Calibration, Change, Comparison, Dataset, Stack

_WILD_NM = 60.0  # few real drifts are larger, and a look costs only time
_AMPLITUDE_ERROR = 0.003
_FREED = 30.0  # sigmas, by which the removed companion's parameters are left free


def without_calibrators_companions(found: Detection, is_blamed: bool) -> list[Dataset] | None:
    """The datasets with such a companion divided out of the calibration; None if there is none.

    It shows as negative light, for which a rival `is_blamed`; as a wild drift; or in kernel phases
    as a companion that the amplitudes contradict.
    """
    comparisons = found.best.problem.comparisons
    is_strong = found.statistic > worth_fitting(found.best.problem.bands)
    mended: dict[Calibration, Calibration | None] = {}
    for comparison in comparisons:
        calibration = comparison.dataset.calibration
        is_wild = comparison.is_drift_measured and comparison.drift_nm > _WILD_NM
        is_lone = len({member.stamp.exposure.star for member in calibration.members}) == 1
        is_suspect = is_blamed or is_wild or (is_strong and _is_contradicted(comparison))
        if is_lone and is_suspect and calibration not in mended:
            mended[calibration] = _mended(comparison.dataset)
    if not any(mended.values()):
        return None
    datasets = [comparison.dataset for comparison in comparisons]
    return [replace(d, calibration=mended.get(d.calibration) or d.calibration) for d in datasets]


def _is_contradicted(comparison: Comparison) -> bool:
    """Whether the measured amplitudes fall where the fitted sources' rise."""
    weights = 1 / (comparison.dataset.science.sigma**2 + _AMPLITUDE_ERROR**2)
    seen, fitted = (
        np.abs(v) - np.average(np.abs(v), weights=weights)
        for v in (comparison.ratio, comparison.model)
    )
    return bool(weights @ (seen * fitted) < 0)


def _mended(dataset: Dataset) -> Calibration | None:
    calibration, mode, mean = dataset.calibration, dataset.mode, dataset.calibration.mean
    if mean is None:
        return None
    theirs = screened(mean, dataset.science, mode, Settings.false_alarm)
    if not (theirs.source and theirs.found.companions and theirs.share.is_own):
        return None
    sources, final = theirs.found.accepted.sources, theirs.found.accepted.problem
    (comparison,), (block,) = final.comparisons, final.blocks
    gain = comparison.frame.multiplier / comparison.model
    gain *= np.minimum(np.abs(comparison.model) / 0.02, 1)
    slopes = block.visibility_and_slopes(sources[None])[1][0]
    lengths = np.linalg.norm(final.signature_and_slopes(sources[None])[1][0], axis=1)
    free = Change((_FREED * slopes / (lengths[:, None] + 1e-300)).T, term=SIGNATURE)
    left = [
        *(e for e in comparison.science if e.term.is_of_source),
        free.times(1 / comparison.divisor),
    ]
    budget = [e if e.relative else e.times(gain) for e in mean.budget]
    single = replace(
        mean,
        weights=mean.weights * gain,
        ratio=mean.ratio * gain,
        budget=budget + [replace(e, relative=True) for e in left],
    )
    return replace(
        calibration,
        mean=single,
        notices=(*calibration.notices, _notice(mean, theirs.source)),
    )


def _notice(mean: Stack, source: Source) -> Notice:
    return mean.members[0].stamp.exposure.notice(
        "companion-in-calibrator",
        f"this calibrator has a source of its own at {source.separation_mas:.0f} mas, "
        f"{source.position_angle_deg:.0f} deg and contrast {source.contrasts[0]:.3g}. It was "
        "fitted and removed. A single star would be a safer calibrator.",
    )
