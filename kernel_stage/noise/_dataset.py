"""A visit of the target with its calibration."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernel_stage.base import Array, Notice
from kernel_stage.noise._budget import ALL, KERNEL_PHASES, PixelError, divided, of_form
from kernel_stage.noise._context import Mode
from kernel_stage.noise._covariance import kernel_covariance
from kernel_stage.noise._measurement import Measurement
from kernel_stage.noise._reference import Reference, blended
from kernel_stage.noise._stack import Stack
from kernel_stage.noise._terms.position import field_distance_arcmin
from kernel_stage.noise._whitening import WINDOW_FLOOR


@dataclass(frozen=True, eq=False)
class Calibration:
    """The weighted mean of a mode's calibrators; the model star if there are none.

    Given the target as `blend_for`, all observables take the model star where it is the better.
    """

    mode: Mode
    mean: Stack | None = None
    blend_for: Stack | None = None
    weights: tuple[tuple[Measurement, float], ...] = ()  # of each exposure that was trusted
    set_aside: tuple[Measurement, ...] = ()
    notices: tuple[Notice, ...] = ()

    @property
    def members(self) -> list[Measurement]:
        """The exposures that were trusted."""
        return [member for member, _ in self.weights]

    def reference(self, observables: str) -> Reference:
        """The single star that the target is compared with."""
        if self.mean is None:
            size = len(self.mode.setup.baselines_m)
            return Reference(np.ones(size, complex), np.zeros(size), [])
        if observables == ALL and self._blend is not None:
            return self._blend
        return Reference(self.mean.ratio, self.mean.sigma, self.mean.budget)

    @cached_property
    def _blend(self) -> Reference | None:
        if self.mean is None or self.blend_for is None:
            return None
        return blended(self.mean, self.blend_for, self.mode)


@dataclass(frozen=True, eq=False)
class Dataset:
    """The exposures of one visit and roll in one mode, calibrated."""

    science: Stack
    calibration: Calibration

    @property
    def mode(self) -> Mode:
        """The setup and the settings."""
        return self.calibration.mode

    @cached_property
    def kernel_pixel_covariance(self) -> Array:
        """That of the kernel phases from the pixels' own noise, which no fitted source changes."""
        star, reference = self.science, self.calibration.reference(KERNEL_PHASES)
        errors = divided(star.budget, star.ratio, KERNEL_PHASES)
        errors += divided(reference.budget, reference.ratio, KERNEL_PHASES)
        floor = WINDOW_FLOOR * star.floor / np.abs(reference.ratio) ** 2
        return kernel_covariance(of_form(errors, PixelError), self.mode.setup.kernel, floor)

    @property
    def assumed_drift_nm(self) -> float:
        """In time and over the field. Against the model star, the whole wavefront counts."""
        settings, mean = self.mode.settings, self.calibration.mean
        if mean is None:
            return math.hypot(self.mode.setup.instrument.wavefront_nm, settings.drift_nm / 2**0.5)
        target = self.science.members[0].stamp
        distances_arcmin = [field_distance_arcmin(target, member.stamp) for member in mean.members]
        distance_arcmin = float(mean.weights.real.mean(axis=1) @ distances_arcmin)
        return math.hypot(settings.drift_nm, settings.field_nm_per_arcmin * distance_arcmin)
