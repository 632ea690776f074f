"""A filter's passband."""

from dataclasses import dataclass

import numpy as np

from kernel_stage.base import Array


@dataclass(frozen=True)
class Band:
    """A passband, modelled as flat between its half-power wavelengths.

    Parameters
    ----------
    name : str
        The filter's, such as F480M.
    mean_m : float
        The mean wavelength, in metres.
    blue_m, red_m : float
        The half-power wavelengths, in metres.
    """

    name: str
    mean_m: float
    blue_m: float
    red_m: float

    @property
    def relative_width(self) -> float:
        """The bandwidth over the mean wavelength."""
        return (self.red_m - self.blue_m) / self.mean_m


def quadrature(band: Band, reach: float) -> tuple[Array, Array]:
    """Wavelengths, and weights summing to 1, enough for an image `reach` lambda/D in radius."""
    nodes, weights = np.polynomial.legendre.leggauss(int(2 + 1.6 * band.relative_width * reach))
    return (band.red_m + band.blue_m) / 2 + nodes * (band.red_m - band.blue_m) / 2, weights / 2
