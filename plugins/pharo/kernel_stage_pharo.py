"""PHARO, the near-infrared camera behind the Palomar Hale telescope's adaptive optics.

Its frames come as plain FITS cubes with no header and no errors, so this plugin reads them itself.
"""

from pathlib import Path

from astropy.io import fits

from kernel_stage import Exposure
from kernel_stage.instruments import (
    Band,
    Detector,
    Disc,
    Instrument,
    Pupil,
    Stability,
    Vane,
    hookimpl,
)

__all__: list[str] = []

_RADIUS_M = 2.489

_PHARO = Instrument(
    name="PHARO",
    band=Band("Ks", mean_m=2.145e-6, blue_m=1.99e-6, red_m=2.30e-6),
    pupil_name="MEDCROSS",
    # With no rotation given, the pupil's axes are the detector's.
    pupil=Pupil(
        diameter_m=2 * 0.933 * _RADIUS_M,
        openings=(Disc(0.933 * _RADIUS_M),),
        obstructions=(
            Disc(0.460 * _RADIUS_M),
            *(Vane(0.1 * _RADIUS_M, 2 + 90 * arm) for arm in range(4)),
        ),
    ),
    detector=Detector(name="PHARO", pixel_mas=(25.0, 25.0)),
    wavefront_nm=150.0,
    stability=Stability(steady_amplitudes=False),
)


@hookimpl
def kernel_stage_modes() -> list[Instrument]:
    """The one mode."""
    return [_PHARO]


@hookimpl
def kernel_stage_read(path: Path) -> Exposure | None:
    """A cube in a primary HDU that names no instrument is taken to be PHARO's."""
    try:
        with fits.open(path, memmap=False) as hdus:
            header = hdus[0].header
            if header.get("NAXIS") != 3 or header.get("INSTRUME", "PHARO") != "PHARO":
                return None
            frames = hdus[0].data
    except (OSError, TypeError, ValueError):
        return None  # not ours to judge: the package's own reader will say what is wrong
    # Without a variance, the noise is taken from the scatter between the frames. Without a roll,
    # angles count from the detector's +y, and the product says so.
    return Exposure.from_arrays(path.name, _PHARO, frames, star=path.stem)
