"""Warnings that question a search's result by other evidence in the same data."""

from collections.abc import Iterator

import numpy as np

from kernel_stage.analysis._examine import Examination
from kernel_stage.base import Notice
from kernel_stage.detection import Detection, Source, misshapen_sigma, share_in, sightings
from kernel_stage.noise import ALL, Comparison, Stack

_LARGE_DRIFT_NM = 25.0  # JWST drifts by 2 to 13 nm in two days, and by more in a tilt event
_LARGE_BLUR = 0.12  # of the amplitude at D/lambda: colour and charge migration give less
_UNEXPLAINED_LOG_P = np.log(1e-4)
_SIGMAS = 4.0


def doubts(examination: Examination) -> Iterator[Notice]:
    """Each kind, the gravest first."""
    found = examination.found
    for index in found.companions:
        yield from _about_nature(found, index)
    if examination.papers is not found:
        yield from _disagreement(found, examination.papers)
    for comparison in found.accepted.problem.comparisons:
        if (calibrators := comparison.dataset.calibration.mean) is not None:
            yield from _about_change(comparison, calibrators)


def place(source: Source) -> str:
    """As a message gives it."""
    return f"{source.separation_mas:.0f} mas, {source.position_angle_deg:.0f} deg"


def _about_nature(found: Detection, index: int) -> Iterator[Notice]:
    where = place(Source.of(found.accepted.sources[index]))
    if sigma := misshapen_sigma(found, index):
        yield Notice(
            "not-point-like",
            f"The source at {where} does not have the star's shape ({sigma:.0f} sigma). It may be "
            "a galaxy, a disc, or a patch of the detector.",
        )
    seen = sightings(found, index)
    if missing := [s.member.stamp.exposure.name for s in seen if s.is_missing(len(seen))]:
        yield Notice(
            "not-point-like",
            f"The source at {where} does not stay with the sky: {missing[0]} lacks it. It may be "
            "a fault of the detector.",
        )


def _disagreement(found: Detection, papers: Detection) -> Iterator[Notice]:
    if not found.detected and papers.log_p_value < _UNEXPLAINED_LOG_P:
        where = place(Source.of(papers.best.sources[papers.best_index]))
        yield Notice(
            "tests-disagree",
            f"The kernel phases alone show a source at {where} (log10 p "
            f"{papers.log_p_value / np.log(10):.0f}), and all observables together do not.",
        )
    for index in found.companions:
        share, error = share_in(papers, found.accepted.sources, index)
        if abs(1 - share) > max(0.4, _SIGMAS * error):
            yield Notice(
                "tests-disagree",
                f"The kernel phases show {share:.1f} +/- {error:.1f} of the source at "
                f"{place(Source.of(found.accepted.sources[index]))}. It may be symmetric about the "
                "star, as a disc or a blur is.",
            )


def _about_change(comparison: Comparison, calibrators: Stack) -> Iterator[Notice]:
    science, drift_nm = comparison.dataset.science, comparison.drift_nm
    exposure = science.members[0].stamp.exposure
    if drift_nm > max(_LARGE_DRIFT_NM, comparison.dataset.assumed_drift_nm):
        yield exposure.notice(
            "wavefront-changed",
            f"its wavefront differs from its calibrators' by about {drift_nm:.0f} nm rms. "
            "The budget allows for that, and a calibrator nearer in time would go deeper.",
        )
    blur = comparison.frame.blur
    noise = 1 / science.signal_to_noise + 1 / calibrators.signal_to_noise
    if abs(blur) > _LARGE_BLUR + 40 * noise and comparison.observed.name == ALL:
        width_mas = exposure.instrument.resolution_mas * np.sqrt(abs(blur) / 2) / np.pi
        yield exposure.notice(
            "blurred",
            f"its star is {'wider' if blur > 0 else 'sharper'} than its calibrators', by a round "
            f"blur of {width_mas:.0f} mas rms. That is not taken for a companion. One of them may "
            "be resolved, of another colour, poorly guided or deeper in the wells.",
        )
