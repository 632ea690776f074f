"""A target over its reference, as the chosen observables with their whole covariance.

Both choices start from the same complex ratio and the same budget. Kernel phases are its phases
through the kernel; all observables are its real and imaginary parts.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise._background import BACKGROUND, SEEN, background
from kernel_stage.noise._budget import (
    ALL,
    KERNEL_PHASES,
    Budget,
    Change,
    by_term,
    covariance,
    divided,
    gathered,
    merged,
    of_form,
    seen_by,
    stacked,
    weighted,
)
from kernel_stage.noise._dataset import Dataset
from kernel_stage.noise._drift import Wavefront, drift_errors, measure_wavefront
from kernel_stage.noise._frame import Frame, fading, fit_frame, free_centre, free_directions
from kernel_stage.noise._measurement import second_order
from kernel_stage.noise._reference import Reference, model_errors
from kernel_stage.noise._whitening import WINDOW_FLOOR, inverse_root, pivoted_root
from kernel_stage.optics import sky_offset_mas

_NULL = 0.02  # a fringe is never taken as darker than this, so that ratios to it stay finite
_FADES = 0.03  # a smaller blur changes a companion's signature by under 1%
_RINGS = np.array([0.7, 1.0, 1.4, 2.0, 2.8])  # lambda/D: where this method beats others


@dataclass(frozen=True, eq=False)
class Sky:
    """The fitted sources, as the comparison needs them.

    `exact` takes the frame to the visibility that they have on the real pixels, and to its errors.
    `moves` are changes that refitting them may yet make, which must not pass for drift.
    """

    visibility: Array | complex = 1.0
    starts_mas: Array = field(default_factory=lambda: np.zeros((1, 2)))  # for the frame's centre
    exact: Callable[[Frame], tuple[Array, Budget]] | None = None
    moves: Array | None = None  # (n, k)


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """`ratio` is the target over the reference, in the frame; `model` is the sky's visibility.

    Every error is a share of `divisor`, the sky for which the errors were set up.
    """

    dataset: Dataset
    observables: str
    frame: Frame
    divisor: Array
    ratio: Array
    model: Array
    expected: Array  # the target's own ratio to the model star, for that sky
    science: Budget
    calibrators: Budget
    wavefront: Wavefront
    covariance: Array  # of the observables
    fading: Array | float  # what the target's blur and colour do to any source beside it
    floor: Array  # the variance of each baseline below which a direction counts as null

    @property
    def residual(self) -> Array:
        """The data less the sky, as a relative change."""
        if self.observables == KERNEL_PHASES:
            return 1j * np.angle(self.ratio * self.model.conj())
        return (self.ratio - self.model) / self.divisor

    def observed(self, changes: Array) -> Array:
        """The change of the observables, for (n, ...) relative changes."""
        return _observed(self.dataset, self.observables, changes)

    def covariance_of(self, budget: Budget) -> Array:
        """That of the observables, for some of the errors."""
        return _covariance(self.dataset, self.observables, budget)

    def root_of(self, covariance: Array) -> Array:
        """A whitening matrix for the observables."""
        if self.observables == KERNEL_PHASES:
            return inverse_root(covariance)
        return pivoted_root(covariance, np.tile(self.floor, 2))

    @cached_property
    def root(self) -> Array:
        """That of the whole covariance."""
        return self.root_of(self.covariance)

    def filters(self, rows: Array) -> Array:
        """Complex (k, n) f, such that Re(conj(f) @ change) is `rows @ observed(change)`."""
        if self.observables == KERNEL_PHASES:
            return 1j * (rows @ self.dataset.mode.setup.kernel)
        real, imaginary = np.split(rows, 2, axis=-1)
        return real + 1j * imaginary

    def faint_sources(self, offsets_mas: Array) -> Array:
        """(n, k) relative changes per unit flux, for sources at (k, 2) offsets east and north."""
        view = self.dataset.science.view
        fringes = np.exp(-2j * np.pi * offsets_mas @ view.sky_frequencies.T)
        return (view.gain(offsets_mas) * fringes * self.fading / self.divisor).T

    @cached_property
    def probes(self) -> Array:
        """Filters for the flux of close companions, whose variances sum to 1."""
        separations_mas = _RINGS[:, None] * self.dataset.mode.setup.instrument.resolution_mas
        offsets_mas = sky_offset_mas(separations_mas, np.arange(0, 360, 45) + 15 * _RINGS[:, None])
        white = self.root @ self.observed(self.faint_sources(offsets_mas.reshape(-1, 2)))
        white /= np.linalg.norm(white, axis=0) * np.sqrt(white.shape[1])
        return self.filters(white.T @ self.root)

    @cached_property
    def terms(self) -> dict[str, Budget]:
        """The errors of each term, for target and calibrators together."""
        return by_term([*self.science, *weighted(self.calibrators, -1)])

    def share(self, term: str) -> float:
        """One term's share of the variance of a companion's flux."""
        return seen_by(self.probes, self.terms.get(term, []))

    @cached_property
    def leak(self) -> float:
        """The share that has heavy tails. The paper's treatment of the drift has none."""
        return self.share("drift") * (self.dataset.mode.settings.drift_model == "full")

    def reframed(self, sky: Sky) -> "Comparison":
        """With the same errors, for other sources."""
        reference = self.dataset.calibration.reference(self.observables)
        frame, ratio, exact, _ = _matched(self.dataset, reference, sky)
        return replace(self, frame=frame, ratio=ratio, model=exact)


def compare(
    dataset: Dataset, observables: str, sky: Sky | None = None, wavefront: Wavefront | None = None
) -> Comparison:
    """The drift is measured beside the sky's sources, unless the `wavefront` is given."""
    sky, science, mode = sky or Sky(), dataset.science, dataset.mode
    reference = dataset.calibration.reference(observables)
    frame, ratio, exact, sky_errors = _matched(dataset, reference, sky)
    divisor = np.broadcast_to(sky.visibility, ratio.shape).astype(complex)
    divisor[np.abs(divisor) < _NULL] = _NULL
    expected = reference.ratio * divisor / frame.multiplier  # of the target
    floor = WINDOW_FLOOR * science.floor / np.abs(expected) ** 2

    errors = partial(_errors, dataset, reference, frame, expected, divisor, sky_errors)
    own, theirs = errors(observables)
    total = _covariance(dataset, observables, own + weighted(theirs, -1))
    deviation = (ratio - exact) / divisor
    if wavefront is None:
        fit_own, fit_theirs = (own, theirs) if observables == ALL else errors(ALL)
        others, moves = fit_own + weighted(fit_theirs, -1), free_centre(science.view).columns
        moves = moves if sky.moves is None else np.c_[moves, sky.moves / divisor[:, None]]
        known = total if observables == ALL else None
        measure = partial(_wavefront, dataset, frame, deviation, moves, floor, known)
        wavefront = measure([*others, *divided([background(science)], expected, ALL)])
        if (variance := wavefront.gauges.get(BACKGROUND, 0)) > SEEN:
            nebula = divided([background(science, variance)], expected, observables)
            total += _covariance(dataset, observables, nebula)
            wavefront = measure(others + nebula)
            wavefront, own = replace(wavefront, nebula=variance), own + nebula
    elif wavefront.nebula:
        nebula = divided([background(science, wavefront.nebula)], expected, observables)
        total, own = total + _covariance(dataset, observables, nebula), own + nebula
    more = _raised(own, wavefront) + drift_errors(
        wavefront, mode.setup, mode.settings, science.members[0].stamp, observables
    )
    their_more = _raised(theirs, wavefront)
    total += _covariance(dataset, observables, more + weighted(their_more, -1))
    own, theirs = own + more, theirs + their_more
    faded: Array | float = 1.0
    if observables == ALL:
        if abs(frame.blur) > _FADES:
            faded = fading(deviation, total, floor, own + theirs)
        own.append(centre := free_centre(science.view, faded))
        total[len(ratio) :, len(ratio) :] += centre.columns.imag @ centre.columns.imag.T
    return Comparison(
        dataset=dataset,
        observables=observables,
        frame=frame,
        divisor=divisor,
        ratio=ratio,
        model=exact,
        expected=expected,
        science=own,
        calibrators=theirs,
        wavefront=wavefront,
        covariance=total,
        fading=faded,
        floor=floor,
    )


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


def _matched(
    dataset: Dataset, reference: Reference, sky: Sky
) -> tuple[Frame, Array, Array, Budget]:
    """The frame, the target over the reference in it, and the sky's exact visibility and errors."""
    science = dataset.science
    ratio = science.ratio / reference.ratio
    plain = np.broadcast_to(sky.visibility, ratio.shape).astype(complex)
    # A reference's own faint baselines must not fling the ratio about.
    steady = science.ratio * reference.ratio.conj() / np.maximum(np.abs(reference.ratio), 0.5) ** 2
    sigma = np.hypot(science.sigma, reference.sigma)
    frame = fit_frame(steady, sigma, plain, sky.starts_mas, science.view)
    exact, errors = sky.exact(frame) if sky.exact else (plain, [])
    return frame, ratio * frame.multiplier, exact, errors


def _wavefront(
    dataset: Dataset,
    frame: Frame,
    deviation: Array,
    moves: Array,
    floor: Array,
    known: Array | None,
    others: Budget,
) -> Wavefront:
    """`known` is the covariance of both parts; without it the imaginary parts are used."""
    setup, is_static = dataset.mode.setup, dataset.calibration.mean is None
    assumed = Wavefront.assumed(setup, dataset.assumed_drift_nm)
    if not dataset.mode.settings.fit_drift and (known is None or not is_static):
        return assumed
    noise = covariance(others, len(deviation), imaginary=True) if known is None else known
    gauges = of_form(merged(e for e in of_form(others, Change) if e.gauge), Change)
    free = moves.imag if known is None else stacked(moves)
    noise = noise + free @ free.T
    measured = measure_wavefront(
        deviation, noise, floor, frame, setup, assumed.rms_nm, gauges, is_static
    )
    return measured if dataset.mode.settings.fit_drift else measured.at_least(assumed)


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


def _observed(dataset: Dataset, observables: str, changes: Array) -> Array:
    if observables == KERNEL_PHASES:
        return dataset.mode.setup.kernel @ changes.imag
    return stacked(changes)


def _covariance(dataset: Dataset, observables: str, budget: Budget) -> Array:
    kernel = dataset.mode.setup.kernel
    if observables == ALL:
        return covariance(budget, kernel.shape[1])
    # Few columns are cheaper to project than their covariance.
    budget = merged(budget)
    changes = gathered(of_form(budget, Change))
    factor = kernel @ np.hstack([np.zeros((kernel.shape[1], 0)), *(c.imag for c in changes)])
    total = factor @ factor.T
    if others := [error for error in budget if not isinstance(error, Change)]:
        total += kernel @ covariance(others, kernel.shape[1], imaginary=True) @ kernel.T
    return total
