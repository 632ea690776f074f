"""What to simulate. The defaults are those of the paper's Table 1."""

import math
from dataclasses import dataclass, fields

from kernel_stage.base import Array, KernelPhaseError

_MAY_BE_NEGATIVE = ("roll_deg", "calibrator_redder_nm", "pupil_rotation_deg")
_SIDE_PX = (16, 512)  # from the least that holds a window to what images in seconds
_MOST_VALUES = 2**28  # pixels in all frames: 1 GB for each plane


@dataclass(frozen=True)
class Companion:
    """East of north; the contrast is primary over companion."""

    separation_mas: float
    position_angle_deg: float
    contrast: float

    def __post_init__(self) -> None:
        finite = math.isfinite(self.separation_mas + self.position_angle_deg + self.contrast)
        if not (finite and self.separation_mas > 0 and self.contrast >= 1):
            raise KernelPhaseError(
                f"{self} needs a separation above 0 and a contrast of 1 or more."
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class Scene:
    """A target and its calibrators.

    Attributes
    ----------
    photons, calibrator_photons
        Detected from the primary in all; a calibrator is as bright as the target by default.
    shape
        Rows and columns of the frame.
    integrations, cube
        Each integration has its own read noise. A cube keeps them apart, as calints does.
    offset_px, calibrator_offset_px
        The target's (x, y) from the frame's middle pixel, and the calibrators' from the target.
    wavefront_nm, opd_nm
        The rms of a random static wavefront (by default the plugin's), or a square map of it that
        spans the pupil's diameter, indexed [y, x] in the pupil's frame.
    drift_nm
        The rms difference between the target's wavefront and each calibrator's.
    wavefront_slope, drift_slope
        The power spectra of the random wavefronts fall as frequency**-slope.
    mask_offset_m, pupil_rotation_deg
        How the true pupil differs from the plugin's.
    bad_pixels, hot_pixels
        How many pixels are flagged, and how many are bright and not flagged.
    noise
        If false, the frames hold expected values, and the variance planes still hold the noise.
    """

    photons: float = 1.1181e7
    companions: tuple[Companion, ...] = ()
    roll_deg: float = 0.0
    shape: tuple[int, int] = (80, 80)
    offset_px: tuple[float, float] = (0.0, 0.0)
    seconds: float = 2400.0
    integrations: int = 15
    cube: bool = False
    calibrators: int = 1
    calibrator_photons: float | None = None
    calibrator_offset_px: tuple[float, float] = (0.0, 0.0)
    calibrator_redder_nm: float = 0.0
    broad_band: bool = True
    wavefront_nm: float | None = None
    wavefront_slope: float = 2.5
    opd_nm: Array | None = None
    drift_nm: float = 16.0
    drift_slope: float = 2.5
    jitter_mas: float = 7.0
    mask_offset_m: tuple[float, float] | None = None
    pupil_rotation_deg: float = 0.0
    read_noise_e: float = 14.849
    dark_e_per_s: float = 0.04
    sky_e_per_s: float = 0.0
    flat_error: float = 1e-4
    bad_pixels: int = 0
    hot_pixels: int = 0
    noise: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        for spec in fields(self):
            value = getattr(self, spec.name)
            low = -math.inf if spec.name in _MAY_BE_NEGATIVE else 0
            if isinstance(value, int | float) and not (math.isfinite(value) and value >= low):
                raise KernelPhaseError(f"{spec.name}={value!r} must be finite and not negative.")
        for name in ("photons", "calibrator_photons", "seconds", "integrations"):
            if getattr(self, name) == 0:
                raise KernelPhaseError(f"{name} must be above 0.")
        if not all(_SIDE_PX[0] <= side <= _SIDE_PX[1] for side in self.shape):
            raise KernelPhaseError(
                f"shape={self.shape} must have sides of {_SIDE_PX[0]} to {_SIDE_PX[1]}."
            )
        frames = (1 + self.calibrators) * (self.integrations if self.cube else 1)
        if frames * math.prod(self.shape) > _MOST_VALUES:
            raise KernelPhaseError(f"{frames} frames of {self.shape} are too many. Simulate fewer.")
        if self.bad_pixels + self.hot_pixels > math.prod(self.shape):
            raise KernelPhaseError("There are more bad and hot pixels than pixels.")
        if self.opd_nm is not None and not (
            self.opd_nm.ndim == 2 and len(set(self.opd_nm.shape)) == 1
        ):
            raise KernelPhaseError(f"The OPD map has shape {self.opd_nm.shape}; it must be square.")
