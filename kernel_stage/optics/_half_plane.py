"""Half of a camera's image, which is all that a real pupil field needs.

The transform of a real field has its conjugate at the opposite point. An image's even part gives
the real parts of the visibilities, and its odd part the imaginary ones. So everything is done on
one of each two opposite points, with real matrices, for a third of the work.
"""

from dataclasses import dataclass

import numpy as np

from kernel_stage.base import RAD_PER_MAS, Array
from kernel_stage.optics._camera import PUPIL_SAMPLES, Camera
from kernel_stage.optics._pupil import raster_axis_m


@dataclass(frozen=True, eq=False)
class Colour:
    """One wavelength of the band. `weight` is that of its squared field in the image."""

    wavelength_m: float
    weight: float
    basis: Array  # the cosines and then the sines, from the image's edge to its centre

    @property
    def rad_per_nm(self) -> float:
        """The phase of a wavefront."""
        return 2e-9 * np.pi / self.wavelength_m

    def focus(self, fields: Array) -> Array:
        """Real (..., samples, samples) fields to amplitudes, flat, up to the image's middle row."""
        size = len(self.basis) // 2
        rows = fields.astype(np.float32, copy=False).reshape(-1, PUPIL_SAMPLES) @ self.basis.T
        sums = self.basis @ rows.reshape(-1, PUPIL_SAMPLES, 2 * size)
        (cc, cs), (sc, ss) = ((h[..., :size], h[..., size:]) for h in np.split(sums, 2, axis=1))
        result = np.empty((len(sums), size, 2 * size - 1), np.complex64)
        left, right = result[..., :size], result[..., : -size - 1 : -1]
        left.real, left.imag = cc - ss, -cs - sc
        right.real, right.imag = cc + ss, cs - sc
        return result.reshape(*fields.shape[:-2], -1)


@dataclass(frozen=True, eq=False)
class HalfPlane:
    """A camera's colours, and its windowed transform of a half image's `used` points."""

    camera: Camera
    colours: tuple[Colour, ...]
    used: Array
    cosines: Array  # (used, n)
    sines: Array

    @classmethod
    def of(cls, camera: Camera, baselines_m: Array) -> "HalfPlane":
        """For the visibilities at these baselines."""
        side, colours = len(camera.axis_mas), []
        products = np.outer(
            camera.axis_mas[: side // 2 + 1], raster_axis_m(camera.diameter_m, PUPIL_SAMPLES)
        )
        for wavelength_m, weight in camera.colours():
            turns = 2 * np.pi * products * RAD_PER_MAS / wavelength_m
            basis = np.vstack([np.cos(turns), np.sin(turns)]) / PUPIL_SAMPLES
            colours.append(Colour(wavelength_m, weight, basis.astype(np.float32)))
        used = np.flatnonzero(camera.weights.ravel()[: side**2 // 2 + 1] > 0)
        rows, columns = np.divmod(used, side)
        matrix = camera.transform(baselines_m).matrix(rows, columns, 2 * camera.weights)
        matrix[-1] /= 2  # the centre is its own opposite
        return cls(camera, tuple(colours), used, matrix.real.copy(), matrix.imag.copy())

    def real(self, even: Array) -> Array:
        """The (..., n) real parts of the visibilities, for the even part of half images."""
        return even.take(self.used, axis=-1) @ self.cosines

    def imaginary(self, odd: Array) -> Array:
        """Their imaginary parts, for the odd part."""
        return odd.take(self.used, axis=-1) @ self.sines

    def star(self, pupil: Array) -> Array:
        """The half image through this transmission, without aberration."""
        return np.sum([c.weight * np.abs(c.focus(pupil)) ** 2 for c in self.colours], axis=0)
