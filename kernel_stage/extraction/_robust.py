"""Small image statistics that outliers do not move."""

import numpy as np
from scipy import ndimage

from kernel_stage.base import Array

_RING = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool)


def robust_sigma(values: Array) -> float:
    """The standard deviation that the median absolute deviation implies."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def pixel_scatter(image: Array) -> float:
    """The noise of the fainter pixels, from the checkerboard pattern that optics cannot draw."""
    pattern = np.diff(np.diff(image, 2, axis=0), 2, axis=1) / 6
    level = ndimage.uniform_filter(np.nan_to_num(image), 5)[1:-1, 1:-1]
    known = np.isfinite(pattern)
    if not known.any():
        return 0.0
    return robust_sigma(pattern[known & (level <= np.percentile(level[known], 30))])


def fill_nearest(image: Array, bad: Array) -> Array:
    """A rough fill of bad pixels, good enough to find a star."""
    if not bad.any():
        return image
    nearest = ndimage.distance_transform_edt(bad, return_distances=False, return_indices=True)
    return image[tuple(nearest)]


def neighbour_median(image: Array) -> Array:
    """The median of each pixel's eight neighbours."""
    return ndimage.median_filter(image, footprint=_RING, mode="mirror")


def find_spikes(image: Array, noise: Array | float, model: Array) -> Array:
    """Pixels of a sky-subtracted image far sharper than the `model` star's core, or far below 0."""
    row, column = np.unravel_index(model.argmax(), model.shape)
    ring = model[row - 1 : row + 2, column - 1 : column + 2][_RING]
    sharpness = 2 * model.max() / np.sort(ring)[4]
    around = np.maximum(neighbour_median(image), 0)
    return (image > sharpness * around + 10 * noise) | (image < -0.01 * around - 10 * noise)


def finite_median(cube: Array) -> Array:
    """The median over the first axis of the finite values; NaN where there is none."""
    ordered = np.sort(cube, axis=0)  # NaN sorts last; far faster than np.nanmedian
    count = np.isfinite(cube).sum(axis=0, keepdims=True)
    low = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis=0)
    high = np.take_along_axis(ordered, np.minimum(count // 2, len(cube) - 1), axis=0)
    return (low[0] + high[0]) / 2
