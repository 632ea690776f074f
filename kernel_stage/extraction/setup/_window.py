"""The rule for the window's radius."""

from dataclasses import replace

import numpy as np

from kernel_stage.base import Notice, Settings
from kernel_stage.extraction.cleaning import FULL_WINDOW, Stamp, widest_window_mas
from kernel_stage.extraction.setup._baselines import faint_baselines, signal_to_noise
from kernel_stage.extraction.setup._sampling import grid_for
from kernel_stage.extraction.setup._visits import group_by_visit
from kernel_stage.instruments import Instrument
from kernel_stage.optics import PUPIL_SAMPLES, WINDOW_REACH, Cache, Window, kernel_model, raster

# A few fixed radii, in lambda/D, so that the cache of models works.
_WINDOWS = (FULL_WINDOW, 13.0, 12.0, 10.5, 9.0, 7.5, 6.0, 5.0, 4.0)
# Below each signal-to-noise ratio, that radius costs up to about 2% of depth and halves the work.
_NARROWED = ((1800.0, 10.5), (11_000.0, 11.5))
_FEW = 2  # visits of the target or calibrators: only a larger job repays the second radius's model
_FILLED = 0.25  # of the square about the pupil: JWST fills 0.58, and its aperture mask 0.09
_ENOUGH_BRIGHT = 0.9  # of the baselines: a narrower window would keep more, and reach less far


def choose_window(
    science: list[Stamp],
    calibrators: list[Stamp],
    groups: list[list[Stamp]],
    settings: Settings,
    needed_mas: float,
    cache: Cache,
) -> tuple[Window, list[Notice]]:
    """Choose the window for all stamps of a mode, from a few fixed radii.

    It is the widest that fits on every frame and leaves enough baselines above the noise. Only a
    phase needs a strong baseline, so calibrators count for that only with kernel phases alone. With
    all observables, a faint star's window narrows further.

    Parameters
    ----------
    science, calibrators : list of Stamp
        Of the target, and of its calibrators.
    groups : list of lists of Stamp
        `science`, grouped by visit.
    settings : Settings
        For `max_window`, `window`, `pupil_grid` and `observables`.
    needed_mas : float
        The separation that a faint star's narrower window must still reach.
    cache : Cache
        Keeps the pupil's model.

    Returns
    -------
    window : Window
        The choice.
    notices : list of Notice
        A warning if an edge has narrowed it much. If no window fits, `KernelPhaseError` is raised.
    """
    stamps = science + calibrators
    if settings.observables == "kernel-phases":
        return _widest_usable(stamps, groups + [[stamp] for stamp in calibrators], settings, cache)
    window, notices = _widest_usable(stamps, groups, settings, cache)
    is_large = max(len(groups), len(group_by_visit(calibrators))) > _FEW
    return _narrowed_for_faint_star(window, groups, needed_mas, is_large), notices


def _widest_usable(
    stamps: list[Stamp], limiting: list[list[Stamp]], settings: Settings, cache: Cache
) -> tuple[Window, list[Notice]]:
    """The widest window that fits every frame and keeps enough of the `limiting` groups bright."""
    instrument = stamps[0].exposure.instrument
    tightest = min(stamps, key=lambda stamp: stamp.edge_mas)
    radii = [
        round(radius * instrument.resolution_mas, 3)
        for radius in _WINDOWS
        if radius <= settings.max_window
    ]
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
    bright = [
        1 - max(faint_baselines(group, model, w).mean() for group in limiting) for w in windows
    ]
    enough = min(_ENOUGH_BRIGHT, 0.9 * max(bright))
    return next(w for w, share in zip(windows, bright, strict=True) if share >= enough), notices


def _narrowed_for_faint_star(
    window: Window, groups: list[list[Stamp]], needed_mas: float, is_large_job: bool
) -> Window:
    """A narrower window that still reaches `needed_mas`, if the star is faint; else `window`.

    Beyond the search, a star's wings show only its drift, and only if they are bright.
    """
    instrument = groups[0][0].exposure.instrument
    for most, radius in _NARROWED if is_large_job else _NARROWED[:1]:
        narrow = replace(window, radius_mas=round(radius * instrument.resolution_mas, 3))
        signals = [np.linalg.norm([signal_to_noise(s, narrow) for s in group]) for group in groups]
        is_enough = needed_mas <= WINDOW_REACH * narrow.radius_mas
        if is_enough and narrow.radius_mas < window.radius_mas and max(signals) < most:
            return narrow if _is_filled(instrument) else window
    return window


def _is_filled(instrument: Instrument) -> bool:
    """Whether the pupil is well filled. A sparse mask spreads the star all over the window."""
    return bool(raster(instrument.pupil, PUPIL_SAMPLES).mean() > _FILLED)
