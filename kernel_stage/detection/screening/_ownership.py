"""Whose companion it is: a star's own shows against the model star too."""

from dataclasses import dataclass

import numpy as np

from kernel_stage.base import Array
from kernel_stage.detection.fitting import Imaged, plain_pair
from kernel_stage.noise import Calibration, Dataset, compare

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


def share_in_star(dataset: Dataset, sources: Array, observables: str) -> Share:
    """The least-squares factor on the signature of (s, 3) sources, against the model star.

    The whole static wavefront is then noise, so only a fairly bright source can be judged.
    """
    star, (sky,) = dataset.science, Imaged([dataset], observables).skies(sources)
    if plain_pair(star):  # the fit below is linear, and may be negative for a close equal pair
        return Share(1.0, 1e-9)
    single = compare(Dataset(star, Calibration(dataset.mode)), observables)
    with_sky, without = (
        single.root @ single.observed(c.residual) for c in (single.registered_to(sky), single)
    )
    signature = without - with_sky
    length = max(float(np.linalg.norm(signature)), 1e-9)
    scale = max(1.0, min(float(np.std(with_sky)), float(np.std(without))))
    return Share(float(signature @ without) / length**2, scale / length)
