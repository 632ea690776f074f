"""JWST's stars through STScI's pupils and measured wavefronts, by optics apart from the package's.

    mode = Mode("NIRCAM", "F150W")
    targets, calibrators = pair(mode, 1e6, seed=0, drift_index=4, companions=[(90, 40, 10)])

Places are zero-based (column, row). A wavefront is in nm on the mode's `points_m`.
"""

import csv
from dataclasses import astuple, dataclass, is_dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from astropy.io import fits
from scipy import fft, ndimage, optimize

from kernel_stage import Exposure
from kernel_stage.instruments import find_instrument
from tests.support import SHARED
from tests.validation.effects import power_law

DRIFT_COUNT = 34
READ_VARIANCE = 15 * 14.849**2 + 0.04 * 2400  # the paper's read noise and dark current
WIDTH_M = 6.9  # of the pupil's grid, which holds the pupil at any angle
# STPSF's for the near infrared, and as much for MIRI.
_DIFFUSION_MAS = {"NIS": 20, "NRCA1": 6, "NRCALONG": 18, "MIRIMAGE": 20}
_RAD_PER_MAS = np.radians(1 / 3.6e6)
_CLEARP_OFFSET_M = -0.160 + 0.093j
_TARGET_DEG = (80.0, -30.0)
# V3I_YANG in degrees, then the x and y scales in mas.
_DETECTORS = {
    "NIS": (0.5613, 65.325, 65.815),
    "NRCA1": (-0.5519, 31.133, 31.319),
    "NRCALONG": (-0.0634, 62.755, 63.059),
    "MIRIMAGE": (4.8354, 110.498, 111.336),
}


@dataclass(frozen=True)
class Mode:
    """An instrument and filter. Keep one for many trials: it holds the sampled pupil and maps.

    `pupil` is "NRM", or None for the pupil that the filter is used with in imaging.
    `mask_shift_m` moves CLEARP or the NRM along -V2 + i V3.
    """

    instrument: str
    filter: str
    pupil: str | None = None
    size_px: int = 64
    mask_shift_m: complex = 0

    @cached_property
    def band_m(self):
        """The mean, blue and red wavelengths."""
        with (SHARED / "filters.csv").open() as file:
            rows = {tuple(row[:2]): row[2:] for row in csv.reader(file)}
        return np.array(rows[self.instrument, self.filter], float) / 1e6

    @property
    def resolution_mas(self):
        """lambda/D."""
        return self.band_m[0] / 6.603464 / _RAD_PER_MAS

    @cached_property
    def _detector(self):
        nircam = "NRCA1" if self.band_m[0] < 2.4e-6 else "NRCALONG"
        return {"NIRISS": "NIS", "NIRCAM": nircam, "MIRI": "MIRIMAGE"}[self.instrument]

    @cached_property
    def _stop(self):
        behind_clearp = self.instrument == "NIRISS" and self.band_m[0] > 2.4e-6
        return self.pupil or ("CLEARP" if behind_clearp else "CLEAR")

    @cached_property
    def described(self):
        """The package's description, for its exposures only."""
        return find_instrument(
            self.instrument, self.filter, pupil=self._stop, detector=self._detector
        )

    @property
    def pixel_mas(self):
        return np.array(_DETECTORS[self._detector][1:])

    @property
    def diffusion_mas(self):
        """A likely rms for the spread of charge. No star has it unless it is asked for."""
        return _DIFFUSION_MAS[self._detector]

    @cached_property
    def _grid(self):
        # A sampled pupil repeats the star on the sky; keep the copies well outside the frame.
        frame_rad = self.size_px * self.pixel_mas.mean() * _RAD_PER_MAS
        samples = max(128, 32 * int(np.ceil(1.5 * frame_rad * WIDTH_M / self.band_m[1] / 32)))
        axis_m = (np.arange(4 * samples) - (4 * samples - 1) / 2) * WIDTH_M / (4 * samples)
        x, y = np.meshgrid(*[axis_m * self.pixel_mas.mean() / s for s in self.pixel_mas])
        points = (x + 1j * y) * np.exp(1j * np.radians(_DETECTORS[self._detector][0]))
        fine = (_transmission(self._stop, points, self.mask_shift_m), points)
        return [values.reshape(samples, 4, samples, 4).mean(axis=(1, 3)) for values in fine]

    @property
    def clear(self):
        """The pupil's transmission."""
        return self._grid[0]

    @property
    def points_m(self):
        """-V2 + i V3 of a grid whose axes are conjugate to the pixels'."""
        return self._grid[1]

    def levelled(self, opd_nm):
        """Less its piston and tilt over this pupil."""
        points = self.points_m.ravel()
        plane = np.array([np.ones(points.size), points.real, points.imag])
        weighted = plane * self.clear.ravel()
        fit = np.linalg.solve(weighted @ plane.T, weighted @ opd_nm.ravel()) @ plane
        return opd_nm - fit.reshape(opd_nm.shape)

    def rms_nm(self, opd_nm):
        """Over this pupil, less piston and tilt."""
        return float(np.sqrt(np.average(self.levelled(opd_nm) ** 2, weights=self.clear)))

    @cached_property
    def _maps(self):
        with fits.open(SHARED / "wavefronts.fits") as hdus:
            info, step_m = hdus["STATIC_INFO"].data, hdus["STATIC"].header["DIAMETER"] / 128
            static = hdus["STATIC"].data * (info["printed_nm"] / info["rms_nm"])[:, None, None]
            return [
                [self.levelled(_sampled(one, step_m, self.points_m, "nearest")) for one in cube]
                for cube in (static, hdus["DRIFT"].data)
            ]

    def static(self, rng, instrument_nm=35):
        """One of the telescope's measured wavefronts, plus a smooth one of the instrument's."""
        telescope = self._maps[0][rng.integers(len(self._maps[0]))]
        samples = len(self.clear)
        own = self.levelled(power_law(2 * samples, 3.2, rng)[:samples, :samples])
        return telescope + instrument_nm * own / self.rms_nm(own)

    def low_orders(self, rng):
        """Focus and astigmatism, with half as much coma, of 1 nm rms in all."""
        z = self.points_m / 3.3
        squared = np.abs(z) ** 2
        even = np.sqrt(3) * (2 * squared - 1), np.sqrt(6) * (z**2).real, np.sqrt(6) * (z**2).imag
        coma = np.sqrt(8) * (3 * squared - 2) * z / 2
        opd = self.levelled(np.tensordot(rng.standard_normal(5), [*even, coma.real, coma.imag], 1))
        return opd / self.rms_nm(opd)

    def drift(self, index):
        """One of the `DRIFT_COUNT` measured changes."""
        return self._maps[1][index].copy()

    def drift_rms_nm(self, index):
        return self.rms_nm(self.drift(index))

    @cached_property
    def _quadrature(self):
        """Enough wavelengths to smear the finest fringe properly out to 15 lambda/D."""
        mean_m, blue_m, red_m = self.band_m
        nodes, weights = np.polynomial.legendre.leggauss(3 + int(28 * (red_m - blue_m) / mean_m))
        return (blue_m + red_m) / 2 + nodes * (red_m - blue_m) / 2, weights

    def _spectrum(self, redder_m):
        """The band is a top hat, under a spectrum that slopes to give the mean wavelength."""
        wavelengths_m, weights = self._quadrature
        excess = (wavelengths_m - self.band_m[0] - redder_m) / np.ptp(wavelengths_m)
        if not excess[0] < 0 < excess[-1]:
            raise ValueError(f"No spectrum is {redder_m} m redder within {self.filter}.")
        slope = optimize.brentq(lambda k: weights * np.exp(k * excess) @ excess, -500, 500)
        shares = weights * np.exp(slope * excess)
        return shares / shares.sum()

    @cached_property
    def _to_pixels(self):
        """For x, then y: the cycles per pixel of each baseline, and their waves on the pixels.

        The sinc integrates over a pixel exactly, and frequencies beyond Nyquist alias as they do.
        """
        samples = len(self.clear)
        cycles = self.pixel_mas.mean() * _RAD_PER_MAS / self._quadrature[0][:, None]
        along_x = cycles * fft.rfftfreq(2 * samples, 0.5 / WIDTH_M)
        along_y = cycles * fft.fftfreq(2 * samples, 0.5 / WIDTH_M)
        pixels, axes = np.arange(self.size_px)[:, None], []
        for frequency, count in ((along_x, np.where(along_x > 0, 2, 1)), (along_y, 1)):
            weight = count * np.sinc(frequency) * frequency[:, 1:2]
            waves = weight[:, None] * np.exp(2j * np.pi * frequency[:, None] * pixels)
            axes.append((frequency, waves.astype(np.complex64)))
        return axes

    def imager(self, opd_nm):
        """`star` for this wavefront, which is cheap to call for each source and dither."""
        turns = (1e-9 * np.asarray(opd_nm) / self._quadrature[0][:, None, None]).astype(np.float32)
        phase = np.float32(2 * np.pi) * turns
        field = self.clear.astype(np.float32) * (np.cos(phase) + 1j * np.sin(phase))
        amplitude = fft.fft2(field, [2 * len(self.clear)] * 2)
        transfer = fft.rfft2(amplitude.real**2 + amplitude.imag**2)
        transfer *= 1 / transfer[:, :1, :1].real
        return partial(self._drawn, transfer)

    def _drawn(self, transfer, place_px, redder_m=0, jitter_mas=1, shape=None):
        """`shape` gives a source's visibility at cycles per pixel along x and y."""
        along = []
        if shape is not None:
            (along_x, _), (along_y, _) = self._to_pixels
            transfer = transfer * shape(along_x[:, None], along_y[..., None]).astype(np.complex64)
        blur_px = np.divide(jitter_mas, self.pixel_mas)
        for (frequency, waves), at, blur in zip(self._to_pixels, place_px, blur_px, strict=True):
            moved = np.exp(-2j * np.pi * frequency * at - 2 * (np.pi * frequency * blur) ** 2)
            along.append(waves * moved[:, None].astype(np.complex64))
        images = (along[1] @ transfer @ along[0].transpose(0, 2, 1)).real
        return np.tensordot(self._spectrum(redder_m), images, 1).clip(0)

    def star(self, opd_nm, place_px, redder_m=0, jitter_mas=1):
        """The share of the light in each pixel. The jitter is rms: one figure, or (x, y)."""
        return self.imager(opd_nm)(place_px, redder_m, jitter_mas)

    def offset_px(self, separation_mas, position_angle_deg, roll_deg=0):
        """+y is at position angle roll + V3I_YANG, and +x at 90 degrees less."""
        angle = np.radians(position_angle_deg - roll_deg - _DETECTORS[self._detector][0])
        return separation_mas * np.array([-np.sin(angle), np.cos(angle)]) / self.pixel_mas

    def observed(
        self,
        name,
        electrons,
        rng,
        read_variance=READ_VARIANCE,
        roll_deg=0,
        flat=None,
        star="",
        commanded_px=None,
        pattern=0,
        **known,
    ):
        """An exposure of these expected electrons, times a `flat` and plus a `pattern`.

        It knows of neither. With `commanded_px` it has a WCS, which puts the target's coordinates
        there.
        """
        expected = electrons if flat is None else electrons * flat
        image = rng.poisson(expected.clip(0)) + expected.clip(None, 0)  # a bias can be negative
        image = image + np.sqrt(read_variance) * rng.standard_normal(image.shape)
        if commanded_px is not None:
            to_px = np.transpose([self.offset_px(1, angle, roll_deg) for angle in (90, 0)])
            to_sky = partial(_to_sky, np.linalg.inv(to_px), np.array(commanded_px))
            known |= {"to_sky": to_sky, "target_deg": _TARGET_DEG}
        variance = image.clip(0) + read_variance
        return Exposure.from_arrays(
            name,
            self.described,
            image + pattern,
            variance=variance,
            roll_deg=roll_deg,
            star=star,
            **known,
        )


def pair(
    mode,
    photons,
    seed,
    drift_index,
    companions=(),
    dithers_px=((0, 0),),
    place_px=None,
    calibrator_photons=None,
    *,
    read_variance=READ_VARIANCE,
    roll_deg=None,
    pointing_px=0.1,
    flat_error=0.0,
    redder_m=0.0,
    jitter_mas=(1, 1),
    effects=(None, None),
    diffusion_mas=0.0,
    low_orders_nm=(0.0, 0.0),
    calibrator_origin_px=(0, 0),
    pattern_e=0.0,
    mask_shift_m=0,
):
    """Lists of a target's and a calibrator's exposures, one for each dither.

    Parameters
    ----------
    photons
        Of the primary in each exposure, over the whole focal plane.
    drift_index
        The measured change from target to calibrator, or None for none.
    companions
        (separation_mas, position_angle_deg, contrast[, redder_m]), or dataclasses of those.
        They change no random choice but the noise.
    place_px, roll_deg
        By default random: anywhere in the middle pixel, and any angle.
    pointing_px
        The rms error of each exposure's place along each axis, which its WCS does not know.
    flat_error
        The rms error of the one flat that all exposures share.
    redder_m
        How far the target's mean wavelength lies beyond the calibrator's.
    jitter_mas, effects
        The target's, then the calibrator's. An effect is a function of (electrons, rng), such as
        `effects.cirrus`, or None. It is drawn anew for each exposure.
    diffusion_mas
        The rms along each axis by which charge spreads. `Mode.diffusion_mas` is a likely value.
    low_orders_nm
        The rms of the `Mode.low_orders` that both stars have, then of the calibrator's own.
    calibrator_origin_px
        The target's is (0, 0). Any other gives the calibrator its own flat and pattern.
    pattern_e
        The rms of a white additive pattern that all exposures on the same pixels share.
    mask_shift_m
        Of the target's CLEARP or NRM, as -V2 + i V3.
    """
    rng, noise = (np.random.default_rng([seed, stream]) for stream in (10, 11))
    random_roll_deg, random_px = rng.uniform(0, 360), mode.size_px // 2 + rng.uniform(-0.5, 0.5, 2)
    roll_deg = random_roll_deg if roll_deg is None else roll_deg
    commanded = np.add(random_px if place_px is None else place_px, dithers_px)
    static = mode.static(rng)
    drifted = static if drift_index is None else static + mode.drift(drift_index)
    flat = 1 + flat_error * rng.standard_normal((mode.size_px, mode.size_px))
    extra = np.random.default_rng([seed, 12])  # so that these options change no other draw
    patterns = pattern_e * extra.standard_normal((2, *flat.shape))
    flats = flat, 1 + flat_error * extra.standard_normal(flat.shape)
    if any(low_orders_nm):
        both, own = (rms_nm * mode.low_orders(extra) for rms_nm in low_orders_nm)
        static, drifted = static + both, drifted + both + own
    sources = [(0, photons, redder_m)]
    for companion in companions:
        values = astuple(companion) if is_dataclass(companion) else companion
        separation_mas, angle_deg, contrast, own_redder_m = (*values, redder_m)[:4]
        offset_px = mode.offset_px(separation_mas, angle_deg, roll_deg)
        sources.append((offset_px, photons / contrast, own_redder_m))

    def visit(star, opd_nm, sources, jitter, effect, optics=mode, origin_px=(0, 0)):
        draw, blur = optics.imager(opd_nm), np.hypot(jitter, diffusion_mas)
        place = int(any(origin_px))
        own = {"pattern": patterns[place], "origin_px": tuple(origin_px)}
        for n, aim_px in enumerate(commanded):
            at = aim_px + pointing_px * rng.standard_normal(2)
            image = sum(flux * draw(at + offset, red, blur) for offset, flux, red in sources)
            image = effect(image, noise) if effect else image
            yield mode.observed(
                f"{star}{n}",
                image,
                noise,
                read_variance,
                roll_deg,
                flats[place],
                star,
                aim_px,
                **own,
            )

    single = [(0, calibrator_photons or photons, 0)]
    moved = replace(mode, mask_shift_m=mask_shift_m) if mask_shift_m else mode
    return (
        list(visit("target", static, sources, jitter_mas[0], effects[0], moved)),
        list(
            visit(
                "calibrator", drifted, single, jitter_mas[1], effects[1], mode, calibrator_origin_px
            )
        ),
    )


def _sampled(image, step_m, points_m, beyond="constant"):
    index = np.array([points_m.imag, points_m.real]) / step_m + (len(image) - 1) / 2
    return ndimage.map_coordinates(image.astype(float), index, order=1, mode=beyond)


@cache
def _pupil_image(name):
    image, header = fits.getdata(SHARED / "pupils" / f"{name}.fits.gz", header=True)
    return image, header["PUPLSCAL"]


def _transmission(stop, points_m, shift_m):
    if shift_m and stop == "CLEAR":
        raise ValueError("A clear pupil has no mask to shift.")
    clear = _sampled(*_pupil_image("jwst_pupil_RevW_npix1024"), points_m)
    points_m = points_m - shift_m
    if stop == "NRM":
        clear *= _sampled(*_pupil_image("MASK_NRM"), points_m)
    if stop == "CLEARP":  # STScI's image has the mask centred, so its outline is drawn here
        clear *= np.abs(points_m - _CLEARP_OFFSET_M) > 1.01592
        for angle_deg in (90, 210, 330):
            turned = (points_m - _CLEARP_OFFSET_M) * np.exp(-1j * np.radians(angle_deg))
            clear *= (turned.real < 0) | (np.abs(turned.imag) > 0.16932)
    return clear


def _to_sky(to_east_north_mas, origin_px, columns, rows):
    east, north = to_east_north_mas @ [columns - origin_px[0], rows - origin_px[1]] / 3.6e6
    return _TARGET_DEG[0] + east / np.cos(np.radians(_TARGET_DEG[1])), _TARGET_DEG[1] + north
