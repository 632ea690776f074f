"""A target over its reference, as the chosen observables with their whole budget.

Both choices start from the same complex ratio and the same budget. Kernel phases are its phases
through the kernel; all observables are its real and imaginary parts.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise._budget import (
    KERNEL_PHASES,
    Budget,
    Change,
    PixelError,
    by_term,
    stacked,
    weighted,
)
from kernel_stage.noise._covariance import (
    IMAGINARY,
    MIXED,
    REAL,
    covariances,
    kernel_covariance,
    whole_covariance,
)
from kernel_stage.noise._dataset import Dataset
from kernel_stage.noise._drift import Wavefront
from kernel_stage.noise._frame import Frame, fit_frame
from kernel_stage.noise._independent import independent
from kernel_stage.noise._probing import seen_by
from kernel_stage.noise._reference import Reference
from kernel_stage.noise._whitening import Root, inverse_root, square_factor
from kernel_stage.optics import sky_offset_mas, waves

_RINGS = np.array([0.7, 1.0, 1.4, 2.0, 2.8])  # lambda/D: where this method beats others
_UNSEEN = 0.1  # of the floor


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
    fading: Array | float = 1.0  # what the target's blur and colour do to any source beside it
    floor: Array  # the variance of each baseline below which a direction counts as null

    @property
    def residual(self) -> Array:
        """The data less the sky, as a relative change."""
        if self.observables == KERNEL_PHASES:
            return 1j * np.angle(self.ratio * self.model.conj())
        return (self.ratio - self.model) / self.divisor

    def observed(self, changes: Array) -> Array:
        """The change of the observables, for (n, ...) relative changes."""
        if self.observables == KERNEL_PHASES:
            return self.dataset.mode.setup.kernel @ changes.imag
        return stacked(changes)

    @property
    def rows(self) -> Array:
        """The baselines that are whitened, if all observables are."""
        return independent(self.dataset.mode.setup)

    @property
    def budget(self) -> Budget:
        """The errors of target and calibrators together."""
        return self.science + weighted(self.calibrators, -1)

    @cached_property
    def covariance(self) -> Array:
        """(p, p), of the kernel phases."""
        rest = [error for error in self.budget if not isinstance(error, PixelError)]
        return self.dataset.kernel_pixel_covariance + self.covariance_of(rest)

    def covariance_of(self, budget: Budget) -> Array:
        """The same for some of the errors."""
        return kernel_covariance(budget, self.dataset.mode.setup.kernel, self.floor)

    @cached_property
    def root(self) -> Array | Root:
        """The whitening matrix for the observables."""
        if self.observables == KERNEL_PHASES:
            return inverse_root(self.covariance)
        return self.root_of(self.budget)

    def root_of(self, budget: Budget) -> Array | Root:
        """The same for some of the errors."""
        if self.observables == KERNEL_PHASES:
            return inverse_root(self.covariance_of(budget))
        blocks = covariances(budget, self.floor, REAL, MIXED, IMAGINARY, rows=self.rows)
        return Root.of(self.floor, self.rows, *blocks)

    def factor_of(self, budget: Budget) -> Array:
        """A factor of the observables' covariance, for some of the errors."""
        if self.observables == KERNEL_PHASES:
            return square_factor(self.covariance_of(budget))
        own = square_factor(whole_covariance(budget, self.floor, self.rows), _UNSEEN)
        factor = np.zeros((2, len(self.floor), own.shape[1]), np.float32)
        factor[:, self.rows] = np.split(own, 2) * np.sqrt(self.floor[self.rows, None])
        return np.concatenate(factor)

    def filters(self, rows: Array) -> Array:
        """Complex (k, n) f, such that Re(conj(f) @ change) is `rows @ observed(change)`."""
        if self.observables == KERNEL_PHASES:
            return 1j * (rows @ self.dataset.mode.setup.kernel)
        real, imaginary = np.split(rows, 2, axis=-1)
        return real + 1j * imaginary

    def faint_sources(self, offsets_mas: Array) -> Array:
        """(n, k) relative changes per unit flux, for sources at (k, 2) offsets east and north."""
        view = self.dataset.science.view
        fringes = view.gain(offsets_mas) * waves(offsets_mas, view.sky_frequencies)
        return (fringes * (self.fading / self.divisor).astype(fringes.dtype)).T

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
        return by_term(self.budget)

    def share(self, term: str) -> float:
        """One term's share of the variance of a companion's flux."""
        return seen_by(self.probes, self.terms.get(term, []))

    @cached_property
    def explained(self) -> Array:
        """The part of the residual that drift, blur, colour and the detector likeliest made."""
        if self.observables == KERNEL_PHASES:  # these leave most of it open
            return np.zeros_like(self.ratio)
        # Those errors are too strong to multiply by a rounded vector, so the rest is subtracted.
        pull = self.root @ self.observed(self.residual) @ self.root
        rest = [e for e in self.budget if not isinstance(e, Change) or e.term == "signature"]
        unit = np.tile(np.sqrt(self.floor), 2)
        real, imaginary = np.split(unit * (whole_covariance(rest, self.floor) @ (unit * pull)), 2)
        return self.residual - (real + 1j * imaginary)

    @cached_property
    def leak(self) -> float:
        """The share that has heavy tails. The paper's treatment of the drift has none."""
        return self.share("drift") * (self.dataset.mode.settings.drift_model == "full")

    def reframed(self, sky: Sky) -> "Comparison":
        """With the same errors, for other sources."""
        reference = self.dataset.calibration.reference(self.observables)
        frame, ratio, exact, _ = in_frame(self.dataset, reference, sky)
        return replace(self, frame=frame, ratio=ratio, model=exact)


def in_frame(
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
