"""An ideal, fully sampled camera in the pupil's frame, to learn how visibilities respond."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernel_stage.base import RAD_PER_MAS, Array
from kernel_stage.optics._band import Band, quadrature
from kernel_stage.optics._fourier import Transform, apply_matrix
from kernel_stage.optics._pupil import raster_axis_m
from kernel_stage.optics._window import Window

PUPIL_SAMPLES = 96


@dataclass(frozen=True)
class Camera:
    """Takes batches of fields on a `PUPIL_SAMPLES` raster to windowed images."""

    diameter_m: float
    band: Band
    window: Window

    @cached_property
    def axis_mas(self) -> Array:
        """Centres of the image's samples."""
        step = 0.48 * self.band.blue_m / self.diameter_m / RAD_PER_MAS
        reach = int(self.window.radius_mas / step)
        return np.arange(-reach, reach + 1) * step

    @cached_property
    def weights(self) -> Array:
        """The window on the image."""
        return self.window(np.hypot(*np.meshgrid(self.axis_mas, self.axis_mas)))

    def colours(self) -> Iterator[tuple[float, float]]:
        """Each wavelength, with the weight that its squared field has in the image."""
        reach = self.window.radius_mas * RAD_PER_MAS * self.diameter_m / self.band.mean_m
        for wavelength_m, weight in zip(*quadrature(self.band, reach), strict=True):
            yield float(wavelength_m), float(weight * (self.band.mean_m / wavelength_m) ** 2)

    def focus(self, fields: Array, wavelength_m: float) -> Array:
        """The image-plane amplitudes of (..., samples, samples) pupil fields."""
        pupil_axis = raster_axis_m(self.diameter_m, PUPIL_SAMPLES)
        turns = np.outer(pupil_axis, self.axis_mas) * RAD_PER_MAS / wavelength_m
        matrix = (np.exp(-2j * np.pi * turns) / PUPIL_SAMPLES).astype(np.complex64)
        rows = fields.reshape(-1, PUPIL_SAMPLES)
        if np.iscomplexobj(rows):
            rows = rows.astype(np.complex64, copy=False) @ matrix
        else:
            rows = apply_matrix(rows, matrix)
        return matrix.T @ rows.reshape(*fields.shape[:-1], -1)

    def perfect_images(self, transmissions: Array) -> Array:
        """Windowed images through these pupils, without aberration."""
        return self.weights * sum(
            weight * np.abs(self.focus(transmissions, wavelength_m)) ** 2
            for wavelength_m, weight in self.colours()
        )

    def transform(self, baselines_m: Array) -> Transform:
        """The transform of this camera's images at these baselines."""
        return Transform(baselines_m * RAD_PER_MAS / self.band.mean_m, self.axis_mas, self.axis_mas)
