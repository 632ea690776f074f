"""Setting up a comparison: its errors for a sky, and the drift that the data show."""

from dataclasses import replace
from functools import partial

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise._background import BACKGROUND, SEEN, background
from kernel_stage.noise._budget import ALL, Budget, Change, divided, merged, of_form, weighted
from kernel_stage.noise._comparison import Comparison, Sky, in_frame
from kernel_stage.noise._covariance import IMAGINARY, REAL, covariances
from kernel_stage.noise._dataset import Dataset
from kernel_stage.noise._drift import Wavefront, drift_errors, measure_wavefront
from kernel_stage.noise._frame import OPTICAL, Frame, fading, free_centre, free_directions
from kernel_stage.noise._measurement import second_order
from kernel_stage.noise._reference import Reference, model_errors
from kernel_stage.noise._whitening import WINDOW_FLOOR

_NULL = 0.02  # a fringe is never taken as darker than this, so that ratios to it stay finite
_FADES = 0.03  # a smaller blur changes a companion's signature by under 1%


def compare(
    dataset: Dataset, observables: str, sky: Sky | None = None, wavefront: Wavefront | None = None
) -> Comparison:
    """The drift is measured beside the sky's sources, unless the `wavefront` is given."""
    sky, science, setup = sky or Sky(), dataset.science, dataset.mode.setup
    reference = dataset.calibration.reference(observables)
    frame, ratio, exact, sky_errors = in_frame(dataset, reference, sky)
    divisor = np.broadcast_to(sky.visibility, ratio.shape).astype(complex)
    divisor[np.abs(divisor) < _NULL] = _NULL
    expected = reference.ratio * divisor / frame.multiplier  # of the target
    errors = partial(_errors, dataset, reference, frame, expected, divisor, sky_errors)
    own, theirs = errors(observables)
    still = Comparison(
        dataset=dataset,
        observables=observables,
        frame=frame,
        divisor=divisor,
        ratio=ratio,
        model=exact,
        expected=expected,
        science=own,
        calibrators=theirs,
        wavefront=wavefront or Wavefront.assumed(setup, dataset.assumed_drift_nm),
        floor=WINDOW_FLOOR * science.floor / np.abs(expected) ** 2,
    )
    if observables == ALL:
        still = _faded(still, sky) if abs(frame.blur) > _FADES else still
        still = _with(still, [free_centre(science.view, still.fading)], [])
    if wavefront is None:
        if observables == ALL:
            own, theirs = still.science, still.calibrators
        else:
            own, theirs = errors(ALL)
            own = [*own, free_centre(science.view)]
        still = _measured(still, own + weighted(theirs, -1), sky)
    elif wavefront.nebula:
        still = _with_nebula(still, wavefront.nebula)
    return _with_drift(still)


def _with(comparison: Comparison, own: Budget, theirs: Budget) -> Comparison:
    """With further errors of the target and of the calibrators."""
    science, calibrators = comparison.science + own, comparison.calibrators + theirs
    return replace(comparison, science=science, calibrators=calibrators)


def _with_nebula(comparison: Comparison, variance: float) -> Comparison:
    nebula = background(comparison.dataset.science, variance)
    return _with(comparison, divided([nebula], comparison.expected, comparison.observables), [])


def _with_drift(still: Comparison) -> Comparison:
    mode, stamp = still.dataset.mode, still.dataset.science.members[0].stamp
    drift = drift_errors(still.wavefront, mode.setup, mode.settings, stamp, still.observables)
    own, theirs = (
        _raised(errors, still.wavefront) for errors in (still.science, still.calibrators)
    )
    return _with(still, own + drift, theirs)


def _moves(still: Comparison, sky: Sky) -> Budget:
    """What refitting the sources may yet explain, which must not pass for drift or blur."""
    return [] if sky.moves is None else [Change(sky.moves, weight=still.fading / still.divisor)]


def _faded(still: Comparison, sky: Sky) -> Comparison:
    """A blur or a colour scales whatever the target has in common with its reference."""
    rough = _with_drift(still)
    faded = fading(rough.residual, rough.floor, rough.budget + _moves(still, sky))
    theirs = [e if e.term in OPTICAL else e.times(faded) for e in still.calibrators]
    frame = replace(still.frame, drift_gain=faded)
    return replace(still, frame=frame, calibrators=theirs, fading=faded)


def _errors(
    dataset: Dataset,
    reference: Reference,
    frame: Frame,
    expected: Array,
    divisor: Array,
    sky_errors: Budget,
    observables: str,
) -> tuple[Budget, Budget]:
    """The target's and the reference's, as relative changes. The drift is not among them."""
    science, theirs = dataset.science, divided(reference.budget, reference.ratio, observables)
    own = science.budget + free_directions(science.view, frame)
    own += [] if dataset.calibration.mean else model_errors(science.view)
    # A phase's noise is a share of the amplitude that was measured.
    own = divided(own, expected if observables == ALL else science.ratio, observables)
    own += divided(sky_errors, divisor, observables)
    if observables != ALL and dataset.mode.settings.covariance == "analytic":
        own.append(second_order(science.sigma / np.abs(science.ratio)))
        theirs.append(second_order(reference.sigma / np.abs(reference.ratio)))
    return own, theirs


def _measured(still: Comparison, errors: Budget, sky: Sky) -> Comparison:
    """With the wavefront that the data show beside these errors, and any nebula."""
    errors = errors + _moves(still, sky)
    gauge = divided([background(still.dataset.science)], still.expected, ALL)
    wavefront = _wavefront(still, errors, gauge)
    if (variance := wavefront.gauges.get(BACKGROUND, 0)) > SEEN:
        plain, still = still.science, _with_nebula(still, variance)
        wavefront = _wavefront(still, errors + still.science[len(plain) :], [])
        wavefront = replace(wavefront, nebula=variance)
    return replace(still, wavefront=wavefront)


def _wavefront(still: Comparison, errors: Budget, gauge: Budget) -> Wavefront:
    """For kernel phases the imaginary parts suffice, which tell the rms."""
    mode, assumed, is_whole = still.dataset.mode, still.wavefront, still.observables == ALL
    is_static = still.dataset.calibration.mean is None
    if not mode.settings.fit_drift and not (is_whole and is_static):
        return assumed
    deviation = (still.ratio - still.model) / still.divisor
    parts = [IMAGINARY, REAL] if is_whole else [IMAGINARY]
    noises = covariances(errors, still.floor, *parts, rows=still.rows)
    gauges = of_form(merged(e for e in of_form(errors + gauge, Change) if e.gauge), Change)
    measured = measure_wavefront(
        deviation, noises, still.floor, still.frame, mode.setup, assumed.rms_nm, gauges, is_static
    )
    measured = measured.uncalibrated() if is_static else measured
    return measured if mode.settings.fit_drift else measured.at_least(assumed)


def _raised(budget: Budget, wavefront: Wavefront) -> Budget:
    """Further errors along the directions of each term that the data show to be larger."""
    return [
        replace(
            change.times(np.sqrt(wavefront.gauges[change.term] - 1)),
            shared_by=change.shared_by and ("raised", change.shared_by),
        )
        for change in of_form(budget, Change)
        if change.term in wavefront.gauges
    ]
