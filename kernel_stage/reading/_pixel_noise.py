"""The noise that a block of raw pixels states, and the noise that it shows."""

import numpy as np
from scipy import ndimage

from kernel_stage.base import Array
from kernel_stage.instruments import UNUSABLE, Pixels

MEDIAN_CHI2 = 0.4549  # of one degree of freedom
# Along both axes, this passes the finest chequerboard and little of a star, whose image is
# band-limited. A longer filter leaks less starlight, but each bad pixel then spoils more.
_FINEST = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)
_ENOUGH_PIXELS = 50
_CHUNK = 64  # integrations held at once


def block_around(pixels: Pixels, side: int, centre_px: Array | None = None) -> tuple[slice, slice]:
    """The rows and columns of a square about a (column, row), by default the frame's centre."""
    size = np.array(pixels.shape[1:])
    centre = size // 2 if centre_px is None else np.round(centre_px[::-1]).astype(int)
    top, left = np.clip(centre - side // 2, 0, np.maximum(size - side, 0)).tolist()
    return slice(top, min(top + side, size[0])), slice(left, min(left + side, size[1]))


def mean_frame(pixels: Pixels, rows: slice, columns: slice) -> tuple[Array, Array]:
    """The mean of the integrations and its random variance, each NaN where it is unknown."""
    sums = np.zeros((3, rows.stop - rows.start, columns.stop - columns.start))
    for start in range(0, pixels.shape[0], _CHUNK):
        block = slice(start, min(start + _CHUNK, pixels.shape[0])), rows, columns
        values, flags = np.asarray(pixels.read("SCI", *block)), pixels.read("DQ", *block)
        good = np.isfinite(values)
        if flags is not None:
            good &= flags.astype(np.uint32) & UNUSABLE == 0
        for total, term in zip(sums, (good, values, _stated(pixels, block)), strict=True):
            total += np.where(good, term, 0).sum(axis=0, dtype=float)
    count = np.where(sums[0] > 0, sums[0], np.nan)
    return sums[1] / count, np.where(sums[2] > 0, sums[2], np.nan) / count**2


def _stated(pixels: Pixels, block: tuple[slice, slice, slice]) -> Array | float:
    photon, read = (pixels.read(plane, *block) for plane in ("VAR_POISSON", "VAR_RNOISE"))
    if photon is not None and read is not None and (photon + read > 0).any():
        return photon + read
    error = pixels.read("ERR", *block)
    return np.nan if error is None else error**2


def sky_variances(image: Array, variance: Array, darkest: float) -> tuple[float, float]:
    """In this darkest share of the image: the variance that is seen, and that which is stated."""
    fine, stated = image, variance
    for axis in (0, 1):
        fine = ndimage.convolve1d(fine, _FINEST, axis, mode="constant", cval=np.nan)
        stated = ndimage.convolve1d(stated, _FINEST**2, axis, mode="constant", cval=np.nan)
    known = np.isfinite(fine + stated)
    if known.sum() < _ENOUGH_PIXELS:
        return np.nan, np.nan
    dark = known & (stated <= np.quantile(stated[known], darkest))
    return float(np.median(fine[dark] ** 2)) / MEDIAN_CHI2, float(np.median(stated[dark]))
