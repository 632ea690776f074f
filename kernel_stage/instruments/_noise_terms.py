"""What a plugin's term of the error budget takes and returns."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass

from kernel_stage.base import Array
from kernel_stage.instruments._exposure import Exposure


@dataclass(frozen=True, eq=False)
class Effect:
    """An error of one exposure's kernel phases: `scale * factor @ z`, with z standard normal.

    Attributes
    ----------
    factor
        (p, r), in radians. A direction to project out is one with a large amplitude.
    scale
        Multiplies the factor.
    shared_by
        Effects with an equal key draw the same z, in every exposure. None means independent.
    labels
        (r,) distinct integers that name the shared z, such as detector pixels; by default 0 to r.
    """

    factor: Array
    scale: float = 1.0
    shared_by: Hashable | None = None
    labels: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Observation:
    """One exposure, as a plugin's noise term sees it.

    Attributes
    ----------
    exposure, is_calibrator
        The `Exposure`, and its role.
    image
        The mean stamp, without sky and with bad pixels filled.
    position_px
        The star's (column, row) on the detector.
    baselines_m, kernel
        (n, 2) in the pupil's frame, and (p, n) acting on their Fourier phases.
    respond
        Takes (r, rows, columns) small changes of `image` to the (p, r) changes of kernel phase.
    """

    exposure: Exposure
    is_calibrator: bool
    image: Array
    position_px: Array
    baselines_m: Array
    kernel: Array
    respond: Callable[[Array], Array]


NoiseTerm = Callable[[Observation], Iterable[Effect]]
