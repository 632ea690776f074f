"""Warnings about a finished analysis: what the reader should know before publishing it."""

from collections.abc import Iterator
from dataclasses import astuple

import numpy as np

from kernel_stage.base import Notice
from kernel_stage.detection import Result, Source
from kernel_stage.instruments import registry
from kernel_stage.noise import (
    Calibration,
    Dataset,
    Measurement,
    belongs_to_calibrator,
    field_distance_arcmin,
    relative_depth,
)
from kernel_stage.optics import sky_offset_mas

_LOOSE = 0.2  # of the separation
_FAR_PX = 0.5
_DEPTH_RATIO, _DEPTH_STEP = 2.0, 0.2
_FAR_DAYS = 2.0  # the interval between JWST's wavefront measurements
_LINEAR_RAD = 0.45


def advice(datasets: list[Dataset], result: Result) -> list[Notice]:
    """Every warning of the stages and of the result, each once, the gravest kinds first."""
    notices = [*_about_ownership(datasets, result), *about_result(result)]
    notices += [
        Notice("plugin-failed", f"The plugin {name} is broken and was passed over ({why}).")
        for name, why in registry().failures.items()
    ]
    for calibration in dict.fromkeys(dataset.calibration for dataset in datasets):
        notices += [*calibration.notices, *calibration.setup.notices]
    has_source = bool(result.companions or result.neighbours)
    for dataset in datasets:
        notices += _about_calibrators(dataset.science, dataset.calibration)
        notices += _about_exposure(dataset.science, may_be_single=not has_source)
        for member in dataset.calibration.members:
            notices += _about_exposure(member, may_be_single=True)
    return list(dict.fromkeys(notices))


def about_result(result: Result) -> Iterator[Notice]:
    """The warnings that follow from the search alone."""
    if result.noise_scale > 1:
        yield Notice(
            "noise-scaled",
            f"The residual is {result.noise_scale:.2f} times what the error budget allows. "
            "The noise, errors and limits are scaled by that.",
        )
    for found in result.companions:
        place, separation_mas = _place(found.source), found.source.separation_mas
        for rival, _ in found.rivals:
            yield Notice(
                "ambiguous-position",
                f"The companion at {place} fits about as well at {_place(rival)}.",
            )
        if found.separation_mas.error > _LOOSE * separation_mas:
            near, far = astuple(found.separation_mas)
            bright, faint = astuple(found.contrasts[0])
            yield Notice(
                "degenerate-fit",
                f"The companion at {place} could lie from {near:.0f} to {far:.0f} mas, at a "
                f"contrast from {bright:.3g} to {faint:.3g}: the two trade off. Quote these.",
            )
        edges = np.array([result.region.inner_mas, result.region.outer_mas])
        if np.abs(separation_mas / edges - 1).min() < 1e-3:
            yield Notice(
                "at-search-edge",
                f"The companion at {place} is on the edge of the search, and may lie beyond it.",
            )
    for source in result.neighbours:
        yield Notice(
            "neighbour",
            f"A source outside the search, at {_place(source)} and contrast "
            f"{source.contrasts[0]:.0f}, was fitted and removed.",
        )


def _about_ownership(datasets: list[Dataset], result: Result) -> Iterator[Notice]:
    """Several calibrators have been tested against each other, but a lone star cannot be."""
    members = datasets[0].calibration.members
    if len({member.stamp.exposure.star for member in members}) != 1:
        return
    sources = [companion.source for companion in result.companions] + list(result.neighbours)
    offsets_mas = np.array(
        [sky_offset_mas(s.separation_mas, s.position_angle_deg) for s in sources]
    )
    fluxes = np.array([1 / source.contrasts[0] for source in sources])
    for index, found in enumerate(sources[: len(result.companions)]):
        if belongs_to_calibrator(datasets[0], offsets_mas, fluxes, index):
            yield members[0].stamp.exposure.notice(
                "companion-in-calibrator",
                f"this calibrator is probably the binary: the companion at {_place(found)} is "
                "absent from the target's own phases. Use another calibrator.",
            )


def _place(source: Source) -> str:
    return f"{source.separation_mas:.0f} mas, {source.position_angle_deg:.0f} deg"


def _about_calibrators(science: Measurement, calibration: Calibration) -> Iterator[Notice]:
    """Where even the best-matched calibrator differs much."""
    target, others = science.stamp, [member.stamp for member in calibration.members]
    if not others:
        return
    exposure = target.exposure
    apart_px = (
        min(field_distance_arcmin(target, s) for s in others) * 6e4 / target.geometry.pixel_mas
    )
    if apart_px > _FAR_PX:
        message = (
            f"the nearest calibrator is {apart_px:.1f} pixels away, so flat errors do not cancel."
        )
        yield exposure.notice("calibrator-position", message)
    depth = relative_depth(target)
    low, high = sorted(
        (depth, min((relative_depth(s) for s in others), key=lambda d: abs(d - depth)))
    )
    if high > _DEPTH_RATIO * low and high - low > _DEPTH_STEP:
        message = f"it and its calibrator fill the wells {high / max(low, 1e-9):.1f} times apart."
        yield exposure.notice("calibrator-well-depth", f"{message} Charge migration will differ.")
    dates = [s.exposure.mjd for s in others if s.exposure.mjd is not None]
    if (
        exposure.mjd is not None
        and dates
        and (days := min(abs(exposure.mjd - d) for d in dates)) > _FAR_DAYS
    ):
        message = f"the nearest calibrator is {days:.0f} days away. Consider a larger drift_nm."
        yield exposure.notice("calibrator-date", message)


def _about_exposure(measurement: Measurement, may_be_single: bool) -> Iterator[Notice]:
    stamp, window = measurement.stamp, measurement.phases.view.setup.window
    yield from (*stamp.notices, *measurement.notices)
    inside = [pair for pair in stamp.neighbours if pair[0] < window.radius_mas]
    if inside:
        separation_mas, contrast = min(inside, key=lambda pair: pair[1])
        yield stamp.exposure.notice(
            "neighbour",
            f"{len(inside)} neighbour(s) inside the window were subtracted. The brightest is "
            f"{separation_mas:.0f} mas away, at a contrast of {contrast:.0f}.",
        )
    if may_be_single and (rms_rad := _aberration_rad(measurement)) > _LINEAR_RAD:
        yield stamp.exposure.notice(
            "large-aberration",
            f"its Fourier phases imply a wavefront error of about {rms_rad:.1f} rad rms, too large "
            "for the linear model. The false-alarm rate is not assured.",
        )


def _aberration_rad(measurement: Measurement) -> float:
    """The rms pupil phase of a typical wavefront that gives Fourier phases this large."""
    setup, visibilities = measurement.phases.view.setup, measurement.phases.visibilities
    amplitude = np.abs(visibilities)
    noise_rad = measurement.stamp.visibility_noise(setup.window) / amplitude
    seen = amplitude @ (np.angle(visibilities) ** 2 - noise_rad**2)
    per_nm = amplitude @ np.sum(setup.drift_phases() ** 2, axis=1)
    return float(np.sqrt(max(seen, 0) / per_nm) * 2e-9 * np.pi / setup.instrument.band.mean_m)
