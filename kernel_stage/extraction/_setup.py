"""The window, pupil and kernel that all exposures of one mode share."""

from dataclasses import dataclass

import numpy as np

from kernel_stage.base import RAD_PER_MAS, Array, Notice, Settings
from kernel_stage.extraction import _sampling
from kernel_stage.extraction._pupil_fit import PupilFit, fit_pupil
from kernel_stage.extraction._sampling import MIN_KERNELS, grid_for
from kernel_stage.extraction._stamp import FULL_WINDOW, Stamp, widest_window_mas
from kernel_stage.instruments import Instrument
from kernel_stage.optics import Cache, Grid, KernelModel, Window, drift_response, kernel_model

# A few fixed radii, in lambda/D, so that the cache of models works.
_WINDOWS = (FULL_WINDOW, 13.0, 12.0, 10.5, 9.0, 7.5, 6.0, 5.0, 4.0)
_MIN_SIGNAL_TO_NOISE = 3.0
_ENOUGH_BRIGHT = 0.9


@dataclass(frozen=True, eq=False)
class Setup:
    """How one mode is reduced. `model` holds only the baselines in use."""

    instrument: Instrument
    window: Window
    grid: Grid
    pupil_fit: PupilFit
    model: KernelModel
    in_use: Array  # which of the whole model's baselines those are
    cache: Cache
    notices: tuple[Notice, ...]

    @property
    def reach_mas(self) -> float:
        """The widest separation that the window and the lattice of cells both pass."""
        repeat_mas = self.instrument.band.mean_m / self.grid.pitch_m / RAD_PER_MAS
        return min(0.75 * self.window.radius_mas, 0.45 * repeat_mas)

    def drift_factor(self) -> Array:
        """A (p, r) factor of the kernel phases' covariance for 1 nm rms of drift."""
        return self.model.kernel @ self._response("leak")

    def drift_phases(self) -> Array:
        """The same, (n, r), of the Fourier phases."""
        return self._response("phases")

    def _response(self, part: str) -> Array:
        band, static_nm = self.instrument.band, self.instrument.wavefront_nm
        pupil = self.pupil_fit.pupil
        factors = drift_response(pupil, self.grid, band, self.window, static_nm, self.cache)
        return factors[part][self.in_use]


def choose_setup(science: list[Stamp], calibrators: list[Stamp], settings: Settings) -> Setup:
    """The setup that suits every one of these stamps."""
    stamps, cache = science + calibrators, Cache(settings.cache_dir)
    first = stamps[0].exposure
    instrument = first.instrument
    window, notices = _choose_window(stamps, settings, cache)
    grid = grid_for(instrument, window, settings.pupil_grid)
    fit = PupilFit(instrument.pupil)
    if settings.fit_pupil:
        fit = fit_pupil(calibrators or science, grid, window, cache)
    whole = kernel_model(fit.pupil, grid, cache)
    aliased = np.any(
        [_sampling.aliased(s.model, s.geometry, whole, window) for s in stamps], axis=0
    )
    faint = np.any([_faint(stamp, whole, window) for stamp in stamps], axis=0) & ~aliased
    model = whole.keeping(~aliased & ~faint)
    if len(model.kernel) < MIN_KERNELS:
        raise _too_little(stamps, whole, aliased, window)
    if aliased.any() or not instrument.fully_sampled:
        message = f"{instrument.mode} is undersampled; {aliased.sum()} of {len(aliased)} baselines"
        notices.append(Notice("undersampled", f"{message} are aliased and were dropped."))
    if faint.mean() > 0.02:
        message = f"{faint.sum()} of {len(faint)} baselines in {instrument.mode} are too faint"
        notices.append(
            Notice("faint-baselines", f"{message} for a Gaussian phase and were dropped.")
        )
    in_use = ~aliased & ~faint
    return Setup(instrument, window, grid, fit, model, in_use, cache, (*notices, *fit.notices))


def _choose_window(
    stamps: list[Stamp], settings: Settings, cache: Cache
) -> tuple[Window, list[Notice]]:
    """The widest window that fits every frame and lets in no more noise than the stars can bear."""
    instrument = stamps[0].exposure.instrument
    tightest = min(stamps, key=lambda stamp: stamp.edge_mas)
    radii = [round(radius * instrument.resolution_mas, 3) for radius in _WINDOWS]
    radii = [r for r in radii if r <= widest_window_mas(stamps[0].exposure) + 0.001] or radii[-1:]
    windows = [Window(r, settings.window) for r in radii if r <= tightest.edge_mas]
    edge = f"the star is {tightest.edge_mas / tightest.geometry.pixel_mas:.0f} pixels from the edge"
    if not windows:
        needed = radii[-1] / tightest.geometry.pixel_mas
        raise tightest.exposure.error(f"{edge}, and {needed:.0f} are needed. Use another exposure.")
    notices = []
    if windows[0].radius_mas < 0.8 * radii[0]:
        message = f"{edge}, so the window shrinks to {windows[0].radius_mas:.0f} mas."
        notices.append(tightest.exposure.notice("near-edge", message))
    # The share of faint baselines hardly depends on the grid, so one model judges all windows.
    model = kernel_model(
        instrument.pupil, grid_for(instrument, windows[0], settings.pupil_grid), cache
    )
    bright = [1 - max(_faint(stamp, model, w).mean() for stamp in stamps) for w in windows]
    enough = min(_ENOUGH_BRIGHT, 0.9 * max(bright))
    return next(w for w, share in zip(windows, bright, strict=True) if share >= enough), notices


def _frequencies(stamp: Stamp, model: KernelModel) -> Array:
    return stamp.geometry.frequencies_px(model.baselines_m, stamp.exposure.instrument.band.mean_m)


def _faint(stamp: Stamp, model: KernelModel, window: Window) -> Array:
    """Judged on the expected amplitude: a cut on the measured one would bias the noise."""
    pixel_blur = np.prod(np.sinc(_frequencies(stamp, model)), axis=1)
    amplitude = stamp.fit.flux * pixel_blur * model.redundancy / np.sum(model.transmission**2)
    return np.abs(amplitude) < _MIN_SIGNAL_TO_NOISE * stamp.visibility_noise(window)


def _too_little(
    stamps: list[Stamp], whole: KernelModel, aliased: Array, window: Window
) -> Exception:
    exposure = stamps[0].exposure
    if len(whole.keeping(~aliased).kernel) < MIN_KERNELS:
        return exposure.error(
            f"{exposure.instrument.mode} is too undersampled: {aliased.mean():.0%} of its "
            "baselines are aliased, which leaves no kernel phases to use. `kernel-stage plugins` "
            "lists the modes that work."
        )
    faintest = min(stamps, key=lambda stamp: stamp.fit.flux / stamp.visibility_noise(window))
    return faintest.exposure.error(
        "the star is too faint for its Fourier phases to be measured. Use a deeper exposure."
    )
