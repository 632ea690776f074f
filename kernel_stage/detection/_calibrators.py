"""A lone calibrator's own companion, which no other calibrator can expose."""

from dataclasses import replace

import numpy as np

from kernel_stage.base import Notice
from kernel_stage.detection._block import SEPARATION
from kernel_stage.detection._detect import Detection, detect
from kernel_stage.detection._imaged import Imaged
from kernel_stage.detection._nature import misshapen_sigma
from kernel_stage.detection._result import Source
from kernel_stage.detection._search import Search
from kernel_stage.noise import (
    ALL,
    SIGNATURE,
    Calibration,
    Change,
    Comparison,
    Dataset,
    Stack,
    bright_pair,
    own_share,
)

_CLEARER = 1.5  # times the target's best statistic: a negative source's side lobes reach less
_CLEAR = 1.3  # times the threshold: to name a cause takes more than to raise a doubt
_RESOLVED = 1.2  # lambda/D: closer in, a negative source is like a positive one at right angles
_USUAL_SCALE = 1.5  # a larger noise scale may be owed to the very source that is looked for
_WILD_NM = 60.0  # few real drifts are larger, and a look costs only time
_AMPLITUDE_ERROR = 0.003
_FREED = 30.0  # sigmas, by which the removed companion's parameters are left free


def without_calibrators_companions(
    found: Detection, datasets: list[Dataset]
) -> list[Dataset] | None:
    """The datasets with such a companion divided out of the calibration; None if there is none."""
    mended: dict[Calibration, Calibration | None] = {}
    for dataset in datasets if _is_suspicious(found) else ():
        stars = {member.stamp.exposure.star for member in dataset.calibration.members}
        if len(stars) == 1 and dataset.calibration not in mended:
            mended[dataset.calibration] = _mended(found, dataset)
    if not any(mended.values()):
        return None
    return [replace(d, calibration=mended.get(d.calibration) or d.calibration) for d in datasets]


def _is_suspicious(found: Detection) -> bool:
    """It would show as negative light, a wild drift, or a companion that amplitudes contradict."""
    problem = found.accepted.problem
    if any(c.is_drift_measured and c.drift_nm > _WILD_NM for c in problem.comparisons):
        return True
    search = found.search
    if len(found.accepted.sources):
        search = Search(
            problem.blind_to(found.accepted.sources), found.region, found.accepted.sources
        )
    hollow = search.statistic_map(-search.problem.residual(search.known)[None]).max()
    if not problem.only_phases and hollow > _CLEAR * found.threshold:
        return True
    return bool(len(found.accepted.sources)) and any(map(_is_contradicted, problem.comparisons))


def _is_contradicted(comparison: Comparison) -> bool:
    """Whether the measured amplitudes fall where the fitted sources' rise."""
    weights = 1 / (comparison.dataset.science.sigma**2 + _AMPLITUDE_ERROR**2)
    seen, fitted = (
        np.abs(v) - np.average(np.abs(v), weights=weights)
        for v in (comparison.ratio, comparison.model)
    )
    return bool(weights @ (seen * fitted) < 0)


def _mended(found: Detection, dataset: Dataset) -> Calibration | None:
    calibration, mode, mean = dataset.calibration, dataset.mode, dataset.calibration.mean
    if mean is None:
        return None
    swapped = [Dataset(mean, Calibration(mode, dataset.science))]
    quick = replace(
        mode.settings,
        observables=ALL,
        max_companions=1,
        null_draws=1000,
        min_separation=None,
        max_separation=swapped[0].mode.setup.reach_mas,
        search_step=None,
    )
    theirs = detect(swapped, quick)
    sources, final = theirs.accepted.sources, theirs.accepted.problem
    if not theirs.companions:
        return None
    share = own_share(mean, mode, Imaged(swapped, ALL).sky(0, sources))
    index = theirs.companions[0]
    # Where the model star is too poor a judge, the fit must be one that only a calibrator's gives.
    is_negative = (
        theirs.statistic > max(_CLEARER * found.statistic, _CLEAR * theirs.threshold)
        and sources[index, SEPARATION] > _RESOLVED * mode.setup.instrument.resolution_mas
        and not (
            share.is_absent or found.search.problem.only_phases or misshapen_sigma(theirs, index)
        )
        and not bright_pair(dataset.science, np.ones_like(mean.ratio))
    )
    if not (share.is_own or is_negative):
        return None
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
        notices=(*calibration.notices, _notice(mean, Source.of(sources[index]))),
    )


def _notice(mean: Stack, source: Source) -> Notice:
    return mean.members[0].stamp.exposure.notice(
        "companion-in-calibrator",
        f"this calibrator has a source of its own at {source.separation_mas:.0f} mas, "
        f"{source.position_angle_deg:.0f} deg and contrast {source.contrasts[0]:.3g}. It was "
        "fitted and removed. A single star would be a safer calibrator.",
    )
