"""Warnings that question a search's result by other evidence in the same data."""

from collections.abc import Iterator

import numpy as np

from kernel_stage.base import Notice
from kernel_stage.detection import Detection, Source
from kernel_stage.noise import ALL, Comparison, Stack, field_distance_arcmin

_LARGE_DRIFT_NM = 25.0  # JWST drifts by 2 to 13 nm in two days, and by more in a tilt event
_LARGE_BLUR = 0.12  # of the amplitude at D/lambda: colour and charge migration give less
_APART_ARCMIN = 0.02  # two stars of one frame that are closer cannot calibrate each other
_UNEXPLAINED_LOG_P = np.log(1e-4)


def doubts(found: Detection, paper_search: Detection) -> Iterator[Notice]:
    """About the last fit, given the paper's search beside it. The gravest come first."""
    log_p_value = paper_search.log_p_value(paper_search.statistic)
    # The paper's test sees the nuisances too, which are then no surprise.
    is_explained = found.detected or any(dataset.nuisances for dataset in found.datasets)
    if paper_search is not found and not is_explained and log_p_value < _UNEXPLAINED_LOG_P:
        where = Source.of(paper_search.best.sources[paper_search.best_index]).place
        yield Notice(
            "tests-disagree",
            f"The kernel phases alone show a source at {where} (log10 p "
            f"{log_p_value / np.log(10):.0f}), and all observables together do not.",
        )
    for comparison in found.best.problem.comparisons:
        if not comparison.variances.has_converged:
            yield comparison.dataset.science.stamp.exposure.notice(
                "variances-unsettled",
                "the fit of the noise's variances did not converge, so the false-alarm rate and "
                "the limits are not assured. Look at the residual image for what the budget lacks.",
            )
    for comparison in found.accepted.problem.comparisons:
        if (calibrators := comparison.dataset.calibration.mean) is not None:
            yield from _about_change(comparison, calibrators)


def _is_simultaneous(science: Stack, calibrators: Stack) -> bool:
    """Whether they are other stars of the same exposures, which differ only by their places."""
    dates = {member.stamp.exposure.mjd for member in science.members} - {None}
    return all(
        other.exposure.mjd in dates and field_distance_arcmin(science.stamp, other) > _APART_ARCMIN
        for other in (member.stamp for member in calibrators.members)
    )


def _about_change(comparison: Comparison, calibrators: Stack) -> Iterator[Notice]:
    science, drift_nm = comparison.dataset.science, comparison.drift_nm
    exposure = science.stamp.exposure
    is_large = drift_nm > max(_LARGE_DRIFT_NM, comparison.dataset.assumed_drift_nm)
    if is_large and not _is_simultaneous(science, calibrators):
        yield exposure.notice(
            "wavefront-changed",
            f"its wavefront differs from its calibrators' by about {drift_nm:.0f} nm rms. "
            "The budget allows for that, and a calibrator nearer in time would go deeper.",
        )
    blur = comparison.registration.blur
    if comparison.observed.name == ALL and _LARGE_BLUR < abs(blur) > 3 * comparison.blur_error:
        width_mas = exposure.instrument.resolution_mas * np.sqrt(abs(blur) / 2) / np.pi
        yield exposure.notice(
            "blurred",
            f"its star is {'wider' if blur > 0 else 'sharper'} than its calibrators', by a round "
            f"blur of {width_mas:.0f} mas rms. That is not taken for a companion. One of them may "
            "be resolved, of another colour, poorly guided or deeper in the wells.",
        )
