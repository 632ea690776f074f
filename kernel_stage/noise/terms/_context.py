"""What the built-in terms may look at."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kernel_stage.base import Array, Memo, Settings
from kernel_stage.extraction import Jacobian, Setup, Stamp, View, Visibilities
from kernel_stage.noise._errors import PixelError
from kernel_stage.noise._term import Term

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
        variance = np.where(self.stamp.bad & through_fill, 0, variance)[jacobian.used]
        first, second = self._lattice_waves
        table = (first * (variance * self.view.weights()[jacobian.used] ** 2)) @ second.T
        spread = jacobian.fill * variance * through_fill
        copied = jacobian.of_pixels(spread).T * unit
        copied += self._filled @ (spread @ jacobian.fill.T) / 2
        # The variances are real, so the opposite step has the conjugate.
        whole = np.concatenate([table[:0:-1, ::-1].conj(), table]).ravel()
        fill = self._filled, copied, self.stamp
        return PixelError(whole, self.mode.places, *fill, term=term, weight=1 / self.seen.unit)

    @cached_property
    def _filled(self) -> Array:
        return self.jacobian.of_filled.T * self.seen.unit[:, None]

    @cached_property
    def _lattice_waves(self) -> tuple[Array, Array]:
        """(steps, pixels) for each axis of the lattice; along the first, from zero up."""
        view, reach = self.view, 2 * np.abs(self.mode.steps).max()
        basis = view.geometry.frequencies_px(
            view.setup.grid.basis_m, view.setup.instrument.band.mean_m
        )
        rows, columns = np.nonzero(self.jacobian.used)
        waves = []
        for steps, step in zip(
            (np.arange(reach + 1), np.arange(-reach, reach + 1)), basis, strict=True
        ):
            along_x, along_y = (
                np.exp(-2j * np.pi * np.outer(steps, frequency * offsets))
                for frequency, offsets in zip(step, view.offsets_px, strict=True)
            )
            waves.append(along_x.take(columns, axis=1) * along_y.take(rows, axis=1))
        return waves[0], waves[1]
