"""The windowed Fourier transform on one stamp's pixel grid."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernel_stage.base import Array
from kernel_stage.extraction.setup import Setup
from kernel_stage.optics import Gain, Geometry, ModelStar, Transform

_WINDOW_SPREAD = 0.03  # cycles per pixel, by which the window widens the star's spectrum


@dataclass(frozen=True, eq=False)
class View:
    """A stamp's pixel grid as a setup sees it: enough to measure any image on that grid.

    The windowed transform of an image I, at the frequency u of each of the n baselines, is

        V(u) = sum_x w(x - c) I(x) exp(-2 pi i u . (x - c)),

    for the pixels x, the window w and the centre c. It is in the unit of I.

    Attributes
    ----------
    setup : Setup
        Gives the window and the baselines.
    geometry : Geometry
        The stamp's, with the pupil turned as fitted.
    centre_px : (2,) array
        c: the star's column and row on the stamp.
    size : int
        The side of the stamp, in pixels.
    """

    setup: Setup
    geometry: Geometry
    centre_px: Array
    size: int

    @cached_property
    def model(self) -> ModelStar:
        """The unaberrated star of the fitted pupil, with the plugin's charge diffusion."""
        pupil, band = self.setup.pupil_fit.pupil, self.setup.instrument.band
        to_pupil_mas = self.geometry.pixel_to_pupil_mas
        diffusion_mas = self.setup.instrument.detector.diffusion_mas
        return ModelStar(pupil, band, to_pupil_mas, self.size, diffusion_mas)

    @cached_property
    def frequencies_px(self) -> Array:
        """(n, 2) the baselines' frequencies u along x and y, in cycles per pixel."""
        wavelength_m = self.setup.instrument.band.mean_m
        return self.geometry.frequencies_px(self.setup.baselines_m, wavelength_m)

    @cached_property
    def sky_frequencies(self) -> Array:
        """(n, 2) the baselines' frequencies east and north, in cycles per mas."""
        return self.geometry.sky_frequencies(self.frequencies_px)

    @cached_property
    def gain(self) -> Gain:
        """What the window leaves of a source on each baseline, by its sky offset in mas."""
        gain = self.setup.star.gain
        return Gain(gain.nodes_mas, gain.table, gain.patterns, self.geometry.sky_to_pupil)

    @property
    def offsets_px(self) -> tuple[Array, Array]:
        """The (size,) columns and the (size,) rows, counted from the star's centre."""
        return np.arange(self.size) - self.centre_px[0], np.arange(self.size) - self.centre_px[1]

    def weights(self, dx_px: float = 0, dy_px: float = 0, zoom: float = 1) -> Array:
        """(size, size) the window w about the star; or moved by (dx, dy) and enlarged by `zoom`."""
        return self._window(dx_px, dy_px, zoom) if dx_px or dy_px or zoom != 1 else self._weights

    def transform(self, zoom: float = 1) -> Transform:
        """The transform about the star, without the window, at the frequencies u / `zoom`."""
        if zoom == 1:
            return self._transform
        return Transform(self.frequencies_px / zoom, *self.offsets_px)

    def measured(self, images: Array) -> Array:
        """The complex (..., n) windowed transforms V of (..., size, size) images."""
        return self._transform(self.weights() * images)

    def roughly(self, images: Array) -> Array:
        """`measured` in single precision, which suffices for the shape of an error."""
        return self._transform.rough(self.weights() * images)

    def model_visibilities(self, offsets_px: Array) -> Array:
        """The complex (k, n) V of model stars of unit flux, aliasing included.

        `offsets_px` is (k, 2): each star's (x, y) from the centre.
        """
        return self.measured(np.array([self.model.image(*self.centre_px + o) for o in offsets_px]))

    @cached_property
    def unaliased(self) -> Array:
        """(n,) the real V of the centred model star at unit flux, without aliasing.

        It is measured with pixels of the true size that are stepped finely.
        """
        steps = math.ceil(2 * (self.model.cutoff_px + _WINDOW_SPREAD))
        axis = np.arange(-steps * (self.size // 2), steps * (self.size // 2) + 1) / steps
        window = self.setup.window(self.geometry.distance_mas(axis[None, :], axis[:, None]))
        transform = Transform(self.frequencies_px, axis, axis)
        return transform(window * self.model.at(axis, axis)).real / steps**2

    @cached_property
    def aliased(self) -> Array:
        """(n,) the complex light that the pixels fold onto the model star, over `unaliased`."""
        return self.model_visibilities(np.zeros((1, 2)))[0] / self.unaliased - 1

    @cached_property
    def _weights(self) -> Array:
        return self._window(0, 0, 1)

    def _window(self, dx_px: float, dy_px: float, zoom: float) -> Array:
        x, y = self.offsets_px
        distance_mas = self.geometry.distance_mas(x[None, :] - dx_px, y[:, None] - dy_px)
        return self.setup.window(distance_mas / zoom)

    @cached_property
    def _transform(self) -> Transform:
        return Transform(self.frequencies_px, *self.offsets_px)
