"""Whose companion it is: a star's own shows against the model star too."""

from dataclasses import dataclass

import numpy as np

from kernel_stage.noise._budget import ALL
from kernel_stage.noise._comparison import Sky, compare
from kernel_stage.noise._context import Mode
from kernel_stage.noise._dataset import Calibration, Dataset
from kernel_stage.noise._stack import Stack

_SIGMAS = 3.0


@dataclass(frozen=True)
class Share:
    """How much of some sources a star has on its own: 1 if they are its, and 0 if they are not."""

    value: float
    error: float

    @property
    def is_own(self) -> bool:
        """Whether it clearly has them."""
        return self.value > max(0.5, _SIGMAS * self.error)

    @property
    def is_absent(self) -> bool:
        """Whether it clearly lacks them."""
        return 1 - self.value > max(0.5, _SIGMAS * self.error)


def own_share(star: Stack, mode: Mode, sky: Sky) -> Share:
    """The whole static wavefront is then noise, so only a fairly bright source can be judged."""
    single = compare(Dataset(star, Calibration(mode)), ALL)
    with_sky, without = (
        single.root @ single.observed(c.residual) for c in (single.reframed(sky), single)
    )
    signature = without - with_sky
    length = max(float(np.linalg.norm(signature)), 1e-9)
    scale = max(1.0, min(float(np.std(with_sky)), float(np.std(without))))
    return Share(float(signature @ without) / length**2, scale / length)
