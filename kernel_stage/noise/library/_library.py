"""The calibrators of a mode, and the errors by which they are compared."""

from dataclasses import dataclass

import numpy as np

from kernel_stage.base import Array, Notice
from kernel_stage.noise.comparison._comparison import Comparison
from kernel_stage.noise.reference._measurement import Measurement
from kernel_stage.noise.reference._stack import Stack
from kernel_stage.noise.terms._context import Mode
from kernel_stage.noise.terms.frame import fit_frame


@dataclass(frozen=True, eq=False)
class Yardstick:
    """A typical calibrator against the others, whose errors serve for all of them."""

    typical: Comparison

    def deviation(self, star: Stack, others: Array) -> Array:
        """The star's relative deviation from that ratio, in its best frame."""
        ratio = star.ratio / others
        frame = fit_frame(ratio, star.sigma, np.ones_like(ratio), np.zeros((1, 2)), star.view)
        return ratio * frame.multiplier - 1

    def whitened(self, deviations: Array) -> Array:
        """(k, n) to (k, m)."""
        return (self.typical.root @ self.typical.observed(deviations.T)).T


@dataclass(frozen=True, eq=False)
class Library:
    """The `trusted` calibrators' visits. Two or more have a yardstick."""

    mode: Mode
    trusted: list[Stack]
    yardstick: Yardstick | None = None
    set_aside: tuple[Measurement, ...] = ()
    notices: tuple[Notice, ...] = ()
