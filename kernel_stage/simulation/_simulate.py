"""Drawing a scene through an instrument."""

import os
from dataclasses import astuple, dataclass, replace
from pathlib import Path

import numpy as np

from kernel_stage.base import Array
from kernel_stage.extraction import nominal_geometry
from kernel_stage.instruments import Instrument
from kernel_stage.optics import Band, Imager, power_law, sky_offset_mas
from kernel_stage.simulation._detector import SimulatedDetector
from kernel_stage.simulation._files import SimulatedExposure, primary_header, science_header
from kernel_stage.simulation._scene import Scene

_OPD_SAMPLES = 128  # across the pupil: speckles to 64 lambda/D, at a cost that goes as its square


@dataclass(frozen=True, eq=False)
class Simulation:
    """The exposures of a scene."""

    target: SimulatedExposure
    calibrators: tuple[SimulatedExposure, ...]

    def write(self, folder: str | os.PathLike[str], prefix: str = "") -> list[Path]:
        """Write every file into a folder; the target's path comes first."""
        exposures = (self.target, *self.calibrators)
        return [
            exposure.write(Path(folder) / f"{prefix}{exposure.filename}") for exposure in exposures
        ]


def simulate(instrument: Instrument, scene: Scene | None = None) -> Simulation:
    """Observe a target and its calibrators with any plugin's mode. One seed gives one result."""
    scene = scene or Scene()
    optics_rng, detector_rng, noise_rng = np.random.default_rng(scene.seed).spawn(3)
    geometry = nominal_geometry(instrument.detector, scene.roll_deg)
    detector = SimulatedDetector.draw(scene, instrument.detector.gain, detector_rng)
    pupil = replace(
        instrument.pupil, mask_offset_m=scene.mask_offset_m or instrument.pupil.mask_offset_m
    )
    to_pupil = geometry.with_pupil_turned(scene.pupil_rotation_deg).pixel_to_pupil_mas
    imager = Imager(pupil, _band(instrument.band, scene, 0), to_pupil, scene.shape)

    def observe(name: str, image: Array, star_px: Array, is_psf: bool) -> SimulatedExposure:
        return SimulatedExposure(
            instrument,
            detector.planes(image, noise_rng),
            primary_header(instrument, scene, name, is_psf),
            science_header(instrument, scene, geometry, star_px),
        )

    star_px = np.array(scene.shape[::-1]) // 2 + np.array(scene.offset_px, float)
    sources = [(*star_px, scene.photons)]
    for separation_mas, angle_deg, contrast in map(astuple, scene.companions):
        offset_px = np.linalg.solve(
            geometry.pixel_to_sky_mas, sky_offset_mas(separation_mas, angle_deg)
        )
        sources.append((*(star_px + offset_px), scene.photons / contrast))
    static_nm = _static_nm(instrument, scene, optics_rng)
    target = observe("TARGET", imager.image(static_nm, sources, scene.jitter_mas), star_px, False)

    if scene.calibrator_redder_nm:
        imager = replace(imager, band=_band(instrument.band, scene, scene.calibrator_redder_nm))
    star_px = star_px + scene.calibrator_offset_px
    sources = [(*star_px, scene.calibrator_photons or scene.photons)]
    calibrators = []
    for index in range(scene.calibrators):
        drift = power_law(instrument.pupil, len(static_nm), 1, scene.drift_slope, optics_rng)[0]
        image = imager.image(static_nm + scene.drift_nm * drift, sources, scene.jitter_mas)
        name = "CALIBRATOR" + (f"{index + 1}" if scene.calibrators > 1 else "")
        calibrators.append(observe(name, image, star_px, True))
    return Simulation(target, tuple(calibrators))


def _band(band: Band, scene: Scene, redder_nm: float) -> Band:
    edges_m = (band.blue_m, band.red_m) if scene.broad_band else (band.mean_m, band.mean_m)
    return Band(band.name, *(value + 1e-9 * redder_nm for value in (band.mean_m, *edges_m)))


def _static_nm(instrument: Instrument, scene: Scene, rng: np.random.Generator) -> Array:
    if scene.opd_nm is not None:
        # One sample of margin all round puts the map on the grid that the imager expects.
        return np.pad(np.nan_to_num(scene.opd_nm.astype(float)), 1, "edge")
    rms_nm = instrument.wavefront_nm if scene.wavefront_nm is None else scene.wavefront_nm
    return rms_nm * power_law(instrument.pupil, _OPD_SAMPLES, 1, scene.wavefront_slope, rng)[0]
