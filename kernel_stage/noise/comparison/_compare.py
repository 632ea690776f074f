"""Setting up a comparison: its errors for a sky, and their variances as the data show them."""

from dataclasses import replace

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise._errors import ALL, KERNEL_PHASES, Budget, Change, divided
from kernel_stage.noise.algebra._independent import independent
from kernel_stage.noise.algebra._whitening import WINDOW_FLOOR
from kernel_stage.noise.comparison._comparison import Comparison, Sky, in_frame
from kernel_stage.noise.comparison._observables import KernelPhases, Visibilities
from kernel_stage.noise.reference._blend import Reference
from kernel_stage.noise.reference._dataset import Dataset
from kernel_stage.noise.reference._measurement import second_order
from kernel_stage.noise.terms.drift import Drift
from kernel_stage.noise.terms.frame import fading, free_centre, free_directions
from kernel_stage.noise.variances._fit import fit_variances
from kernel_stage.noise.variances._variances import Variances

_NULL = 0.02  # a fringe is never taken as darker than this, so that ratios to it stay finite
_FADES = 0.03  # a smaller blur changes a companion's signature by under 1%


def compare(
    dataset: Dataset,
    observables: str,
    sky: Sky | None = None,
    variances: Variances | None = None,
    start: Variances | None = None,
    faded: Array | float | None = None,
) -> Comparison:
    """Unless they are given, the `variances` and the `Comparison.fading` are fitted with the sky's
    sources free, the former from a `start`."""
    sky, reference = sky or Sky(), dataset.calibration.reference(observables)
    whole, sky_errors = _of_visibilities(dataset, reference, sky)
    if observables == ALL:
        whole = chosen = _centred(_faded(whole, _fading(whole, sky) if faded is None else faded))
    else:
        whole, chosen = _centred(whole), _of_kernel_phases(whole, reference, sky_errors)
    if variances is None and dataset.shows_variances:
        rows, parts = independent(dataset.mode.setup), chosen.observed.fitted_parts
        errors = whole.stated + _moves(whole, sky)
        variances = fit_variances(whole.residual, errors, whole.floor, rows, parts, start)
    return replace(chosen, variances=variances or Variances())


def _of_visibilities(dataset: Dataset, reference: Reference, sky: Sky) -> tuple[Comparison, Budget]:
    science, mode = dataset.science, dataset.mode
    frame, ratio, exact, sky_errors = in_frame(dataset, reference, sky)
    divisor = np.broadcast_to(sky.visibility, ratio.shape).astype(complex)
    divisor[np.abs(divisor) < _NULL] = _NULL
    expected = reference.ratio * divisor / frame.multiplier  # of the target
    sky_errors = divided(sky_errors, divisor, ALL) + dataset.differences
    is_model = dataset.calibration.is_model
    drift_nm = max(dataset.assumed_drift_nm, is_model * mode.setup.instrument.wavefront_nm)
    comparison = Comparison(
        dataset=dataset,
        observed=Visibilities(mode.setup),
        frame=frame,
        divisor=divisor,
        ratio=ratio,
        model=exact,
        expected=expected,
        science=divided(science.budget + free_directions(science.view, frame), expected, ALL)
        + sky_errors,
        calibrators=divided(reference.budget, reference.ratio, ALL),
        drift=Drift(mode.setup, mode.settings, drift_nm, is_model),
        floor=WINDOW_FLOOR * science.floor / np.abs(expected) ** 2,
    )
    return comparison, sky_errors


def _of_kernel_phases(whole: Comparison, reference: Reference, common: Budget) -> Comparison:
    """A phase's noise is a share of the amplitude that was measured, and has a second order."""
    science, mode = whole.dataset.science, whole.dataset.mode
    own = divided(science.budget, science.ratio, KERNEL_PHASES) + common
    theirs = divided(reference.budget, reference.ratio, KERNEL_PHASES)
    if mode.settings.covariance == "analytic":
        own.append(second_order(science.sigma / np.abs(science.ratio)))
        theirs.append(second_order(reference.sigma / np.abs(reference.ratio)))
    return replace(whole, observed=KernelPhases(mode.setup), science=own, calibrators=theirs)


def _moves(comparison: Comparison, sky: Sky) -> Budget:
    if sky.moves is None:
        return []
    return [Change(sky.moves, weight=comparison.fading / comparison.divisor)]


def _centred(comparison: Comparison) -> Comparison:
    centre = free_centre(comparison.dataset.science.view, comparison.fading)
    return replace(comparison, science=[*comparison.science, centre])


def _fading(plain: Comparison, sky: Sky) -> Array | float:
    if abs(plain.frame.blur) <= _FADES:
        return 1.0
    budget = [error for error in plain.budget if not error.term.is_of_source]
    return fading(plain.residual, plain.floor, budget + _moves(plain, sky))


def _faded(plain: Comparison, faded: Array | float) -> Comparison:
    """A blur or a colour scales whatever the target has in common with its reference."""
    if isinstance(faded, float):
        return plain
    theirs = [e if e.term.is_optical else e.times(faded) for e in plain.calibrators]
    drift = replace(plain.drift, fading=faded)
    return replace(plain, drift=drift, calibrators=theirs, fading=faded)
