"""The transfer function of the unaberrated pupil, and the star that it draws on a detector."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, ndimage

from kernel_stage.base import RAD_PER_MAS, Array
from kernel_stage.optics._band import Band, quadrature
from kernel_stage.optics._fourier import ramps
from kernel_stage.optics._pupil import Pupil, raster, raster_axis_m

_RASTER = 160


@lru_cache(maxsize=32)
def _table(pupil: Pupil, band: Band) -> tuple[Array, float]:
    """The band's mean transfer function on a centred grid, and the grid's step in cycles/mas."""
    axis = raster_axis_m(pupil.diameter_m, _RASTER)
    power = np.abs(fft.rfft2(raster(pupil, _RASTER), (2 * _RASTER,) * 2)) ** 2
    overlap = fft.fftshift(fft.irfft2(power))
    overlap = np.where(overlap > 1e-9 * overlap.max(), overlap / overlap.max(), 0)
    table = np.zeros_like(overlap)
    for wavelength_m, weight in zip(*quadrature(band, 25), strict=True):
        zoom = wavelength_m / band.blue_m
        offset = _RASTER * (1 - zoom)
        table += weight * ndimage.affine_transform(overlap, [zoom, zoom], offset, order=1)
    return table, (axis[1] - axis[0]) * RAD_PER_MAS / band.blue_m


@dataclass(frozen=True, eq=False)
class ModelStar:
    """An unaberrated star of unit flux on stamps of `size` square pixels.

    Charge diffusion multiplies its transfer function by exp(-2 pi^2 `diffusion_mas`^2 f^2).
    """

    pupil: Pupil
    band: Band
    pixel_to_pupil_mas: Array
    size: int
    diffusion_mas: float = 0.0

    def transfer(self, frequencies_px: Array) -> Array:
        """Amplitude at (..., 2) frequencies in cycles per pixel, the pixel's own included."""
        table, step = _table(self.pupil, self.band)
        frequencies = frequencies_px @ np.linalg.inv(self.pixel_to_pupil_mas)
        index = frequencies / step + _RASTER
        optics = ndimage.map_coordinates(table, [index[..., 1], index[..., 0]], order=1)
        if self.diffusion_mas:
            optics *= np.exp(-2 * (np.pi * self.diffusion_mas) ** 2 * np.sum(frequencies**2, -1))
        return optics * np.sinc(frequencies_px[..., 0]) * np.sinc(frequencies_px[..., 1])

    def alias(self, frequencies_px: Array) -> Array:
        """Amplitude that the pixel grid folds onto these frequencies from elsewhere."""
        return np.sum([np.abs(part) for _, part in self.folds(frequencies_px)], axis=0)

    def folds(self, frequencies_px: Array) -> list[tuple[Array, Array]]:
        """Each whole step of frequency that can fold light here, and the amplitude it brings."""
        reach = max(int(self.cutoff_px + np.abs(frequencies_px).max()), 1)
        steps = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
        return [(step, self.transfer(frequencies_px + step)) for step in steps if step.any()]

    def image(self, x_px: float, y_px: float) -> Array:
        """The stamp with the star at this column and row."""
        return self.at(np.arange(self.size) - x_px, np.arange(self.size) - y_px)

    def at(self, dx_px: Array, dy_px: Array) -> Array:
        """What pixels hold whose columns and rows lie at these offsets from the star."""
        axis, spectrum = self._spectrum
        along_x, along_y = ramps(axis, dx_px), ramps(axis[len(axis) // 2 :], dy_px)
        rows = (spectrum @ along_x.view(float)).view(complex)
        return (along_y.T @ rows).real

    @property
    def cutoff_px(self) -> float:
        """The highest frequency that the optics pass, in cycles per pixel."""
        pixel_rad = np.linalg.norm(self.pixel_to_pupil_mas, 2) * RAD_PER_MAS
        return float(self.pupil.diameter_m * pixel_rad / self.band.blue_m)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """Its axis, and the weights of its upper half, which holds the conjugates of the lower."""
        period = 2 * self.size  # keeps the star's repeats well off the stamp
        reach = int(self.cutoff_px * period) + 1
        axis = np.arange(-reach, reach + 1) / period
        spectrum = 2 * self.transfer(np.stack(np.meshgrid(axis, axis[reach:]), axis=-1))
        spectrum[0] /= 2
        return axis, spectrum / period**2
