"""What detectors and other tools do to an exposure.

Each function takes a clean `SimulatedExposure` and a strength, and returns a faulty copy. They work
on cal images and on cubes, and use nothing of the extraction.
"""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

DO_NOT_USE, SATURATED, JUMP_DET = 1, 2, 4
_VARIANCES = ("VAR_POISSON", "VAR_RNOISE", "VAR_FLAT")


def _copy(clean):
    faulty = replace(clean, planes={name: plane.copy() for name, plane in clean.planes.items()})
    return faulty, faulty.planes


def _mean(planes, name="SCI"):
    plane = np.nan_to_num(planes[name]).astype(float)
    return plane.reshape(-1, *plane.shape[-2:]).mean(axis=0)


def _restate_errors(planes):
    planes["ERR"] = np.sqrt(sum(planes[name] for name in _VARIANCES))


def _variance_per_unit(planes):
    """Of one frame's photon noise, for a pixel value of 1."""
    image = _mean(planes)
    return _mean(planes, "VAR_POISSON").flat[image.argmax()] / image.max()


def _with_light(clean, light, rng=None):
    """Added light, which the photon variance follows; with `rng`, its own noise too."""
    faulty, planes = _copy(clean)
    variance = _variance_per_unit(planes) * light
    noise = 0 if rng is None else np.sqrt(variance.clip(0)) * rng.normal(size=planes["SCI"].shape)
    planes["SCI"] += light + noise
    planes["VAR_POISSON"] = (planes["VAR_POISSON"] + variance).clip(0).astype(np.float32)
    _restate_errors(planes)
    return faulty


def brightest(clean, count=1):
    """The index, into any plane, of the brightest pixels."""
    image = _mean(clean.planes)
    return (..., *np.unravel_index(np.argsort(-image, axis=None)[:count], image.shape))


def false_jumps(clean, rms, rng, count=5, flagged=True):
    """The brightest pixels' ramps were cut in every integration, and their slopes are off."""
    faulty, planes = _copy(clean)
    core = brightest(clean, count)
    planes["SCI"][core] *= 1 + rms * rng.standard_normal(count)
    if flagged:
        planes["DQ"][core] |= JUMP_DET
        planes["VAR_RNOISE"][core] *= 10
        _restate_errors(planes)
    return faulty


def partly_saturated(clean, count, rng):
    """The brightest pixels saturated half way up the ramp: a good slope, of twice the variance."""
    faulty, planes = _copy(clean)
    core = brightest(clean, count)
    sigma = np.sqrt(planes["VAR_POISSON"][core] + planes["VAR_RNOISE"][core])
    planes["SCI"][core] += sigma * rng.standard_normal(sigma.shape)
    planes["DQ"][core] |= SATURATED
    for name in ("VAR_POISSON", "VAR_RNOISE"):
        planes[name][core] *= 2
    _restate_errors(planes)
    return faulty


def lost_core(clean, count):
    """The brightest pixels saturated in the first group, and have no slope."""
    faulty, planes = _copy(clean)
    core = brightest(clean, count)
    planes["DQ"][core] |= SATURATED | DO_NOT_USE
    for name in ("SCI", "ERR", *_VARIANCES):
        planes[name][core] = np.nan
    return faulty


def _moved(frame, shift_px, method):
    if method == "fourier":
        return fft.ifft2(ndimage.fourier_shift(fft.fft2(frame), shift_px[::-1])).real
    order = {"bilinear": 1, "spline": 3}[method]
    return ndimage.shift(frame, shift_px[::-1], order=order, mode="nearest")


def patched_and_shifted(clean, shift_px, method="fourier", patch_px=(-1, 2), moved=("SCI",)):
    """Another tool put a median in a bad pixel, and then moved some planes by (x, y). DQ stays.

    `method` is fourier, spline or bilinear. `patch_px` is from the peak, or None.
    """
    faulty, planes = _copy(clean)
    if patch_px is not None:
        _, (row,), (column,) = brightest(clean)
        row, column = row + patch_px[1], column + patch_px[0]
        around = planes["SCI"][..., row - 1 : row + 2, column - 1 : column + 2].copy()
        around[..., 1, 1] = np.nan
        planes["SCI"][..., row, column] = np.nanmedian(around, axis=(-2, -1))
        planes["DQ"][..., row, column] |= DO_NOT_USE
    for name in moved:
        for frame in planes[name].reshape(-1, *planes[name].shape[-2:]):
            frame[:] = _moved(np.nan_to_num(frame).astype(float), np.array(shift_px), method)
    return faulty


def stale_coordinates(clean, miss_mas, angle_deg):
    """The target's coordinates lie this far from it, east of north."""
    header = dict(clean.primary_header)
    miss_deg = miss_mas / 3.6e6 * np.exp(1j * np.radians(angle_deg))
    header["TARG_RA"] += miss_deg.imag / np.cos(np.radians(header["TARG_DEC"]))
    header["TARG_DEC"] += miss_deg.real
    return replace(clean, primary_header=header)


def brighter_fatter(clean, peak_loss):
    """The peak loses this share to its neighbours, and no charge is lost.

    What crosses each border between pixels goes as their difference times their mean.
    """
    image = _mean(clean.planes)
    change = ndimage.laplace(image**2, mode="nearest")
    return _with_light(clean, -peak_loss * image.max() * change / change.flat[image.argmax()])


def persistence_disc(clean, electrons, rng, offset_px=(8, 0), diameter_px=5):
    """An old snowball glows at (x, y) from the peak, with this many electrons in each pixel."""
    _, (row,), (column,) = brightest(clean)
    y, x = np.indices(clean.planes["SCI"].shape[-2:])
    disc = np.hypot(x - column - offset_px[0], y - row - offset_px[1]) <= diameter_px / 2
    frames = clean.planes["SCI"].size // disc.size
    return _with_light(clean, disc * electrons * _variance_per_unit(clean.planes) / frames, rng)


def latent_image(clean, previous, rng, share=1e-3):
    """The pixels remember this share of the `previous` dither, which began an exposure earlier."""
    faulty = _with_light(clean, share * _mean(previous.planes), rng)
    before = previous.primary_header
    days = before.get("EXPEND", 0) - before.get("EXPSTART", 0) or 0.03
    times = {key: before[key] + days for key in ("EXPSTART", "EXPMID", "EXPEND") if key in before}
    return replace(faulty, primary_header=clean.primary_header | times)
