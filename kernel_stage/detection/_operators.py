"""The two ways from a change of the visibilities to one comparison's own whitened observables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernel_stage.base import Array
from kernel_stage.noise import Root

# Takes (k, n) single-precision fringes to the signatures of those and of their conjugates.
Pairs = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class OnPhases:
    """An (n, rows) matrix on the Fourier phases."""

    matrix: Array

    def __len__(self) -> int:
        return self.matrix.shape[1]

    def __call__(self, phases: Array) -> Array:
        """(k, n) to (k, rows), in their own precision."""
        return phases @ (self._single if phases.dtype == np.float32 else self.matrix)

    def pairs(self, gain: Array | None) -> Pairs:
        """For fringes whose phase is the imaginary part of their product with this gain."""
        odd = self._single if gain is None else self._times(gain.real)
        even = None if gain is None else self._times(gain.imag)

        def both(fringes: Array) -> tuple[Array, Array]:
            changes = np.ascontiguousarray(fringes.imag) @ odd
            alike = 0 if even is None else np.ascontiguousarray(fringes.real) @ even
            return alike + changes, alike - changes

        return both

    def _times(self, gain: Array) -> Array:
        return gain.astype(np.float32)[:, None] * self._single

    @cached_property
    def _single(self) -> Array:
        return self.matrix.astype(np.float32)


@dataclass(frozen=True, eq=False)
class OnVisibilities:
    """A root on the complex changes, which the (n,) `multiplier` makes relative."""

    root: Root
    multiplier: Array

    def __len__(self) -> int:
        return len(self.root)

    def __call__(self, changes: Array) -> Array:
        """(k, n) to (k, rows), of the same width of float."""
        relative = changes * self.multiplier.astype(changes.dtype)
        return self.root.whiten(relative.real, relative.imag).astype(changes.real.dtype, copy=False)

    def pairs(self, gain: Array | None) -> Pairs:
        """For fringes times this gain."""
        if gain is None and not self.multiplier.imag.any():
            fading = self.multiplier.real.astype(np.float32)
            return lambda fringes: self.root.whiten_conjugates(fringes * fading)
        scaled = OnVisibilities(self.root, self.multiplier * (1 if gain is None else gain))
        return lambda fringes: (scaled(fringes), scaled(fringes.conj()))
