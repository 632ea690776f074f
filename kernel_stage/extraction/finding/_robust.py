"""Small image statistics that outliers do not move."""

from functools import reduce
from typing import Literal

import numpy as np
from scipy import ndimage

from kernel_stage.base import Array

MAD_TO_SIGMA = 1.4826
MEDIAN_CHI2 = 0.4549  # with one degree of freedom


def median(values: Array) -> float:
    """The median of an array of finite values, over all its axes.

    On a stamp's few thousand values, a sort is several times faster than numpy's median.
    """
    ordered = np.sort(values, axis=None)
    return float(ordered[(ordered.size - 1) // 2] + ordered[ordered.size // 2]) / 2


def robust_sigma(values: Array) -> float:
    """The standard deviation as 1.4826 median(|x - median(x)|); NaN if there are no values."""
    return MAD_TO_SIGMA * median(np.abs(values - median(values))) if values.size else np.nan


def pixel_scatter(image: Array) -> float:
    """The standard deviation of the noise in the faintest 30% of an image, in the image's unit.

    It is read from the second difference along both axes, a checkerboard pattern that optics cannot
    draw. NaN pixels are ignored.
    """
    pattern = np.diff(np.diff(image, 2, axis=0), 2, axis=1) / 6
    level = ndimage.uniform_filter(np.nan_to_num(image), 5)[1:-1, 1:-1]
    known = np.isfinite(pattern)
    if not known.any():
        return 0.0
    return robust_sigma(pattern[known & (level <= np.percentile(level[known], 30))])


def fill_nearest(image: Array, bad: Array) -> Array:
    """A 2-d `image` in which each pixel of the mask `bad` takes the nearest good pixel's value.

    The fill is rough, but good enough to find a star. If none is bad, `image` itself is returned.
    """
    if not bad.any():
        return image
    nearest = ndimage.distance_transform_edt(bad, return_distances=False, return_indices=True)
    return image[tuple(nearest)]


def neighbour_median(image: Array) -> Array:
    """For each pixel of a 2-d image, the median of its 8 neighbours: the upper middle one."""
    around = _shifted(image, "reflect")
    return _median_of_nine([*around[:4], np.full_like(image, np.inf), *around[5:]])


def median_3x3(image: Array) -> Array:
    """The 3x3 median filter of a 2-d image: equal to scipy's, and several times faster."""
    return _median_of_nine(_shifted(image, "edge"))


def _shifted(image: Array, mode: Literal["reflect", "edge"]) -> list[Array]:
    padded, (rows, columns) = np.pad(image, 1, mode), image.shape
    return [padded[y : y + rows, x : x + columns] for y in range(3) for x in range(3)]


def _median_of_nine(images: list[Array]) -> Array:
    """With each three in order, it is the median of the top low, mid middle and bottom high."""
    lows, middles, highs = zip(*(_ordered(*images[i : i + 3]) for i in (0, 3, 6)), strict=True)
    return _ordered(reduce(np.maximum, lows), _ordered(*middles)[1], reduce(np.minimum, highs))[1]


def _ordered(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    low, high = np.minimum(a, b), np.maximum(a, b)
    return np.minimum(low, c), np.maximum(low, np.minimum(high, c)), np.maximum(high, c)


def find_spikes(image: Array, noise: Array | float, sharpness: float) -> Array:
    """The mask of pixels that are far sharper than any star's, whether positive or negative.

    Parameters
    ----------
    image : (rows, columns) array
        With the sky subtracted, and no NaN.
    noise : (rows, columns) array or float
        The standard deviation of a pixel, in the image unit.
    sharpness : float
        The largest ratio of a star's pixel to the median of its neighbours.
    """
    around = neighbour_median(image)
    above, below = np.maximum(around, 0), np.minimum(around, 0)
    # Twice that leaves room for aberrations; ten sigma, for errors that are understated.
    is_hot = image > 2 * sharpness * above + 10 * noise
    return is_hot | (image < 2 * sharpness * below - 0.01 * above - 10 * noise)


def finite_median(cube: Array) -> Array:
    """The (rows, columns) median of a (frames, rows, columns) cube, ignoring NaN.

    It is NaN where every frame is.
    """
    if len(cube) == 1:
        return cube[0]
    # NaN sorts last. Along contiguous rows a whole sort is faster than a partition.
    ordered = cube.reshape(len(cube), -1).T.copy()
    ordered.sort()
    count = np.full(len(ordered), len(cube))
    gaps = np.isnan(ordered[:, -1])
    count[gaps] = np.isfinite(ordered[gaps]).sum(axis=1)
    pixels = np.arange(len(ordered))
    low, high = ordered[pixels, np.maximum(count - 1, 0) // 2], ordered[pixels, count // 2]
    return ((low + high) / 2).reshape(cube.shape[1:])


def vertex(values: Array) -> float:
    """Where the parabola through three samples peaks, from the middle one."""
    low, middle, high = values
    return float(np.clip((high - low) / (2 * (2 * middle - low - high) + 1e-300), -0.5, 0.5))
