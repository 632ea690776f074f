"""What the window makes of a perfect star that is moved, blurred or recoloured."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.interpolate import NdBSpline, make_interp_spline

from kernel_stage.base import RAD_PER_MAS, Array
from kernel_stage.optics._band import Band
from kernel_stage.optics._cache import Arrays, Cache
from kernel_stage.optics._camera import PUPIL_SAMPLES, Camera
from kernel_stage.optics._fourier import apply_matrix
from kernel_stage.optics._model import Grid, kernel_model
from kernel_stage.optics._pupil import Pupil, raster, raster_axis_m
from kernel_stage.optics._window import Window

_NODES = np.linspace(-1.25, 1.25, 21)  # of the window's radius; the gain varies as the taper does
_RANK = 48  # leaves under 0.2% of a signature for the NRM, whose gain varies most


@dataclass(frozen=True, eq=False)
class Gain:
    """An off-centre star's windowed visibility, over a centred one's and over the plain fringe.

    It is the window's value at the star only if the PSF is far narrower than the window.
    """

    nodes_mas: Array
    table: Array  # (x nodes, y nodes, r)
    patterns: Array  # (r, n) complex; the gain is 1 + table @ patterns
    from_offset: Array  # (2, 2): takes the caller's offsets to the pupil's frame

    @classmethod
    def of_window(cls, window: Window, baselines: int) -> "Gain":
        """Where no more is known than the window: its value, on every baseline."""
        nodes_mas = np.linspace(-1, 1, 81) * window.radius_mas
        table = window(np.hypot(*np.meshgrid(nodes_mas, nodes_mas)))[..., None] - 1
        return cls(nodes_mas, table, np.ones((1, baselines), complex), np.eye(2))

    def __call__(self, offsets_mas: Array) -> Array:
        """(..., 2) to (..., n), in the precision of the offsets."""
        return 1 + self._expanded(self._spline(self._inside(offsets_mas)), offsets_mas.dtype)

    def slopes(self, offsets_mas: Array, moves_mas: Array) -> Array:
        """(..., k, n) derivatives along (..., k, 2) moves of the (..., 2) offsets."""
        points = self._inside(offsets_mas)
        along = np.stack([self._spline(points, nu=nu) for nu in ((1, 0), (0, 1))], axis=-2)
        return self._expanded(moves_mas @ self.from_offset.T @ along, offsets_mas.dtype)

    def _inside(self, offsets_mas: Array) -> Array:
        return np.clip(offsets_mas @ self.from_offset.T, self.nodes_mas[0], self.nodes_mas[-1])

    def _expanded(self, weights: Array, precision: np.dtype[np.floating]) -> Array:
        kind = np.complex64 if precision == np.float32 else np.complex128
        patterns = self._by_precision[kind].view(precision)
        flat = weights.reshape(-1, len(patterns)).astype(precision) @ patterns
        return flat.view(kind).reshape(*weights.shape[:-1], self.patterns.shape[1])

    @cached_property
    def _by_precision(self) -> dict[type, Array]:
        return {k: np.ascontiguousarray(self.patterns, k) for k in (np.complex64, np.complex128)}

    @cached_property
    def _spline(self) -> NdBSpline:
        along_x = make_interp_spline(self.nodes_mas, self.table)
        both = make_interp_spline(self.nodes_mas, along_x.c.swapaxes(0, 1))
        return NdBSpline((along_x.t, both.t), both.c.swapaxes(0, 1), 3)


@dataclass(frozen=True, eq=False)
class WindowedStar:
    """Each (n, r) array holds relative changes of the visibilities, all of them real."""

    gain: Gain
    blurs: Array  # round ones, as minus frequency**2, **4, **6 and **8, with D/lambda for unit
    elongations: Array  # the two of second order, in the same units
    colours: Array  # for four Legendre terms of the spectrum, and two of a shift beyond the band

    def keeping(self, keep: Array) -> "WindowedStar":
        """On some of the baselines."""
        rows = {name: value[keep] for name, value in vars(self).items() if name != "gain"}
        return WindowedStar(replace(self.gain, patterns=self.gain.patterns[:, keep]), **rows)


def windowed_star(
    pupil: Pupil, grid: Grid, band: Band, window: Window, cache: Cache
) -> WindowedStar:
    """On all baselines of the pupil's model."""

    def windowed_arrays(*_key: object) -> Arrays:
        camera = Camera(pupil.diameter_m, band, window)
        baselines_m = kernel_model(pupil, grid, cache).baselines_m
        return _gain(pupil, camera, baselines_m) | _changes(pupil, camera, baselines_m)

    arrays = dict(cache.get(windowed_arrays, pupil, grid, band, window))
    gain = Gain(_NODES * window.radius_mas, arrays.pop("table"), arrays.pop("patterns"), np.eye(2))
    return WindowedStar(gain, **arrays)


def _gain(pupil: Pupil, camera: Camera, baselines_m: Array) -> Arrays:
    """A perfect star is symmetric, so the opposite offset has the conjugate gain."""
    nodes_mas = _NODES * camera.window.radius_mas
    offsets_mas = np.stack(np.meshgrid(nodes_mas, nodes_mas, indexing="ij"), -1).reshape(-1, 2)
    half_mas, used = offsets_mas[: len(offsets_mas) // 2 + 1], camera.weights > 0
    axis_m = raster_axis_m(pupil.diameter_m, PUPIL_SAMPLES)
    clear, images = raster(pupil, PUPIL_SAMPLES).astype(np.float32), np.zeros(())
    for wavelength_m, weight in camera.colours():
        turns = half_mas.T[..., None] * axis_m * (RAD_PER_MAS / wavelength_m)
        along_x, along_y = np.exp(2j * np.pi * turns).astype(np.complex64)
        fields = clear * along_x[:, None, :] * along_y[:, :, None]
        images = images + weight * np.abs(camera.focus(fields, wavelength_m)[:, used]) ** 2
    transform = camera.transform(baselines_m)
    rows, columns = np.nonzero(used)
    seen = apply_matrix(images, transform.matrix(rows, columns, camera.weights)).astype(complex)
    half = seen / seen[-1] * np.exp(2j * np.pi * half_mas @ transform.frequencies.T) - 1
    excess = np.concatenate([half, half[-2::-1].conj()])
    # The truncation must spare strong baselines, and close companions, whose signatures are small.
    near = 1 / (0.2 + np.hypot(*offsets_mas.T) / camera.window.radius_mas) ** 2
    rows = np.ascontiguousarray(excess * near[:, None] * np.abs(seen[-1])).view(float)
    axes = np.linalg.eigh(rows @ rows.T)[1][:, -_RANK:]
    table = (axes / near[:, None]).reshape(len(_NODES), len(_NODES), -1)
    return {"table": table, "patterns": (axes.T * near) @ excess}


def _changes(pupil: Pupil, camera: Camera, baselines_m: Array) -> Arrays:
    clear, transform = raster(pupil, PUPIL_SAMPLES), camera.transform(baselines_m)
    band = camera.band
    nodes, weights = np.polynomial.legendre.leggauss(4 + len(list(camera.colours())))
    wavelengths_m = (band.red_m + band.blue_m + nodes * (band.red_m - band.blue_m)) / 2

    def images(at_m: Array) -> Array:
        fields = [camera.focus(clear, w) * (band.mean_m / w) for w in at_m]
        return np.abs(fields).astype(float) ** 2

    spectrum = images(wavelengths_m) * (weights / 2)[:, None, None]
    star = spectrum.sum(axis=0)
    reference = transform(camera.weights * star).real

    def relative(windowed: Array) -> Array:
        return (transform(windowed).real / reference).T

    step_mas = camera.axis_mas[1] - camera.axis_mas[0]
    axis = fft.fftfreq(len(star), step_mas * RAD_PER_MAS * pupil.diameter_m / band.mean_m)
    u, v = np.meshgrid(axis, axis)
    filters = [-((u * u + v * v) ** power) for power in (1, 2, 3, 4)] + [v * v - u * u, -2 * u * v]
    blurs = relative(camera.weights * fft.ifft2(fft.fft2(star) * np.array(filters)).real)
    moments = np.polynomial.legendre.legvander(nodes, 4)[:, 1:]
    redder, bluer = (
        camera.weights * np.tensordot(weights / 2, images(wavelengths_m + shift_m), 1)
        for shift_m in np.array([1, -1]) * (band.red_m - band.blue_m) / 6
    )
    plain = camera.weights * star
    colours = [
        *(camera.weights * np.tensordot(moments.T, spectrum, 1)),
        redder - bluer,
        redder + bluer - 2 * plain,
    ]
    return {
        "blurs": blurs[:, :4],
        "elongations": blurs[:, 4:],
        "colours": relative(np.array(colours)),
    }
