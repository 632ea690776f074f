"""The image of point sources through any wavefront, integrated over real, skewed pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from kernel_stage.base import RAD_PER_MAS, Array
from kernel_stage.optics._band import Band, quadrature
from kernel_stage.optics._pupil import Pupil, raster_axis_m


@dataclass(frozen=True, eq=False)
class Imager:
    """Draws frames of `shape` (rows, columns).

    The pupil is sampled on axes conjugate to the pixel grid, which keeps the transform separable.
    """

    pupil: Pupil
    band: Band
    pixel_to_pupil_mas: Array
    shape: tuple[int, int]

    def image(
        self, opd_nm: Array, sources: Sequence[tuple[float, float, float]], jitter_mas: float = 0
    ) -> Array:
        """The frame of (column, row, flux) sources.

        `opd_nm` lies on the grid of `raster_axis_m`. A wavefront that rises towards +x moves the
        star towards +x.
        """
        opd = self._on_grid(opd_nm)
        size = len(self._axis_m)
        lags_m = fft.fftfreq(2 * size, 1 / (2 * size)) * (self._axis_m[1] - self._axis_m[0])
        frame = np.zeros(self.shape)
        for wavelength_m, weight in zip(*quadrature(self.band, self._reach), strict=True):
            field = self._transmission * np.exp(2e-9j * np.pi * opd / wavelength_m)
            overlap = fft.fft2(np.abs(fft.fft2(field, (2 * size,) * 2)) ** 2)
            overlap /= overlap[0, 0]
            frequency = lags_m * self._pixel_mas * RAD_PER_MAS / wavelength_m
            blur = np.sinc(frequency) * frequency[1]
            blur *= np.exp(-2 * (np.pi * frequency * jitter_mas / self._pixel_mas) ** 2)
            for column, row, flux in sources:
                along_x = np.exp(
                    2j * np.pi * np.outer(np.arange(self.shape[1]) - column, frequency)
                )
                along_y = np.exp(2j * np.pi * np.outer(np.arange(self.shape[0]) - row, frequency))
                frame += flux * weight * ((along_y * blur) @ overlap @ (along_x * blur).T).real
        return np.maximum(frame, 0)

    @property
    def _pixel_mas(self) -> float:
        return float(np.sqrt(abs(np.linalg.det(self.pixel_to_pupil_mas))))

    @property
    def _reach(self) -> float:
        """Half the frame's width in lambda/D."""
        half_rad = max(self.shape) / 2 * self._pixel_mas * RAD_PER_MAS
        return half_rad * self.pupil.diameter_m / self.band.blue_m

    @cached_property
    def _axis_m(self) -> Array:
        # The image repeats every `size` lambda/D, which must be well beyond the frame.
        size = fft.next_fast_len(max(128, int(3 * self._reach)))
        return raster_axis_m(1.03 * self.pupil.diameter_m, size)

    @cached_property
    def _points_m(self) -> Array:
        grid = np.stack(np.meshgrid(self._axis_m, self._axis_m), axis=-1)
        return grid @ np.linalg.inv(self.pixel_to_pupil_mas / self._pixel_mas)

    @cached_property
    def _transmission(self) -> Array:
        x_m, y_m = np.moveaxis(self._points_m, -1, 0)
        return self.pupil.transmission(x_m, y_m, self._axis_m[1] - self._axis_m[0])

    def _on_grid(self, opd_nm: Array) -> Array:
        axis = raster_axis_m(self.pupil.diameter_m, len(opd_nm))
        index = (self._points_m - axis[0]) / (axis[1] - axis[0])
        rows_columns = [index[..., 1], index[..., 0]]
        return ndimage.map_coordinates(opd_nm, rows_columns, float, order=1, mode="nearest")
