"""Kernel phases that another tool extracted, from a KPFITS file."""

import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from kernel_stage.base import RAD_PER_MAS, Array, KernelPhaseError
from kernel_stage.instruments import registry
from kernel_stage.optics import WINDOW_REACH, Window, pupil_to_sky
from kernel_stage.reading._fits import FitsFile
from kernel_stage.reading._level import is_set, text

_FILTER_NAME = re.compile(r"F\d{3,4}[WMN]2?")
_SAME_ROLL_DEG = 0.05  # averaging over this smears a companion at 1 arcsec by under 1 mas


@dataclass(frozen=True, eq=False)
class KernelPhases:
    """The mean of a file's frames at one roll."""

    file: FitsFile
    baselines_m: Array
    kernel: Array
    wavelength_m: float
    roll_deg: float
    phases: Array
    covariance: Array

    @property
    def header(self) -> fits.Header:
        """The primary header."""
        return self.file.headers["PRIMARY"]

    @property
    def frequencies(self) -> Array:
        """Cycles per mas, east and north."""
        return self.baselines_m @ pupil_to_sky(self.roll_deg) * (RAD_PER_MAS / self.wavelength_m)

    @property
    def band(self) -> str:
        """The filter's name. One in the pupil wheel is paired with a wide or clear FILTER."""
        if _FILTER_NAME.fullmatch(pupil := text(self.header, "PUPIL")):
            return pupil
        return str(self.header.get("FILTER") or f"{1e6 * self.wavelength_m:.3f} um")

    @property
    def is_calibrated(self) -> bool:
        """Whether a calibrator is known to have been subtracted or projected out."""
        return is_set(self.header, "CALFLAG") or _is_from_fouriever(self.file.path)

    @property
    def resolution_mas(self) -> float:
        """lambda/D."""
        diameter_m = self.header.get("DIAM") or np.hypot(*self.baselines_m.T).max()
        return float(self.wavelength_m / diameter_m / RAD_PER_MAS)

    @property
    def window(self) -> Window:
        """As the header gives it: ours, or jwst-kpi's super-Gaussian of WRAD pixels; else none."""
        header = self.header
        if "WRAD_MAS" in header:
            return Window(header["WRAD_MAS"], header.get("WSHAPE", "cosine"))
        if (
            isinstance(header.get("WRAD"), int | float)
            and header["WRAD"] > 0
            and "PSCALE" in header
        ):
            return Window(header["WRAD"] * header["PSCALE"] * 32 / 30, "super-gaussian")
        return Window(1e9)

    @property
    def reach_mas(self) -> float:
        """The widest separation that the window and the shortest baseline allow."""
        repeat_mas = 1 / np.hypot(*self.frequencies.T).min()
        return min(WINDOW_REACH * self.window.radius_mas, 0.45 * repeat_mas)


def is_kpfits(source: object) -> bool:
    """Whether this is the path of a readable file with kernel phases in it.

    A file that a plugin reads is that plugin's, whatever else it holds.
    """
    if not (isinstance(source, str | os.PathLike) and Path(source).is_file()):
        return False
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(source, memmap=False) as hdus:
            has_phases = any(hdu.name == "KP-DATA" for hdu in hdus)
    except Exception:  # the reader of exposures will say what is wrong with it
        return False
    return has_phases and not registry().claims(Path(source))


def read_kpfits(path: str | os.PathLike[str]) -> list[KernelPhases]:
    """One entry for each roll in the file. Empirical errors (EKP-) are preferred."""
    file = FitsFile(Path(path))
    try:
        with fits.open(file.path, memmap=False) as hdus:
            return _read(file, hdus)
    except (KeyError, IndexError, ValueError, TypeError) as error:
        cause = str(error).strip("\"'. ")
        raise KernelPhaseError(
            f"{path}: is not a whole KPFITS1 file ({cause}). Export it again."
        ) from None


def _is_from_fouriever(path: Path) -> bool:
    """Its Karhunen-Loeve calibration leaves the header alone, and marks only the name."""
    return "_klcal" in path.name


def _read(file: FitsFile, hdus: fits.HDUList) -> list[KernelPhases]:
    plane, kernel = hdus["UV-PLANE"].data, np.array(hdus["KER-MAT"].data, float)
    baselines_m = np.column_stack([plane["UUC"], plane["VVC"]]).astype(float)
    wavelengths_m, phases = hdus["CWAVEL"].data["CWAVEL"], np.array(hdus["KP-DATA"].data, float)
    size = len(kernel)
    if len(wavelengths_m) != 1:
        raise ValueError("it has several wavelengths, and one is supported")
    if phases.shape[1:] != (1, size) or kernel.shape[1] != len(baselines_m):
        raise ValueError("the shapes of KP-DATA, KER-MAT and UV-PLANE do not agree")
    rolls = np.broadcast_to(np.ravel(hdus["DETPA"].data), len(phases))
    groups = np.round((rolls - rolls[0]) / _SAME_ROLL_DEG)
    errors = next((n for n in ("EKP-COV", "KP-COV", "EKP-SIGM") if n in hdus), "KP-SIGM")
    if errors.endswith("SIGM") and _is_from_fouriever(file.path):
        # It projects the standard deviations as if they were phases.
        raise ValueError(f"fouriever's {errors} does not hold, and there is no KP-COV")
    found = []
    for group in np.unique(groups):
        frames = np.flatnonzero((groups == group) & np.isfinite(phases).all(axis=(1, 2)))
        if not len(frames):
            raise ValueError("its kernel phases are not finite")
        # Frame by frame, since a long cube's covariances can fill the memory.
        each = (np.array(hdus[errors].section[int(frame)][0], float) for frame in frames)
        total = sum(one if one.ndim == 2 else np.diag(one**2) for one in each)
        covariance = np.reshape(total, (size, size)) / len(frames) ** 2
        if not (np.isfinite(covariance).all() and np.diag(covariance).min() > 0):
            raise ValueError(f"{errors} holds no usable errors")
        mean, roll_deg = phases[frames, 0].mean(axis=0), float(rolls[frames].mean())
        wavelength_m = float(wavelengths_m[0])
        found.append(
            KernelPhases(file, baselines_m, kernel, wavelength_m, roll_deg, mean, covariance)
        )
    return found
