"""The choice of observables, as one operator on the relative changes of the visibilities."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kernel_stage.base import Array
from kernel_stage.extraction import Setup
from kernel_stage.noise._errors import ALL, KERNEL_PHASES, Budget, stacked
from kernel_stage.noise.algebra._covariance import (
    IMAGINARY,
    MIXED,
    REAL,
    Parts,
    covariances,
    kernel_covariance,
    whole_covariance,
)
from kernel_stage.noise.algebra._independent import independent
from kernel_stage.noise.algebra._whitening import Root, inverse_root, square_factor

_UNSEEN = 0.1  # of the floor


@dataclass(frozen=True, eq=False)
class Visibilities:
    """The real and then the imaginary parts."""

    setup: Setup
    name: ClassVar[str] = ALL
    fitted_parts: ClassVar[tuple[Parts, ...]] = (
        IMAGINARY,
        REAL,
    )  # that the variances are fitted to

    def __call__(self, changes: Array) -> Array:
        """For (n, ...) relative changes."""
        return stacked(changes)

    def filters(self, rows: Array) -> Array:
        """Complex (k, n) f, such that Re(conj(f) @ change) is `rows @ self(change)`."""
        real, imaginary = np.split(rows, 2, axis=-1)
        return real + 1j * imaginary

    def residual(self, ratio: Array, model: Array, divisor: Array) -> Array:
        """The data less the model, as a relative change."""
        return (ratio - model) / divisor

    def root(self, budget: Budget, floor: Array) -> Array | Root:
        """The whitening matrix."""
        rows = independent(self.setup)
        return Root.of(floor, rows, *covariances(budget, floor, REAL, MIXED, IMAGINARY, rows=rows))

    def factor(self, budget: Budget, floor: Array) -> Array:
        """Of the covariance."""
        rows = independent(self.setup)
        own = square_factor(whole_covariance(budget, floor, rows), _UNSEEN)
        factor = np.zeros((2, len(floor), own.shape[1]), np.float32)
        factor[:, rows] = np.split(own, 2) * np.sqrt(floor[rows, None])
        return np.concatenate(factor)


@dataclass(frozen=True, eq=False)
class KernelPhases:
    """The phases through the paper's K. It has the same methods."""

    setup: Setup
    name: ClassVar[str] = KERNEL_PHASES
    fitted_parts: ClassVar[tuple[Parts, ...]] = (IMAGINARY,)

    def __call__(self, changes: Array) -> Array:
        return self.setup.kernel @ changes.imag

    def filters(self, rows: Array) -> Array:
        return 1j * (rows @ self.setup.kernel)

    def residual(self, ratio: Array, model: Array, divisor: Array) -> Array:
        return 1j * np.angle(ratio * model.conj())

    def root(self, budget: Budget, floor: Array) -> Array | Root:
        return inverse_root(kernel_covariance(budget, self.setup.kernel, floor))

    def factor(self, budget: Budget, floor: Array) -> Array:
        return square_factor(kernel_covariance(budget, self.setup.kernel, floor))


Observables = Visibilities | KernelPhases
