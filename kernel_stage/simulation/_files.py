"""A simulated exposure, in memory or as a cal or calints file."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import asdf
import numpy as np
from astropy.io import fits

from kernel_stage.base import Array, KernelPhaseError, atomic_path
from kernel_stage.instruments import ArrayPixels, Exposure, Instrument
from kernel_stage.optics import Geometry
from kernel_stage.reading import described_exposure, sky_function
from kernel_stage.simulation._scene import Scene

_RA_DEG, _DEC_DEG, _MJD = 211.3, 55.6, 60000.0
_EXTENSIONS = ("SCI", "ERR", "DQ", "VAR_POISSON", "VAR_RNOISE", "VAR_FLAT")


@dataclass(frozen=True, eq=False)
class SimulatedExposure:
    """Planes by extension name, and the keywords of the primary and SCI headers."""

    instrument: Instrument
    planes: dict[str, Array]
    primary_header: dict[str, Any]
    science_header: dict[str, Any]

    @property
    def filename(self) -> str:
        """Ends in _cal.fits or _calints.fits."""
        return str(self.primary_header["FILENAME"])

    def exposure(self) -> Exposure:
        """For `analyse` or the Step, without a file."""
        header, pixels = self.primary_header | self.science_header, ArrayPixels(self.planes)
        to_sky = sky_function(None, header, pixels.shape)
        return described_exposure(self.filename, header, pixels, to_sky, "", self.instrument)

    def write(self, path: str | os.PathLike[str]) -> Path:
        """Write a FITS file that the pipeline's data models open."""
        path = Path(path)
        hdus: list[Any] = [
            fits.PrimaryHDU(),
            *(fits.ImageHDU(self.planes[n], name=n) for n in _EXTENSIONS),
        ]
        name = path.name.encode("ascii", "replace").decode()
        hdus[0].header.update(self.primary_header | {"FILENAME": name})
        hdus[1].header.update(self.science_header)
        hdus.append(_asdf_extension(self.primary_header["DATAMODL"]))
        try:
            with atomic_path(path) as scratch:
                fits.HDUList(hdus).writeto(scratch)
        except OSError as error:
            raise KernelPhaseError(
                f"{path}: cannot be written ({error.strerror or error})."
            ) from None
        return path


def _asdf_extension(model_type: str) -> fits.BinTableHDU:
    """The pipeline reads a file's keywords only if it has this extension, however empty."""
    tree = np.frombuffer(asdf.dumps({"meta": {"model_type": model_type}}), np.uint8)
    column = fits.Column("ASDF_METADATA", f"{len(tree)}B", array=tree[None])
    return fits.BinTableHDU.from_columns([column], name="ASDF")


def primary_header(instrument: Instrument, scene: Scene, star: str, is_psf: bool) -> dict[str, Any]:
    """The keywords that identify the mode, the star and the calibration steps."""
    kind = {"EXP_TYPE": instrument.exposure_type} if instrument.exposure_type else {}
    days = scene.seconds / 86400
    return {
        "TELESCOP": "JWST" if kind else "OTHER",
        "DETECTOR": instrument.detector.name,
        **instrument.keywords,
        **kind,
        "DATAMODL": "CubeModel" if scene.cube else "ImageModel",
        "FILENAME": f"{star.lower()}_{'calints' if scene.cube else 'cal'}.fits",
        "TARGPROP": star,
        "TARG_RA": _RA_DEG,
        "TARG_DEC": _DEC_DEG,
        "IS_PSF": is_psf,
        "NINTS": scene.integrations,
        "EFFINTTM": scene.seconds / scene.integrations,
        "EFFEXPTM": float(scene.seconds),
        "DATE-OBS": "2023-02-25",
        "TIME-OBS": "00:00:00.000",
        "EXPSTART": _MJD,
        "EXPMID": _MJD + days / 2,
        "EXPEND": _MJD + days,
        "SUBSTRT1": 1,
        "SUBSTRT2": 1,
        "SUBSIZE1": scene.shape[1],
        "SUBSIZE2": scene.shape[0],
        "S_WCS": "COMPLETE",
        "S_FLAT": "COMPLETE",
        **({} if scene.noise else {"NOISFREE": True}),
    }


def science_header(
    instrument: Instrument, scene: Scene, geometry: Geometry, star_px: Array
) -> dict[str, Any]:
    """A tangent-plane WCS whose reference point is the star."""
    header: dict[str, Any] = {"BUNIT": "DN/s", "RADESYS": "ICRS", "WCSAXES": 2}
    for axis, (kind, value) in enumerate((("RA---TAN", _RA_DEG), ("DEC--TAN", _DEC_DEG))):
        row = geometry.pixel_to_sky_mas[axis] / 3.6e6
        values = {"CTYPE": kind, "CUNIT": "deg", "CRPIX": float(star_px[axis] + 1), "CRVAL": value}
        header |= {f"{key}{axis + 1}": item for key, item in values.items()}
        header |= {f"CD{axis + 1}_1": float(row[0]), f"CD{axis + 1}_2": float(row[1])}
    return header | {
        "RA_REF": _RA_DEG,
        "DEC_REF": _DEC_DEG,
        "ROLL_REF": float(scene.roll_deg % 360),
        "V3I_YANG": instrument.detector.angle_deg,
        "VPARITY": -1,
    }
