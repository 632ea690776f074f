"""What the built-in terms may look at."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kernel_stage.base import Array, Memo, Settings
from kernel_stage.extraction import Jacobian, Setup, Stamp, View, Visibilities
from kernel_stage.noise._errors import PixelError
from kernel_stage.noise._term import Term
from kernel_stage.optics import Transform

_REFERENCE_ELECTRONS = 26_000  # the depth that `charge_migration` refers to


@dataclass(frozen=True, eq=False)
class Mode:
    """What is the same for every exposure of a mode."""

    setup: Setup
    settings: Settings
    memo: Memo = field(default_factory=Memo)  # of measurements

    @cached_property
    def optics(self) -> Setup:
        """The setup without its exposures, which a measurement that is kept must not hold."""
        return replace(self.setup, science=(), calibrators=())

    def depth(self, stamp: Stamp) -> float:
        """The brightest pixel's charge, in units of the one that `charge_migration` refers to."""
        return stamp.peak_electrons * self._depth_per_electron

    @cached_property
    def steps(self) -> Array:
        """(n, 2): each baseline in whole steps of the lattice."""
        return np.rint(self.setup.baselines_m @ np.linalg.inv(self.setup.grid.basis_m)).astype(int)

    @cached_property
    def places(self) -> Array:
        """(n,) in a flat table that holds any sum or difference, counted from its centre."""
        return self.steps @ [4 * np.abs(self.steps).max() + 1, 1]

    @cached_property
    def lags_m(self) -> Array:
        """(entries, 2): the baseline that each entry of that table stands for."""
        reach = 2 * np.abs(self.steps).max()
        steps = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
        return steps @ self.setup.grid.basis_m

    @cached_property
    def _depth_per_electron(self) -> float:
        visits = self.setup.science + self.setup.calibrators
        deepest = max(stamp.peak_electrons for visit in visits for stamp in visit.stamps)
        full = self.setup.instrument.detector.full_well_e  # a file that implies more is a sum
        return full / max(deepest, full) / _REFERENCE_ELECTRONS


@dataclass(frozen=True, eq=False)
class Context:
    """One exposure. A term's errors are those of its ratio to the model star."""

    mode: Mode
    stamp: Stamp
    seen: Visibilities
    jacobian: Jacobian
    is_calibrator: bool

    @property
    def settings(self) -> Settings:
        """The user's parameters."""
        return self.mode.settings

    @property
    def view(self) -> View:
        """The window and the transform."""
        return self.seen.view

    def of_visibilities(self, changes: Array) -> Array:
        """(r, n) changes of the visibilities as (n, r) changes of the ratio."""
        return (changes / self.seen.unit).T

    def of_kernel_phases(self, factor: Array) -> Array:
        """(n, r) relative changes that move the kernel phases by this (p, r) factor."""
        return 1j * (self.view.setup.kernel.T @ factor)

    def in_pixels(self, variance: Array, term: Term, through_fill: bool = True) -> PixelError:
        """Independent errors of the pixels as they were read, or of those of the filled stamp."""
        jacobian, unit = self.jacobian, self.seen.unit[:, None]
        variance = np.where(self.stamp.bad & through_fill, 0, variance)
        half = self._at_lags(variance * self.view.weights() ** 2)
        spread = jacobian.fill * variance[jacobian.used] * through_fill
        copied = jacobian.of_pixels(spread).T * unit
        copied += self._filled @ (spread @ jacobian.fill.T) / 2
        # The variances are real, so the opposite step has the conjugate.
        whole = np.concatenate([half[:0:-1].conj(), half])
        fill = self._filled, copied, self.stamp
        return PixelError(whole, self.mode.places, *fill, term=term, weight=1 / self.seen.unit)

    @cached_property
    def _filled(self) -> Array:
        return self.jacobian.of_filled.T * self.seen.unit[:, None]

    @cached_property
    def _at_lags(self) -> Transform:
        """At the second half of `Mode.lags_m`, which starts with zero."""
        view, lags_m = self.view, self.mode.lags_m[len(self.mode.lags_m) // 2 :]
        frequencies_px = view.geometry.frequencies_px(lags_m, view.setup.instrument.band.mean_m)
        return Transform(frequencies_px, *view.offsets_px)
