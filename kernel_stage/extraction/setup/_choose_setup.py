"""The steps from the stamps of one mode to their setup."""

import numpy as np

from kernel_stage.base import KernelPhaseError, Notice, Settings
from kernel_stage.extraction.cleaning import Stamp
from kernel_stage.extraction.setup._baselines import (
    choose_baselines,
    diffused,
    faint_baselines,
    signal_to_noise,
)
from kernel_stage.extraction.setup._pupil_fit import PupilFit, fit_pupil
from kernel_stage.extraction.setup._sampling import MIN_KERNELS, dithers_needed, grid_for
from kernel_stage.extraction.setup._setup import Setup, anchor_pupil, baselines_among
from kernel_stage.extraction.setup._visits import Visit, combine_dithers, group_by_visit
from kernel_stage.extraction.setup._window import choose_window
from kernel_stage.optics import Cache, KernelModel, Window, kernel_model

_DITHER_NOISE = 1.5  # by which undoing the aliasing may raise the noise


def choose_setup(
    science: list[Stamp], calibrators: list[Stamp], settings: Settings, needed_mas: float = np.inf
) -> Setup:
    """Choose the window, pupil, dither weights and baselines that suit all stamps of one mode.

    Only a phase needs a strong baseline. So with all observables every unaliased one is measured,
    and a faint calibrator narrows nothing but the kernel.

    Parameters
    ----------
    science : list of Stamp
        The target's; at least one.
    calibrators : list of Stamp
        In the same mode; there may be none.
    settings : Settings
        For the window, the grid, the observables, the pupil's fit and the cache.
    needed_mas : float
        The widest separation that will be searched. A faint star's window may be narrowed, as long
        as it reaches this far.

    Raises
    ------
    KernelPhaseError
        If a star is too near an edge, too faint or too undersampled.
    """
    instrument, cache = science[0].exposure.instrument, Cache(settings.cache_dir)
    groups = group_by_visit(science)
    window, window_notices = choose_window(
        science, calibrators, groups, settings, needed_mas, cache
    )
    grid = grid_for(instrument, window, settings.pupil_grid)

    pupil_stamps = _pupil_stamps(science, calibrators, window)
    fit = PupilFit(instrument.pupil)
    if settings.fit_pupil:
        fit = fit_pupil(pupil_stamps, grid, window, cache)
    whole = kernel_model(fit.pupil, grid, cache)

    targets = [combine_dithers(group, whole.baselines_m, window) for group in groups]
    targets, target_notices = _usable_visits(targets, whole, window)
    library, library_notices = _usable_visits(
        _calibrator_visits(calibrators, whole, window), whole, window
    )

    anchor = kernel_model(anchor_pupil(fit.pupil, instrument.pupil), grid, cache)
    in_anchor = baselines_among(whole, anchor.baselines_m)
    only_phases = settings.observables == "kernel-phases"
    choice = choose_baselines(instrument, targets, library, whole, in_anchor, window, only_phases)
    return Setup(
        instrument=instrument,
        window=window,
        grid=grid,
        pupil_fit=fit,
        pupil_is_targets=pupil_stamps[0] in science,
        baselines_m=whole.baselines_m[choice.in_use],
        in_use=choice.in_use,
        model=choice.model,
        in_kernel=choice.in_kernel,
        science=tuple(visit.keeping(choice.in_use) for visit in targets),
        calibrators=tuple(visit.keeping(choice.in_use) for visit in library),
        cache=cache,
        notices=(*window_notices, *target_notices, *library_notices, *choice.notices),
    )


def _pupil_stamps(science: list[Stamp], calibrators: list[Stamp], window: Window) -> list[Stamp]:
    """The stamps to fit the pupil to: the calibrators, unless the target shows it far better."""
    target, others = (
        max((signal_to_noise(stamp, window) for stamp in stamps), default=0)
        for stamps in (science, calibrators)
    )
    return group_by_visit(science)[0] if target > 4 * others else calibrators


def _calibrator_visits(stamps: list[Stamp], whole: KernelModel, window: Window) -> list[Visit]:
    """Each stamp is weighted and screened on its own, unless dithers must undo its aliasing."""
    is_undersampled = stamps and not stamps[0].exposure.instrument.fully_sampled
    groups = group_by_visit(stamps) if is_undersampled else [[stamp] for stamp in stamps]
    return [combine_dithers(group, whole.baselines_m, window) for group in groups]


def _usable_visits(
    visits: list[Visit], whole: KernelModel, window: Window
) -> tuple[list[Visit], list[Notice]]:
    """Leave out, with a warning, the visits that keep far fewer baselines than another does."""
    if not visits:
        return [], []
    best = min(visits, key=lambda visit: visit.aliased.sum())
    if best.aliased.mean() > 0.3 and not whole.keeping(~best.aliased).has_kernels(MIN_KERNELS):
        raise _too_undersampled(best, whole, window)
    kept = [visit for visit in visits if np.sum(~visit.aliased) > 0.7 * np.sum(~best.aliased)]
    left_out = [stamp for visit in visits if visit not in kept for stamp in visit.stamps]
    message = "was left out: it has too few dithers beside it to undo its aliasing as others can."
    return kept, [stamp.exposure.notice("exposure-unusable", message) for stamp in left_out]


def _too_undersampled(visit: Visit, whole: KernelModel, window: Window) -> KernelPhaseError:
    """Dithers are no remedy where pixels and diffusion leave too little of the long baselines."""
    exposure, count = visit.stamps[0].exposure, len(visit.stamps)
    needed = dithers_needed(exposure.instrument)
    blur = diffused(exposure.instrument, whole)
    noise = _DITHER_NOISE * np.sqrt(count / (needed or 1)) / blur
    if not whole.keeping(~faint_baselines(visit.stamps, whole, window, noise)).has_kernels(
        MIN_KERNELS
    ):
        needed = None
    given = "one frame" if count == 1 else f"these {count} dithers"
    remedy = (
        f"Give {needed} or more dithers of this star from one visit, well spread within a pixel: "
        "to the Step as one quoted pattern or association, or to a plan as --dithers."
    )
    remedy = remedy if needed else "Dithers of this depth would not do. Use a redder filter."
    return exposure.error(
        f"{exposure.instrument.mode} is too undersampled for {given}: {visit.aliased.mean():.0%} "
        f"of its baselines are aliased. {remedy}"
    )
