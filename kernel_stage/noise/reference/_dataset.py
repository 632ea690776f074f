"""A visit of the target with its calibration."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kernel_stage.base import Notice
from kernel_stage.noise._errors import ALL, Budget
from kernel_stage.noise.reference._blend import Reference, blended
from kernel_stage.noise.reference._measurement import Measurement
from kernel_stage.noise.reference._stack import Stack
from kernel_stage.noise.terms._context import Mode
from kernel_stage.noise.terms.background import background
from kernel_stage.noise.terms.drift import moved_mask
from kernel_stage.noise.terms.field import (
    field_distance_arcmin,
    field_products,
    model_errors,
    over_the_field,
)
from kernel_stage.noise.terms.unexplained import unexplained

_FIELD_CELL_PX = 200  # datasets in one cell share the optics of their place in the field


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

    @property
    def is_model(self) -> bool:
        """A PSF library's star is of another date, or is a model, so it may be as wrong as ours."""
        return self.mean is None or all(
            m.stamp.exposure.provenance.psf_library for m in self.members
        )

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

    @property
    def shows_variances(self) -> bool:
        """Whether they are fitted. The paper's are fixed, and a plan's images have no noise."""
        settings, exposure = self.mode.settings, self.science.members[0].stamp.exposure
        is_plan = exposure.provenance.noise_free and not settings.fit_drift
        return not (settings.drift_model == "diagonal" or is_plan)

    @cached_property
    def differences(self) -> Budget:
        """What the target may have and its reference not, the drift apart."""
        view, sigma, is_model = self.science.view, self.science.sigma, self.calibration.is_model
        optics = model_errors(view) if is_model else over_the_field(view, self.field_change)
        stamp = self.science.members[0].stamp
        instrument = stamp.exposure.instrument
        place = instrument.mode, instrument.detector.name, *stamp.detector_px // _FIELD_CELL_PX
        return [
            *(replace(error, shared_by=(error.term, *place)) for error in optics),
            *moved_mask(self.mode.setup, self.calibration.mean is None),
            *background(view, sigma, self.mode),
            *unexplained(view, sigma, is_model),
        ]

    @cached_property
    def field_change(self) -> float:
        """The rms difference of the target's place in the field and its calibrators', as a share
        of a place's own effect."""
        if (mean := self.calibration.mean) is None:
            return 1.0
        target, weights = self.science.members[0].stamp, np.abs(mean.weights).mean(axis=1)
        products = field_products(target, [member.stamp for member in mean.members])
        return math.sqrt(max(weights @ products @ weights, 0)) / float(weights.sum())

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
