"""NIRCam files as the archive delivers them, drawn by optics apart from the package's.

A `Body` lies east and north of a programme's coordinates, and a frame shows those that fall on it.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy import fft

from tests.validation.observatory import Mode

ELECTRONS_PER_JY = 1e10
_READ_VARIANCE, _SKY_E, _ROLL_DEG = 200.0, 100.0, 40.0


@dataclass(frozen=True)
class Body:
    """Companions are (separation_mas, position_angle_deg, contrast); a galaxy has a size."""

    east_mas: float
    north_mas: float
    electrons: float
    companions: tuple[tuple[float, float, float], ...] = ()
    half_light_mas: float = 0.0
    flattening: float = 0.0
    angle_deg: float = 0.0

    def sky_deg(self, target_deg):
        """Its right ascension and declination."""
        ra, dec = target_deg
        return ra + self.east_mas / 3.6e6 / np.cos(np.radians(dec)), dec + self.north_mas / 3.6e6


@cache
def _optics(band):
    """The mode, its wavefront, and how that changes in an arcminute east and north."""
    mode, rng = Mode("NIRCAM", band), np.random.default_rng(0)
    z = mode.points_m / 3.3
    slopes = [mode.levelled(shape) for shape in (np.abs(z) ** 2, (z**2).real)]
    return mode, mode.static(rng), [20 * slope / mode.rms_nm(slope) for slope in slopes]


@cache
def _imager(band, east_arcmin, north_arcmin):
    mode, static, slopes = _optics(band)
    return mode.imager(static + east_arcmin * slopes[0] + north_arcmin * slopes[1])


def _drawn(body, band, place_px):
    mode = _optics(band)[0]
    star = _imager(band, *np.round(np.array([body.east_mas, body.north_mas]) / 15e3) / 4)
    image = star(place_px)
    for separation_mas, angle_deg, contrast in body.companions:
        image += star(place_px + mode.offset_px(separation_mas, angle_deg, _ROLL_DEG)) / contrast
    if body.half_light_mas:  # an exponential disc
        axis = fft.fftfreq(len(image))
        k = 2 * np.pi * (axis + 1j * axis[:, None]) * np.exp(1j * np.radians(body.angle_deg))
        scale_px = body.half_light_mas / 1.678 / mode.pixel_mas.mean()
        disc = (1 + scale_px**2 * (k.real**2 + ((1 - body.flattening) * k.imag) ** 2)) ** -1.5
        image = fft.ifft2(fft.fft2(image) * disc).real
    return body.electrons * image


def write_frame(path, bodies, *, band="F480M", centre_mas=(0, 0), side=48, **keywords):
    """A cal file whose middle lies this far east and north of the target's coordinates.

    Its name seeds the noise. Each keyword goes into the primary header.
    """
    path, mode = Path(path), _optics(band)[0]
    header = {"TARGPROP": "DWARF", "TARG_RA": 80.0, "TARG_DEC": -30.0, "EXPMID": 60000.0} | keywords
    to_px = np.transpose([mode.offset_px(1, angle, _ROLL_DEG) for angle in (90, 0)])
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cd = ["RA---TAN", "DEC--TAN"], np.linalg.inv(to_px) / 3.6e6
    wcs.wcs.crval = header["TARG_RA"], header["TARG_DEC"]
    wcs.wcs.crpix = side // 2 + 1 - to_px @ centre_mas
    size = mode.size_px
    frame = np.zeros((side + 2 * size,) * 2)
    for body in bodies:
        place_px = np.array(wcs.all_world2pix(*body.sky_deg(wcs.wcs.crval), 0)) + size
        x, y = corner = np.round(place_px).astype(int) - size // 2
        if corner.min() >= 0 and corner.max() <= side + size:
            frame[y : y + size, x : x + size] += _drawn(body, band, place_px - corner)
    expected = frame[size:-size, size:-size].clip(0) + _SKY_E
    rng = np.random.default_rng(list(path.name.encode()))
    electrons = rng.poisson(expected) + rng.normal(0, _READ_VARIANCE**0.5, expected.shape)
    pixel_sr = abs(np.linalg.det(np.radians(wcs.wcs.cd)))
    unit = 1e-6 / ELECTRONS_PER_JY / pixel_sr
    planes = {
        "SCI": electrons * unit,
        "VAR_POISSON": electrons.clip(_SKY_E) * unit**2,
        "VAR_RNOISE": np.full(electrons.shape, _READ_VARIANCE * unit**2),
    }
    hdus = [fits.PrimaryHDU(), *(fits.ImageHDU(v.astype("f4"), name=n) for n, v in planes.items())]
    detector = mode.described.detector.name
    hdus[0].header.update(mode.described.keywords | {"DETECTOR": detector} | _CALIBRATED | header)
    hdus[1].header.update(wcs.to_header(), BUNIT="MJy/sr", ROLL_REF=_ROLL_DEG)
    del hdus[1].header["MJDREF"]
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.HDUList(hdus).writeto(path, overwrite=True)
    return path


_CALIBRATED = {"EXP_TYPE": "NRC_IMAGE", "S_WCS": "COMPLETE", "S_FLAT": "COMPLETE"}
