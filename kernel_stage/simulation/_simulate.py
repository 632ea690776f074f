"""Drawing a scene through an instrument."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from kernel_stage.base import Array, KernelPhaseError, limited_cores
from kernel_stage.extraction import nominal_geometry
from kernel_stage.instruments import Instrument
from kernel_stage.optics import Band, Geometry, Imager, Pupil, power_law, sky_offset_mas
from kernel_stage.simulation._cross import Cross
from kernel_stage.simulation._detector import SimulatedDetector
from kernel_stage.simulation._field import FieldPlace
from kernel_stage.simulation._files import (
    Pointing,
    SimulatedExposure,
    primary_header,
    science_header,
)
from kernel_stage.simulation._scene import Scene, detector_effects, dithers_px, one_exposure

_OPD_SAMPLES = 128  # across the pupil: speckles to 64 lambda/D, at a cost that goes as its square

# For each shift of the band in nm, its sources' x and y from the star, and their photons.
_Lights = dict[float, list[tuple[float, float, float]]]


@dataclass(frozen=True, eq=False)
class Simulation:
    """The exposures of a scene.

    Attributes
    ----------
    target, later_dithers
        The target's first dither, and its others. `targets` has them together.
    calibrators
        Every dither of every calibrator, star by star.
    """

    target: SimulatedExposure
    calibrators: tuple[SimulatedExposure, ...]
    later_dithers: tuple[SimulatedExposure, ...] = ()

    @property
    def targets(self) -> tuple[SimulatedExposure, ...]:
        """Every dither of the target."""
        return self.target, *self.later_dithers

    def write(self, folder: str | os.PathLike[str], prefix: str = "") -> list[Path]:
        """Write every file into a folder.

        Parameters
        ----------
        folder
            Where they go.
        prefix
            Put before each file's name.

        Returns
        -------
        list of Path
            The target's, then the calibrators'.
        """
        exposures = (*self.targets, *self.calibrators)
        return [
            exposure.write(Path(folder) / f"{prefix}{exposure.filename}") for exposure in exposures
        ]


def simulate(instrument: Instrument, scene: Scene | None = None) -> Simulation:
    """Observe a target and its calibrators with any plugin's mode. One seed gives one result.

    Parameters
    ----------
    instrument
        The mode, from `kernel_stage.instruments.find_instrument`.
    scene
        The stars and the conditions; by default `Scene()`.

    Returns
    -------
    Simulation
        The exposures, in memory.

    Examples
    --------
    >>> from kernel_stage.instruments import find_instrument
    >>> from kernel_stage.simulation import Companion, Scene, simulate
    >>> scene = Scene(companions=(Companion(300, 45, 20),), shape=(32, 32))
    >>> made = simulate(find_instrument("NIRCAM", "F480M"), scene)
    >>> made.target.filename, made.target.planes["SCI"].shape
    ('target_cal.fits', (32, 32))
    """
    with limited_cores(1):
        return _simulate(instrument, one_exposure(scene or Scene()))


@dataclass(frozen=True, eq=False)
class _Station:
    """The optics and the pixels that the target meets, or those that the calibrators do."""

    pupil: Pupil
    detector: SimulatedDetector
    place: FieldPlace


def _simulate(instrument: Instrument, scene: Scene) -> Simulation:
    streams = np.random.default_rng(scene.seed).spawn(5)
    optics_rng, detector_rng, noise_rng, pointing_rng, field_rng = streams
    geometry = nominal_geometry(instrument.detector, scene.roll_deg)
    to_pupil = geometry.with_pupil_turned(scene.pupil_rotation_deg).pixel_to_pupil_mas
    places_px = _places_px(instrument, scene)
    error_px = scene.pointing_error_mas / np.array(instrument.detector.pixel_mas)
    effects = detector_effects(scene, instrument.detector)
    blur_mas = math.hypot(scene.jitter_mas, effects["diffusion_mas"])  # both are Gaussians
    static_nm = _static_nm(instrument, scene, optics_rng)
    stations = _stations(instrument, scene, len(static_nm), detector_rng, field_rng)

    @cache
    def imager(pupil: Pupil, redder_nm: float) -> Imager:
        return Imager(pupil, _band(instrument.band, scene, redder_nm), to_pupil, scene.shape)

    def observe(star: int, opd_nm: Array, lights: _Lights) -> Iterator[SimulatedExposure]:
        at, start_px = stations[star > 0], instrument.detector.cross_start_px
        cross = Cross(effects["cross_share"], start_px, at.place.cross_offset_px)
        for dither, star_px in enumerate(
            places_px + np.multiply(scene.calibrator_offset_px, star > 0)
        ):
            true_px = star_px + error_px * pointing_rng.standard_normal(2)
            images = [
                imager(at.pupil, nm).image(opd_nm, np.add(own, [*true_px, 0]).tolist(), blur_mas)
                for nm, own in lights.items()
            ]
            pointing = Pointing(scene, star, dither, at.place.first_column)
            yield SimulatedExposure(
                instrument,
                at.detector.planes(cross.scatter(np.sum(images, axis=0)), noise_rng),
                primary_header(instrument, pointing),
                science_header(instrument, pointing, geometry, star_px),
            )

    target, *later = observe(0, static_nm, _target_lights(scene, geometry))
    single = {scene.calibrator_redder_nm: [(0.0, 0.0, scene.calibrator_photons or scene.photons)]}
    moved_nm = static_nm + stations[1].place.opd_nm
    calibrators: list[SimulatedExposure] = []
    for index in range(scene.calibrators):
        drift = power_law(instrument.pupil, len(static_nm), 1, scene.drift_slope, optics_rng)[0]
        calibrators += observe(index + 1, moved_nm + scene.drift_nm * drift, single)
    return Simulation(target, tuple(calibrators), tuple(later))


def _stations(
    instrument: Instrument,
    scene: Scene,
    samples: int,
    detector_rng: np.random.Generator,
    field_rng: np.random.Generator,
) -> tuple[_Station, _Station]:
    """The target's and the calibrators'."""
    pupil, (dx_m, dy_m) = instrument.pupil, scene.calibrator_mask_shift_m
    if (dx_m or dy_m) and not pupil.mask:
        raise KernelPhaseError(f"{instrument.mode} has no mask that can shift, as CLEARP does.")
    x_m, y_m = scene.mask_offset_m or pupil.mask_offset_m
    detector = SimulatedDetector.draw(scene, instrument.detector.gain, detector_rng)
    place = FieldPlace.draw(instrument, scene.calibrator_distance_arcmin, samples, field_rng)
    return (
        _Station(replace(pupil, mask_offset_m=(x_m, y_m)), detector, FieldPlace()),
        _Station(
            replace(pupil, mask_offset_m=(x_m + dx_m, y_m + dy_m)),
            detector.moved(place.first_column, detector_rng),
            place,
        ),
    )


def _places_px(instrument: Instrument, scene: Scene) -> Array:
    """Where the headers put the target in each dither."""
    size, steps_px = np.array(scene.shape[::-1]), dithers_px(scene, instrument.detector.pixel_mas)
    places_px = size // 2 + np.array(scene.offset_px, float) + steps_px
    if steps_px.any() and not np.all((places_px >= 0) & (places_px <= size - 1)):
        raise KernelPhaseError(
            f"A dither puts the star off the frame of {scene.shape}. Give a larger shape, or "
            "leave whole pixels out of the offsets."
        )
    return places_px


def _target_lights(scene: Scene, geometry: Geometry) -> _Lights:
    lights = {scene.target_redder_nm: [(0.0, 0.0, scene.photons)]}
    colours_nm = scene.companion_redder_nm or [scene.target_redder_nm] * len(scene.companions)
    for companion, redder_nm in zip(scene.companions, colours_nm, strict=True):
        offset_mas = sky_offset_mas(companion.separation_mas, companion.position_angle_deg)
        x_px, y_px = np.linalg.solve(geometry.pixel_to_sky_mas, offset_mas)
        lights.setdefault(redder_nm, []).append((x_px, y_px, scene.photons / companion.contrast))
    return lights


def _band(band: Band, scene: Scene, redder_nm: float) -> Band:
    if abs(1e-9 * redder_nm) > band.blue_m / 2:
        raise KernelPhaseError(f"A star {redder_nm:g} nm redder lies far outside {band.name}.")
    edges_m = (band.blue_m, band.red_m) if scene.broad_band else (band.mean_m, band.mean_m)
    return Band(band.name, *(value + 1e-9 * redder_nm for value in (band.mean_m, *edges_m)))


def _static_nm(instrument: Instrument, scene: Scene, rng: np.random.Generator) -> Array:
    if scene.opd_nm is not None:
        # One sample of margin all round puts the map on the grid that the imager expects.
        return np.pad(np.nan_to_num(scene.opd_nm.astype(float)), 1, "edge")
    rms_nm = instrument.wavefront_nm if scene.wavefront_nm is None else scene.wavefront_nm
    return rms_nm * power_law(instrument.pupil, _OPD_SAMPLES, 1, scene.wavefront_slope, rng)[0]
