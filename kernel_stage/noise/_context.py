"""What the built-in terms may look at."""

from dataclasses import dataclass, field

import numpy as np

from kernel_stage.base import Array, Settings
from kernel_stage.extraction import Jacobian, Phases, Stamp, View
from kernel_stage.instruments import Effect, Observation

_SHARED_IN_VISIT = 0.8  # of the variance of an error that changes slowly


@dataclass(frozen=True, eq=False)
class ModeContext:
    """What is the same for every exposure of a mode."""

    settings: Settings
    drift_factor: Array  # (p, r) for 1 nm rms
    calibrated: bool
    science: Stamp  # the first science exposure, from which field distances count
    memo: dict[str, Array] = field(default_factory=dict)  # factors that a term makes only once


@dataclass(frozen=True, eq=False)
class Context:
    """One exposure."""

    mode: ModeContext
    stamp: Stamp
    phases: Phases
    jacobian: Jacobian
    is_calibrator: bool

    @property
    def settings(self) -> Settings:
        """The user's parameters."""
        return self.mode.settings

    @property
    def view(self) -> View:
        """The window and the transform."""
        return self.phases.view

    @property
    def kernel(self) -> Array:
        """The paper's K."""
        return self.view.setup.model.kernel

    def respond(self, changes: Array) -> Array:
        """(r, rows, columns) changes of the pixels as (p, r) changes of kernel phase."""
        pixels = np.asarray(changes)[:, self.jacobian.used].T.astype(np.float32)
        return (self.jacobian.measured @ pixels).astype(float)

    def relative_change(self, visibilities: Array, reference: Array) -> Array:
        """The (p, r) change of kernel phase from `reference` to (r, n) visibilities."""
        return self.kernel @ np.angle(visibilities / reference).T

    def public(self) -> Observation:
        """The part that plugins see."""
        return Observation(
            exposure=self.stamp.exposure,
            is_calibrator=self.is_calibrator,
            image=self.stamp.image,
            position_px=self.stamp.detector_px,
            baselines_m=self.view.setup.model.baselines_m,
            kernel=self.kernel,
            respond=self.respond,
        )


def slowly_changing(
    name: str, stamp: Stamp, is_calibrator: bool, factor: Array, scale: float
) -> list[Effect]:
    """An error that a target's visit mostly shares, so that dithers do not average it away.

    All calibrators count as one visit: they may well agree with each other and not with the target.
    """
    exposure = stamp.exposure
    who = "calibrators" if is_calibrator else (exposure.star, exposure.visit)
    key = (name, exposure.instrument.name, exposure.instrument.pupil_name, who)
    return [
        Effect(factor, scale * _SHARED_IN_VISIT**0.5, key),
        Effect(factor, scale * (1 - _SHARED_IN_VISIT) ** 0.5),
    ]
