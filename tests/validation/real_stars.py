"""Exposures of stars that others made: STScI's flight ePSFs, and STPSF's grids over the field.

    targets, calibrators = epsf_pair("MIRI", 1e6, "other", seed=0, companions=[(400, 40, 10)])

Both kinds lie on the detector's own distorted pixels, so each place has its own WCS. Trials that
share a place are not independent: an ePSF's own noise shows beyond about 1e7 photons for NIRCam
and 1e6 for MIRI.
"""

import csv
from dataclasses import astuple, dataclass, is_dataclass
from functools import cache, cached_property, partial

import numpy as np
from astropy.io import fits
from scipy import ndimage

from kernel_stage import Exposure
from kernel_stage.instruments import find_instrument
from tests.support import SHARED
from tests.validation.observatory import _TARGET_DEG, READ_VARIANCE, _to_sky

SKY_E = 300
_FOLDER = SHARED / "flight_psfs"
_INNER = (6, 7, 8, 11, 12, 13, 16, 17, 18)  # places on the detector's edge are extrapolated
_SAMPLES_PER_PX = 4


@cache
def _geometry():
    with (_FOLDER / "geometry.csv").open() as file:
        rows = list(csv.reader(file))[1:]
    return {(row[0], int(row[1])): np.array(row[2:], float) for row in rows}


@dataclass(frozen=True, eq=False)
class Place:
    """A star's image at one of the places of geometry.csv, in frames `size_px` wide."""

    detector: str
    index: int
    psf: np.ndarray
    size_px: int
    wander_px = 0.5  # how far from the frame's middle the star may fall

    @cached_property
    def described(self):
        mode = ("MIRI", "F770W") if self.detector == "MIRIMAGE" else ("NIRCAM", "F444W")
        return find_instrument(*mode, pupil="CLEAR", detector=self.detector)

    @property
    def origin_px(self):
        """Puts the frame's middle on the place, even where that overhangs the detector's edge."""
        x_px, y_px = _geometry()[self.detector, self.index][:2]
        return int(x_px) - self.size_px // 2 - 1, int(y_px) - self.size_px // 2 - 1

    def to_east_north_mas(self, roll_deg):
        """+y is at position angle roll + V3 angle, and +x at 90 degrees less, plus the skew."""
        *scales_mas, skew_deg, angle_deg = _geometry()[self.detector, self.index][2:]
        angles = np.radians(roll_deg + angle_deg + np.array([skew_deg - 90, 0]))
        return scales_mas * np.array([np.sin(angles), np.cos(angles)])

    def exposure(self, star, photons, roll_deg, rng, noise, companions=()):
        """At a random pixel phase, with the target's coordinates on the frame's middle."""
        matrix, middle_px = self.to_east_north_mas(roll_deg), np.full(2, self.size_px // 2)
        at_px = middle_px + self.wander_px * rng.uniform(-1, 1, 2)
        shares = self.star(at_px)
        for companion in companions:
            values = astuple(companion) if is_dataclass(companion) else companion
            separation_mas, angle, contrast = values[0], np.radians(values[1]), values[2]
            offset_px = separation_mas * np.linalg.solve(matrix, [np.sin(angle), np.cos(angle)])
            shares = shares + self.star(at_px + offset_px) / contrast
        # NIRCam's ePSFs are negative in their outskirts, down to -6e-4 in the corners.
        image = noise.poisson((photons * shares + SKY_E).clip(0))
        image = image + np.sqrt(READ_VARIANCE) * noise.standard_normal(image.shape)
        return Exposure.from_arrays(
            f"{star} at {self.detector} {self.index}",
            self.described,
            image,
            variance=image.clip(0) + READ_VARIANCE,
            roll_deg=roll_deg,
            to_sky=partial(_to_sky, matrix, middle_px),
            target_deg=_TARGET_DEG,
            origin_px=self.origin_px,
            star=star,
        )


class Empirical(Place):
    """Each of an ePSF's samples is what a whole pixel would hold there, so none are summed."""

    @cached_property
    def _spline(self):
        shares = self.psf.astype(float) * _SAMPLES_PER_PX**2 / self.psf.sum(dtype=float)
        return ndimage.spline_filter(shares, order=5, mode="nearest")

    def star(self, place_px):
        """The share of the ePSF's light in each pixel, for a star at this (column, row)."""
        offsets_px = np.indices((self.size_px,) * 2) - np.reshape(place_px[::-1], (2, 1, 1))
        index = _SAMPLES_PER_PX * offsets_px + len(self.psf) // 2
        return ndimage.map_coordinates(
            self._spline, index, order=5, mode="nearest", prefilter=False
        )


class Gridded(Place):
    """STPSF's star has one sample to a pixel. F444W is undersampled, so no shift of those is exact,
    and the star stays on the middle of a pixel."""

    wander_px = 0

    def star(self, place_px):
        """The share of the light in each pixel, for a star on this whole (column, row)."""
        column, row = len(self.psf) // 2 - np.rint(place_px).astype(int)
        return self.psf[row : row + self.size_px, column : column + self.size_px].astype(float)


@cache
def flight_places(instrument):
    """The ePSFs of "NIRCAM" (F444W) or "MIRI" (F770W)."""
    if instrument == "MIRI":
        return [_single("MIRIMAGE", "MIRI_F770W", index, 73) for index in (1, 5, 7)]
    if instrument != "NIRCAM":
        raise ValueError(f"There are flight ePSFs of NIRCAM and MIRI, and none of {instrument}.")
    module_a = fits.getdata(_FOLDER / "STDPSF_NRCAL_F444W.fits")
    return [Empirical("NRCALONG", index, module_a[index], 25) for index in _INNER] + [
        _single("NRCBLONG", "NRCBLONG_F444W", index, 25) for index in (8, 17)
    ]


def _single(detector, name, index, size_px):
    psf = fits.getdata(_FOLDER / "single_epsfs.fits", f"{name}_{index}")
    return Empirical(detector, index, psf, size_px)


@cache
def stpsf_places(module):
    """The 25 places of NIRCam's long-wave module "A" or "B", in F444W."""
    grid = fits.getdata(_FOLDER / f"stpsf_NRC{module}5_F444W_grid.fits")
    # Distorting the stars emptied up to two pixels along their borders.
    return [Gridded(f"NRC{module}LONG", index, psf, 59) for index, psf in enumerate(grid)]


def epsf_pair(instrument, photons, calibrator, seed, companions=()):
    """Lists of a target's and a calibrator's exposures, from a random one of `flight_places`.

    Parameters
    ----------
    photons
        Of each primary, within its ePSF.
    calibrator
        "same" for the target's ePSF and place, "other" for another place of its detector, or
        "none". The target is the same for all three.
    companions
        (separation_mas, position_angle_deg, contrast), or dataclasses of those. They change no
        random choice but the noise.
    """
    rng, noise = (np.random.default_rng([seed, stream]) for stream in (20, 21))
    places = flight_places(instrument)
    here, roll_deg = rng.choice(places), rng.uniform(0, 360)
    others = [place for place in places if place.detector == here.detector and place is not here]
    chosen = {"same": [here], "other": [rng.choice(others)], "none": []}[calibrator]
    return (
        [here.exposure("target", photons, roll_deg, rng, noise, companions)],
        [place.exposure("calibrator", photons, roll_deg, rng, noise) for place in chosen],
    )


def stpsf_pair(photons, seed):
    """Single stars from two places of one module's grid; `photons` enter the whole pupil."""
    rng, noise = (np.random.default_rng([seed, stream]) for stream in (22, 23))
    here, there = rng.choice(stpsf_places(rng.choice(["A", "B"])), 2, replace=False)
    roll_deg = rng.uniform(0, 360)
    return (
        [here.exposure("target", photons, roll_deg, rng, noise)],
        [there.exposure("calibrator", photons, roll_deg, rng, noise)],
    )
