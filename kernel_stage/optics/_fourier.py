"""Direct Fourier transforms: sum I(x, y) exp(-2 pi i (u x + v y)), never resampling I."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernel_stage.base import Array

_CHUNK = 64  # pixels at a time, which then stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Transform:
    """The transform at n frequencies of images on the evenly spaced axes `x` and `y`."""

    frequencies: Array  # (n, 2), cycles per unit of x and y
    x: Array
    y: Array

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        u, v = self.frequencies.T
        return ramps(self.x, u), ramps(self.y, v)

    @cached_property
    def _single(self) -> tuple[Array, Array]:
        along_x, along_y = self._factors
        return along_x.astype(np.complex64), along_y.astype(np.complex64)

    def __call__(self, images: Array) -> Array:
        """(..., rows, columns) to (..., n) in double precision; for a few images."""
        return _transformed(np.asarray(images, float), *self._factors)

    def rough(self, images: Array) -> Array:
        """The same in single precision, which suffices for an error's shape."""
        return _transformed(np.asarray(images, np.float32), *self._single)

    def of_lines(self, image: Array, axis: int) -> Array:
        """(lines, n): of each of an image's rows (axis 0) or columns alone."""
        along, across = self._single[:: -1 if axis else 1]
        return apply_matrix(image.T if axis else image, along) * across

    def adjoint(self, values: Array) -> Array:
        """The real (rows, columns) sum of waves with these (n,) amplitudes."""
        along_x, along_y = self._factors
        return ((along_y * values.conj()) @ along_x.T).real

    def matrix(
        self, rows: Array, columns: Array, weights: Array, gains: Array | float = 1
    ) -> Array:
        """The (pixels, n) single-precision matrix on these pixels, which have an image's weights.

        It may give each frequency a gain.
        """
        along_x, along_y = self._single
        matrix = np.multiply(along_x, gains, dtype=np.complex64)[columns]
        for part in (slice(start, start + _CHUNK) for start in range(0, len(rows), _CHUNK)):
            matrix[part] *= along_y[rows[part]]
            matrix.view(np.float32)[part] *= weights[rows[part], columns[part], None].astype("f4")
        return matrix


def _transformed(images: Array, along_x: Array, along_y: Array) -> Array:
    result = np.empty((*images.shape[:-2], along_x.shape[1]), along_x.dtype)
    for index in np.ndindex(images.shape[:-2]):
        rows = (images[index] @ along_x.view(images.dtype)).view(along_x.dtype)
        rows *= along_y
        result[index] = rows.sum(axis=0)
    return result


def ramps(axis: Array, frequencies: Array) -> Array:
    """(axis, n) waves along an evenly spaced axis.

    Exponentials are slow, so each round doubles the rows that are known, by one product.
    """
    result, known = np.empty((len(axis), len(frequencies)), complex), 1
    start_and_step = axis[0], np.diff(axis[:2]).sum()
    result[0], turn = np.exp(-2j * np.pi * np.outer(start_and_step, frequencies))
    while known < len(axis):
        following = result[known : 2 * known]
        np.multiply(result[: len(following)], turn, out=following)
        turn, known = turn * turn, 2 * known
    return result


def waves(offsets: Array, frequencies: Array) -> Array:
    """(..., n) visibilities of points at (..., 2) offsets, in their precision.

    In single precision the sine and cosine are many times faster than the exponential.
    """
    turns = offsets @ (-2 * np.pi * frequencies.T).astype(offsets.dtype)
    result = np.empty(turns.shape, np.result_type(turns, np.complex64))
    result.real, result.imag = np.cos(turns), np.sin(turns)
    return result


def apply_matrix(pixels: Array, matrix: Array) -> Array:
    """Real (frames, pixels) times `Transform.matrix`, as one real product."""
    return (pixels.astype(np.float32, copy=False) @ matrix.view(np.float32)).view(np.complex64)


def find_shift(visibilities: Array, frequencies: Array, weights: Array, rounds: int = 6) -> Array:
    """The (..., 2) shift whose phase ramp best flattens these (..., n) visibilities."""
    design = -2 * np.pi * frequencies
    solver = np.linalg.solve(design.T @ (design * weights[:, None]), design.T * weights).T
    phases = np.angle(visibilities)
    design, solver = design.astype(phases.dtype), solver.astype(phases.dtype)
    shift = np.zeros((*phases.shape[:-1], 2), phases.dtype)
    for _ in range(rounds):
        # The sine makes the fit blind to wraps, and to baselines that hold only noise.
        shift += np.sin(phases - shift @ design.T) @ solver
    return shift


def recentred(visibilities: Array, frequencies: Array, shift: Array) -> Array:
    """The visibilities about an origin moved by `shift`."""
    ramp = (2 * np.pi * shift @ frequencies.T).astype(visibilities.real.dtype)
    return visibilities * (np.cos(ramp) + 1j * np.sin(ramp))
