"""A target over its reference, as the chosen observables with their whole budget."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise._errors import Budget, Change, by_term, weighted
from kernel_stage.noise._term import Term
from kernel_stage.noise.algebra._covariance import kernel_covariance, whole_covariance
from kernel_stage.noise.algebra._probing import seen_by, seen_by_each
from kernel_stage.noise.algebra._whitening import Root, inverse_root
from kernel_stage.noise.comparison._observables import KernelPhases, Observables
from kernel_stage.noise.reference._blend import Reference
from kernel_stage.noise.reference._dataset import Dataset
from kernel_stage.noise.terms.drift import Drift
from kernel_stage.noise.terms.frame import Frame, fit_frame
from kernel_stage.noise.variances._variances import Variances
from kernel_stage.optics import sky_offset_mas, waves

_RINGS = np.array([0.7, 1.0, 1.4, 2.0, 2.8])  # lambda/D: where this method beats others


@dataclass(frozen=True, eq=False)
class Sky:
    """The fitted sources, as the comparison needs them.

    `exact` takes the frame to the visibility that they have on the real pixels, and to its errors.
    `moves` are changes that refitting them may yet make, which the variances' fit leaves free.
    """

    visibility: Array | complex = 1.0
    starts_mas: Array = field(default_factory=lambda: np.zeros((1, 2)))  # for the frame's centre
    exact: Callable[[Frame], tuple[Array, Budget]] | None = None
    moves: Array | None = None  # (n, k)


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """`ratio` is the target over the reference, in the frame; `model` is the sky's visibility.

    Every error is a share of `divisor`, the sky for which the errors were set up. `science`,
    `calibrators` and `drift` hold them as stated, and `budget` as fitted.
    """

    dataset: Dataset
    observed: Observables
    frame: Frame
    divisor: Array
    ratio: Array
    model: Array
    expected: Array  # the target's own ratio to the model star, for that sky
    science: Budget
    calibrators: Budget
    drift: Drift
    variances: Variances = field(default_factory=Variances)
    fading: Array | float = 1.0  # what the target's blur and colour do to any source beside it
    floor: Array  # the variance of each baseline below which a direction counts as null

    @property
    def residual(self) -> Array:
        """The data less the sky, as a relative change."""
        return self.observed.residual(self.ratio, self.model, self.divisor)

    @property
    def stated(self) -> Budget:
        """The errors of target and calibrators together."""
        return [*self.science, *weighted(self.calibrators, -1), *self.drift.errors]

    @cached_property
    def budget(self) -> Budget:
        """The same with the fitted variances."""
        return self.variances.applied(self.stated)

    @property
    def drift_nm(self) -> float:
        """The rms change of wavefront that it holds."""
        return self.drift.measured_nm(self.variances)

    @property
    def is_drift_measured(self) -> bool:
        """Or else assumed."""
        return self.dataset.mode.settings.fit_drift and bool(self.variances.terms)

    @cached_property
    def covariance(self) -> Array:
        """(p, p), of the kernel phases."""
        return self.covariance_of(self.budget)

    def covariance_of(self, budget: Budget) -> Array:
        """The same for some of the errors."""
        return kernel_covariance(budget, self.dataset.mode.setup.kernel, self.floor)

    @cached_property
    def root(self) -> Array | Root:
        """The whitening matrix for the observables."""
        if isinstance(self.observed, KernelPhases):  # the product needs their covariance too
            return inverse_root(self.covariance)
        return self.observed.root(self.budget, self.floor)

    def faint_sources(self, offsets_mas: Array) -> Array:
        """(n, k) relative changes per unit flux, for sources at (k, 2) offsets east and north."""
        view = self.dataset.science.view
        fringes = view.gain(offsets_mas) * waves(offsets_mas, view.sky_frequencies)
        return (fringes * (self.fading / self.divisor).astype(fringes.dtype)).T

    def filters_at(self, offsets_mas: Array) -> Array:
        """(k, n) filters for the flux of sources at these offsets, each of unit variance."""
        white = self.root @ self.observed(self.faint_sources(offsets_mas))
        return self.observed.filters((white / np.linalg.norm(white, axis=0)).T @ self.root)

    @cached_property
    def probes(self) -> Array:
        """Filters for the flux of close companions, whose variances sum to 1."""
        separations_mas = _RINGS[:, None] * self.dataset.mode.setup.instrument.resolution_mas
        offsets_mas = sky_offset_mas(separations_mas, np.arange(0, 360, 45) + 15 * _RINGS[:, None])
        return self.filters_at(offsets_mas.reshape(-1, 2)) / np.sqrt(offsets_mas[..., 0].size)

    @cached_property
    def terms(self) -> dict[Term, Budget]:
        """The fitted errors of each term."""
        return by_term(self.budget)

    @cached_property
    def shares(self) -> dict[Term, float]:
        """Each term's share of the variance of a companion's flux."""
        seen = {term: max(seen_by(self.probes, errors), 0) for term, errors in self.terms.items()}
        return {term: variance / sum(seen.values()) for term, variance in seen.items()}

    def shares_at(self, offsets_mas: Array) -> dict[Term, Array]:
        """The same for a source at each of these offsets, of the terms that are not known."""
        filters = self.filters_at(offsets_mas)
        unknown = (pair for pair in self.terms.items() if pair[0].prior.spread)
        return {term: seen_by_each(filters, errors).clip(0) for term, errors in unknown}

    @cached_property
    def explained(self) -> Array:
        """The part of the residual that drift, blur, colour and the detector likeliest made."""
        if not isinstance(self.root, Root):  # kernel phases leave most of it open
            return np.zeros_like(self.ratio)
        # Those errors are too strong to multiply by a rounded vector, so the rest is subtracted.
        pull = self.root @ self.observed(self.residual) @ self.root
        rest = [e for e in self.budget if not isinstance(e, Change) or e.term.is_of_source]
        unit = np.tile(np.sqrt(self.floor), 2)
        real, imaginary = np.split(unit * (whole_covariance(rest, self.floor) @ (unit * pull)), 2)
        return self.residual - (real + 1j * imaginary)

    def reframed(self, sky: Sky) -> "Comparison":
        """With the same errors, for other sources."""
        reference = self.dataset.calibration.reference(self.observed.name)
        frame, ratio, exact, _ = in_frame(self.dataset, reference, sky)
        return replace(self, frame=frame, ratio=ratio, model=exact)

    def change_for(self, sky: Sky) -> Array:
        """What other sources take from the residual. The data stay in this frame, as their errors
        do, and the other sky is brought to it."""
        other = self.reframed(sky)
        model = other.model * self.frame.multiplier / other.frame.multiplier
        return self.fading * self.observed.residual(model, self.model, self.divisor)


def in_frame(
    dataset: Dataset, reference: Reference, sky: Sky
) -> tuple[Frame, Array, Array, Budget]:
    """The frame, the target over the reference in it, and the sky's exact visibility and errors."""
    science = dataset.science
    ratio = science.ratio / reference.ratio
    plain = np.broadcast_to(sky.visibility, ratio.shape).astype(complex)
    sigma = np.hypot(science.sigma, reference.sigma)
    frame = fit_frame(ratio, sigma, plain, sky.starts_mas, science.view)
    exact, errors = sky.exact(frame) if sky.exact else (plain, [])
    return frame, ratio * frame.multiplier, exact, errors
